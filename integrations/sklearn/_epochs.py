"""Trains a scikit-learn estimator an epoch at a time, and keeps its best."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import SGDRegressor

from ssconverge import Reason
from ssconverge._stopping.verdict import has_levelled_off

from .._training.average import Average
from . import _linear
from ._fit import Fit, named, warn_of_ignored_settings
from ._losses import losses
from ._networks import NETWORKS, calling_after_steps, checked_data, skipping_checks
from ._weights import SklearnWeights, leaves

MIN_TRAINING_GAIN_SHARE = 5e-4  # of the training loss, in an epoch
RATE_DIVISOR = 5  # what scikit-learn divides an adaptive rate by


class Epochs:
    """One pass of ``partial_fit`` over the rows is a step.

    An estimator that averages its weights keeps its own average. A linear classifier under the default rate
    is told to, since it then averages after every row. For all others `Average` does it from outside.
    """

    def __init__(self, fit: Fit, averages: bool, rng: np.random.Generator) -> None:
        self._fit = fit
        self._rng = rng
        self._model = fit.model
        self._unfitted = copy.deepcopy(fit.model)
        self._weights = SklearnWeights(fit.model)
        settings = fit.model.get_params()
        adds_average = averages and not any(named(settings, "average").values())
        self._averages_all_steps = adds_average and _linear.has_arbitrary_scale(fit.model)
        if self._averages_all_steps:
            fit.model.average = 1  # the first step that is averaged
        self._average = Average() if adds_average and not self._averages_all_steps else None
        self._shuffles = all(named(settings, "shuffle").values())
        self._network_data: tuple[Any, Any] | None = None  # as an MLP has checked and encoded them
        self._has_trained = False
        self._rate = 1.0  # as a share of the first
        self._cut_epochs: set[int] = set()
        self._best_values: list[float] = []  # after each epoch
        self._training_losses: list[float] = []  # likewise, for a linear regressor
        self._best = fit.model

    def run(self) -> None:
        for epoch in range(self._fit.max_steps):
            # The data have been checked, and the parameters are by the first epoch.
            with config_context(assume_finite=True, skip_parameter_validation=epoch > 0):
                self._train(self._in_order(self._fit.rows))
                if self._evaluate(epoch):
                    break
        self._warn_of_ignored_settings()

    @property
    def best(self) -> Any:
        return self._calibrated(self._best)

    def refit(self) -> Any:
        """Train anew on all rows for as long as was best."""
        fit = self._fit
        report = fit.monitor.report
        rows = np.union1d(fit.all_rows, fit.rows)
        is_averaged = self._average is not None or self._averages_all_steps
        with config_context(assume_finite=True, skip_parameter_validation=True):
            if is_averaged and isinstance(self._model, _linear.LINEAR_MODELS) and not self._cut_epochs:
                # Its average changes so slowly that the best epoch is mostly the luckiest.
                return self._refit_linear(rows, report.n_steps)
            if fit.restores and report.best_step is not None:
                return self._refit_by_epochs(rows, report.best_step + 1)
            return self._refit_by_epochs(rows, report.n_steps)

    def _refit_linear(self, rows: np.ndarray, n_epochs: int) -> Any:
        fit = self._fit
        if self._averages_all_steps:
            n_unaveraged = 0
        elif fit.monitor.report.stopped:
            n_unaveraged = 3 * n_epochs // 4
        else:  # a long average would trail weights that are still on their way
            n_unaveraged = n_epochs - 1
        first_averaged_step = 1 + n_unaveraged * len(rows)
        weights = None if fit.weights is None else fit.weights[rows]
        model = _linear.plain_fit(
            self._unfitted, n_epochs, first_averaged_step, fit.X[rows], fit.y[rows], weights
        )
        return self._calibrated(model)

    def _refit_by_epochs(self, rows: np.ndarray, n_epochs: int) -> Any:
        """With the same cuts of the rate, and the same horizon of the average."""
        self._model = self._unfitted
        self._has_trained = False
        self._weights = SklearnWeights(self._model)
        if self._average is not None:
            self._average = Average()
        for epoch in range(n_epochs):
            self._train(self._in_order(rows))
            if self._average:
                self._average.horizon.note(self._best_values[epoch], self._fit.monitor.ideal)
            if epoch in self._cut_epochs:
                self._cut_rate([leaf for leaf in leaves(self._model) if _is_adaptive(leaf)])
        if self._average:
            self._average.put_in(self._weights)
        return self._model

    def _calibrated(self, model: Any) -> Any:
        """The mean over all steps has the large weights of the first in it, and so is far too confident."""
        if not (self._averages_all_steps and hasattr(model, "predict_proba")):
            return model
        return _linear.calibrated(model, self._best, *self._fit.watched)

    def _in_order(self, rows: np.ndarray) -> Any:
        return self._rng.permutation(rows) if self._shuffles else np.sort(rows)

    def _warn_of_ignored_settings(self) -> None:
        """Only for scikit-learn's own estimators. A network's adaptive rate does go by its `tol`."""
        leaf = leaves(self._model)[0]
        is_network = isinstance(leaf, NETWORKS)
        if not (is_network or type(leaf).__module__.startswith("sklearn.linear_model")):
            return
        ignored = ["validation_fraction"]
        if not (is_network and _is_adaptive(leaf)):
            ignored = ["tol", "n_iter_no_change", *ignored]
        if leaf.max_iter < self._fit.monitor.report.n_steps:
            ignored.append("max_iter")
        warn_of_ignored_settings(leaf, ignored)

    def _train(self, rows: np.ndarray) -> None:
        average = self._average
        if average is None:
            self._partial_fit(rows)
            return
        with calling_after_steps(self._model, lambda: average.step(lambda: self._weights)):
            self._partial_fit(rows)
        has_weights = bool(self._weights.to_average(known=()))
        if not has_weights:
            raise TypeError(
                f"average=True needs an estimator with weights, such as an MLP; got {self._model!r}"
            )

    def _partial_fit(self, rows: np.ndarray) -> None:
        fit = self._fit
        model = self._model
        options = fit.options_for(rows)
        if self._has_trained:
            options.pop("classes", None)  # which would be checked again
        if isinstance(model, NETWORKS):
            self._partial_fit_network(rows, options)
        else:
            with ExitStack() as stack:
                for leaf in leaves(model):
                    stack.enter_context(_linear.carrying_intercept(leaf))
                model.partial_fit(_take(fit.X, rows), fit.y[rows], **options)
        self._has_trained = True

    def _partial_fit_network(self, rows: np.ndarray, options: dict[str, Any]) -> None:
        fit = self._fit
        model = self._model
        n_epochs = len(getattr(model, "loss_curve_", ()))
        if self._network_data is None or not self._has_trained:
            model.partial_fit(_take(fit.X, rows), fit.y[rows], **options)
            self._network_data = checked_data(model, fit.X, fit.y)
        else:
            X, encoded = self._network_data
            with skipping_checks(model, encoded[rows]):
                model.partial_fit(_take(X, rows), fit.y[rows], **options)
        # An MLP turns Ctrl-C into a warning, and returns with its epoch unfinished.
        if len(model.loss_curve_) == n_epochs:
            raise KeyboardInterrupt

    def _evaluate(self, epoch: int) -> bool:
        """Give the monitor this epoch's value. True means stop."""
        monitor = self._fit.monitor
        adaptive = [leaf for leaf in leaves(self._model) if _is_adaptive(leaf)]
        schedule: dict[str, Any] = {"lr": self._rate, "reducible": True} if adaptive else {}
        with self._averaged():
            stop = monitor.update(self._fit.observe(self._model), **schedule, label=f"epoch {epoch + 1}")
            report = monitor.report
            if self._is_still_learning() and report.reason is Reason.STEADY:
                monitor.resume()
                stop = False
            if report.best_step == epoch or not self._fit.restores:
                self._best = _snapshot(self._model)
        self._best_values.append(report.best_value or 0.0)
        if self._average and report.best_value is not None:
            self._average.horizon.note(report.best_value, monitor.ideal)
        if adaptive and not stop and has_levelled_off(report):
            self._cut_epochs.add(epoch)
            self._cut_rate(adaptive)
        return stop

    def _is_still_learning(self) -> bool:
        """On small features a regressor learns its intercept at once, and the rest over hundreds of epochs.

        A few held-out rows can hide that slow gain, and the training rows show it.
        """
        fit = self._fit
        if not isinstance(self._model, SGDRegressor) or fit.monitor.min_gain:
            return False
        weights = None if fit.weights is None else fit.weights[fit.rows]
        history = self._training_losses
        history.append(np.average(losses(self._model, fit.X, fit.y)[fit.rows], weights=weights))
        n_recent = len(history) // 2
        if not n_recent:
            return False
        gain_per_epoch = (min(history[:-n_recent]) - min(history)) / n_recent
        return bool(gain_per_epoch > MIN_TRAINING_GAIN_SHARE * min(history))

    def _cut_rate(self, models: list[Any]) -> None:
        """On the validation loss. A linear model's own cuts come only in ``fit``."""
        self._rate /= RATE_DIVISOR
        for model in models:
            if isinstance(model, NETWORKS):
                model._optimizer.learning_rate /= RATE_DIVISOR
            else:
                model.eta0 /= RATE_DIVISOR

    @contextmanager
    def _averaged(self) -> Iterator[None]:
        if self._average:
            self._average.put_in(self._weights)
        yield
        if self._average:
            self._average.take_out(self._weights)


def _take(X: Any, rows: np.ndarray) -> Any:
    return X[rows] if sparse.issparse(X) else X.take(rows, axis=0)  # which is quicker than indexing


def _snapshot(model: Any) -> Any:
    """A copy that further training leaves alone. A deep copy of a network takes as long as a short epoch."""
    if not isinstance(model, NETWORKS):
        return copy.deepcopy(model)
    snapshot = copy.copy(model)
    snapshot.coefs_ = [weights.copy() for weights in model.coefs_]
    snapshot.intercepts_ = [weights.copy() for weights in model.intercepts_]
    snapshot.loss_curve_ = list(model.loss_curve_)
    return snapshot


def _is_adaptive(model: Any) -> bool:
    return getattr(model, "learning_rate", None) == "adaptive" and getattr(model, "solver", "sgd") == "sgd"
