"""Trains a scikit-learn estimator an epoch at a time, and keeps its best."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from scipy import sparse
from sklearn.neural_network import MLPClassifier, MLPRegressor

from ssconverge import Monitor

from .average import Average
from .sklearn_weights import SklearnWeights, hearing_steps


class Epochs:
    """One pass of ``partial_fit`` over the shuffled rows is a step."""

    def __init__(self, model: Any, monitor: Monitor, averages: bool) -> None:
        self.model, self.best = model, model
        self._monitor, self._weights = monitor, SklearnWeights(model)
        self._average = Average() if averages else None

    def train(self, X: Any, y: Any, rows: Any, options: dict[str, Any]) -> None:
        X, y = X[rows] if sparse.issparse(X) else X.take(rows, 0), y[rows]
        average = self._average
        if average is None:
            self._partial_fit(X, y, options)
            return
        with hearing_steps(self.model, lambda: average.step(lambda: self._weights)):
            self._partial_fit(X, y, options)
        if not self._weights.to_average(()):
            raise TypeError(
                f"average=True needs an estimator with weights, such as an MLP or SGD; got {self.model!r}"
            )

    def _partial_fit(self, X: Any, y: Any, options: dict[str, Any]) -> None:
        epochs = len(getattr(self.model, "loss_curve_", ()))
        self.model.partial_fit(X, y, **options)
        # An MLP turns Ctrl-C into a warning, and returns with its epoch unfinished.
        if isinstance(self.model, MLPClassifier | MLPRegressor) and len(self.model.loss_curve_) == epochs:
            raise KeyboardInterrupt

    def judge(self, observe: Any) -> bool:
        """Give the monitor this epoch's value. True means stop."""
        with self._averaged():
            stop = self._monitor.update(observe(self.model))
            report = self._monitor.report
            if report.best_step == report.n_steps - 1:
                self.best = copy.deepcopy(self.model)
        if self._average and report.best_value is not None:
            self._average.reach.note(report.best_value, self._monitor.ideal)
        return stop

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        if self._average:
            self._average.put_in(self._weights)
        yield
        if self._average:
            self._average.take_out(self._weights)
