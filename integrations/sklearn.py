"""Steady-state stopping for scikit-learn estimators that have ``partial_fit``."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.utils import check_random_state, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ssconverge import Detector, Monitor, RandomSubsetLoss, Reason, _checks, _migration

from ._common.options import FOR_MONITOR, documented

__all__ = ["SteadyStateClassifier", "SteadyStateRegressor"]

_PARAMETERS = """

    Parameters
    ----------
    estimator : estimator with ``partial_fit``
        It is cloned, and the clone gets one pass over the shuffled training rows an epoch.
    max_epochs : int
        The most epochs to train. Reaching it gives a ``ConvergenceWarning``.
    validation_fraction : float or None
        The share of the rows held out and watched. With None or 0 every row is trained on, and the
        loss of random subsets of the training data is watched. So it is, too, when the share
        comes to under two rows.
    ...
    random_state : int, RandomState or None
        Seeds the split, the shuffles and the subsets, and the estimator if it has no seed of its own.

    Attributes
    ----------
    estimator_ : estimator
        The model as it was at its best epoch.
    report_ : Report
        Why training stopped. A step is one epoch.
    n_iter_ : int
        How many epochs were trained.
    """


def _inner_has(method: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), method)


class _SteadyStateEstimator(MetaEstimatorMixin, BaseEstimator):
    def __init__(
        self,
        estimator: Any,
        *,
        max_epochs: int = 1000,
        validation_fraction: float | None = 0.1,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.max_epochs = max_epochs
        self.validation_fraction = validation_fraction
        self.budget = budget
        self.ideal = ideal
        self.min_gain = min_gain
        self.caution = caution
        self.detector = detector
        self.warmup = warmup
        self.verbose = verbose
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _migration.add_new_parameters(self)

    def fit(self, X: Any, y: Any) -> Self:
        """Train until the watched loss is steady, and keep the best model."""
        max_epochs = _checks.integer("max_epochs", self.max_epochs, minimum=1)
        options = {name: getattr(self, name) for name in ("detector", *FOR_MONITOR)}
        known = {"budget": max_epochs, "ideal": 0.0}
        options |= {name: value for name, value in known.items() if options[name] is None}
        monitor = Monitor(kind="curve", unit="epochs", **options, verbose=bool(self.verbose))
        share = 0 if self.validation_fraction is None else self.validation_fraction
        share = _checks.real("validation_fraction", share, below=1, zero=True)
        # check_random_state(None) is numpy's global generator.
        seed = None if self.random_state is None else check_random_state(self.random_state).randint(2**31 - 1)
        rng = np.random.default_rng(seed)
        model = self._new_model(rng)

        tags = get_tags(self)
        X, y = validate_data(
            self, X, y, multi_output=tags.target_tags.multi_output, ensure_min_samples=2, **self._accepted()
        )
        fit_options, strata = self._read_targets(y)
        train, watch = _split(X.shape[0], share, strata, rng)
        X_watch, y_watch = X[watch], y[watch]
        signal = RandomSubsetLoss(lambda model: self._losses(model, X_watch, y_watch), rng=rng)

        best = None
        try:
            for epoch in range(max_epochs):
                rows = rng.permutation(train)
                _train_epoch(model, X[rows], y[rows], fit_options)
                stop = monitor.update(signal(model))
                if monitor.report.best_step == epoch:
                    best = copy.deepcopy(model)
                if stop:
                    break
        finally:  # an interrupted fit keeps its best model too
            self.report_, self.n_iter_ = monitor.report, monitor.report.n_steps
            if self.n_iter_:
                self.estimator_ = model if best is None else best
        if self.report_.reason is Reason.RUNNING:
            message = f"The loss was not yet steady after max_epochs={max_epochs}. {self.report_.evidence}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self

    def _new_model(self, rng: np.random.Generator) -> Any:
        if not hasattr(self.estimator, "partial_fit"):
            raise TypeError(
                "estimator must have partial_fit, as SGD estimators and MLPs (solver 'adam' or 'sgd') do; "
                f"got {self.estimator!r}"
            )
        model = clone(self.estimator)
        params = model.get_params()
        if params.get("early_stopping"):
            raise ValueError("the estimator's own early_stopping must be False: the wrapper takes its place")
        if params.get("random_state", 0) is None:
            model.set_params(random_state=int(rng.integers(2**31 - 1)))
        return model

    def _accepted(self) -> dict[str, Any]:
        return {"accept_sparse": "csr" if get_tags(self).input_tags.sparse else False}

    def _ask(self, method: str, X: Any) -> Any:
        check_is_fitted(self, "estimator_")
        return getattr(self.estimator_, method)(validate_data(self, X, reset=False, **self._accepted()))

    def predict(self, X: Any) -> Any:
        """Predict with the best model."""
        return self._ask("predict", X)

    def _read_targets(self, y: Any) -> tuple[dict[str, Any], Any]:
        """The options for ``partial_fit``, and the labels to stratify the split by."""
        return {}, None

    def _losses(self, model: Any, X: Any, y: Any) -> Any:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), get_tags(self.estimator)
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.input_tags.positive_only = inner.input_tags.positive_only
        tags.target_tags.multi_output = inner.target_tags.multi_output
        return tags


def _train_epoch(model: Any, X: Any, y: Any, options: dict[str, Any]) -> None:
    epochs = len(getattr(model, "loss_curve_", ()))
    model.partial_fit(X, y, **options)
    # An MLP turns Ctrl-C into a warning, and returns with its epoch unfinished.
    if isinstance(model, MLPClassifier | MLPRegressor) and len(model.loss_curve_) == epochs:
        raise KeyboardInterrupt


def _split(size: int, share: float, strata: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """The rows to train on and the rows to watch."""
    rows, held_out = np.arange(size), min(round(share * size), size - 1)
    if held_out < 2:
        return rows, rows
    if strata is not None:
        counts = np.unique(strata, return_counts=True)[1]
        if counts.min() < 2 or min(held_out, size - held_out) < len(counts):
            strata = None
    seed = int(rng.integers(2**31 - 1))
    train, watch = train_test_split(rows, test_size=held_out, stratify=strata, random_state=seed)
    return train, watch


@documented
class SteadyStateClassifier(ClassifierMixin, _SteadyStateEstimator):
    __doc__ = (
        """Train a classifier until its loss is steady.

    The loss is the log loss; without ``predict_proba`` the hinge loss; without scores the error rate."""
        + _PARAMETERS
    )

    def _read_targets(self, y: Any) -> tuple[dict[str, Any], Any]:
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        return {"classes": self.classes_}, y

    def _losses(self, model: Any, X: Any, y: Any) -> Any:
        truth = y[:, None] == self.classes_
        if hasattr(model, "predict_proba") and len(self.classes_) > 1:
            return -np.log(np.maximum(model.predict_proba(X)[truth].astype(float), 1e-15))
        if hasattr(model, "decision_function"):
            scores = model.decision_function(X).reshape(len(y), -1)
            margins = np.where(truth[:, -scores.shape[1] :], scores, -scores)
            return np.maximum(1 - margins, 0).sum(axis=1)
        return model.predict(X) != y

    @available_if(_inner_has("predict_proba"))
    def predict_proba(self, X: Any) -> Any:
        """Class probabilities from the best model."""
        return self._ask("predict_proba", X)

    @available_if(_inner_has("predict_log_proba"))
    def predict_log_proba(self, X: Any) -> Any:
        """Log class probabilities from the best model."""
        return self._ask("predict_log_proba", X)

    @available_if(_inner_has("decision_function"))
    def decision_function(self, X: Any) -> Any:
        """Scores from the best model."""
        return self._ask("decision_function", X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags


@documented
class SteadyStateRegressor(RegressorMixin, _SteadyStateEstimator):
    __doc__ = "Train a regressor until its squared error is steady." + _PARAMETERS

    def _losses(self, model: Any, X: Any, y: Any) -> Any:
        errors = model.predict(X).reshape(len(y), -1) - y.reshape(len(y), -1).astype(float)
        with np.errstate(over="ignore"):
            return (errors**2).mean(axis=1)
