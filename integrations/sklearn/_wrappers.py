"""The wrappers: they check options and data, and hand the training to `Epochs` or `Trees`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from scipy import sparse
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MetaEstimatorMixin,
    RegressorMixin,
    clone,
    is_classifier,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import check_scoring
from sklearn.multioutput import MultiOutputClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils import (
    _safe_indexing,
    check_consistent_length,
    check_random_state,
    check_X_y,
    column_or_1d,
    get_tags,
)
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ssconverge import Detector, Monitor, RandomSubsetLoss, Reason, _checks
from ssconverge._options import STOPPING_OPTIONS

from . import _defaults
from ._epochs import Epochs
from ._fit import Fit, named
from ._linear import LINEAR_MODELS, RefinementError, has_arbitrary_scale, is_sparse_by_design
from ._losses import losses
from ._rows import read_weights, split_keeping_classes
from ._trees import FORESTS, Trees, is_ensemble, own_limit

ClassWeigher = Callable[[Any], Any]

MAX_EPOCHS = 1000
MIN_ROWS_FOR_PERFECT_SCORE = 100  # a model that errs on 3% of all rows gets so many right once in 20


def _inner_has(method: str) -> Callable[[Any], bool]:
    return lambda self: hasattr(getattr(self, "estimator_", self.estimator), method)


class _SteadyStateEstimator(MetaEstimatorMixin, BaseEstimator):
    def __init__(
        self,
        estimator: Any,
        *,
        max_epochs: int = MAX_EPOCHS,
        validation_fraction: float | None = 0.1,
        scoring: Any = None,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
        random_state: Any = None,
        average: bool | Literal["auto"] = "auto",
        restore_best: bool = True,
        refit: bool | Literal["auto"] = "auto",
    ) -> None:
        self.estimator = estimator
        self.max_epochs = max_epochs
        self.validation_fraction = validation_fraction
        self.scoring = scoring
        self.budget = budget
        self.ideal = ideal
        self.min_gain = min_gain
        self.caution = caution
        self.detector = detector
        self.warmup = warmup
        self.verbose = verbose
        self.random_state = random_state
        self.average = average
        self.restore_best = restore_best
        self.refit = refit

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Parameters that are newer than the pickle get their defaults."""
        super().__setstate__(state)
        for name, parameter in inspect.signature(_SteadyStateEstimator).parameters.items():
            if not hasattr(self, name):
                setattr(self, name, parameter.default)

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        X_val: Any = None,
        y_val: Any = None,
        sample_weight_val: Any = None,
    ) -> Self:
        """Train until the watched loss is steady, and keep the best model.

        `sample_weight` counts in training and in the watched loss. Rows of one of the `groups` are all held
        out or all trained on. With `X_val` and `y_val`, those are watched, and no row of `X` is held out.
        """
        # check_random_state(None) is numpy's global generator.
        seed = None if self.random_state is None else check_random_state(self.random_state).randint(2**31 - 1)
        rng = np.random.default_rng(seed)
        if (X_val is None) != (y_val is None):
            raise ValueError("X_val and y_val must be given together")
        validation = None if X_val is None else (X_val, y_val, sample_weight_val)
        fit = self._prepare(X, y, sample_weight, groups, validation, rng)
        refits = self._refits() and not np.isin(fit.all_rows, fit.rows).all()
        loop: Trees | Epochs
        if is_ensemble(fit.model):
            loop = Trees(fit, has_scorer=self.scoring is not None, refits=refits)
        else:
            loop = Epochs(fit, self._averages(), rng)
        try:
            loop.run()
        finally:  # an interrupted fit keeps its best model too
            self.report_ = fit.monitor.report
            self.n_iter_ = self.report_.n_steps
            if self.n_iter_:
                self.estimator_ = loop.best
        if refits and self.report_.reason is not Reason.NON_FINITE:
            self.estimator_ = loop.refit()
        self._warn_of_doubtful_stop(fit)
        return self

    def _warn_of_doubtful_stop(self, fit: Fit) -> None:
        if self.report_.reason is Reason.RUNNING:
            limit = (
                f"max_epochs={self.max_epochs}"
                if self.n_iter_ == self.max_epochs
                else f"the estimator's own limit of {self.n_iter_}"
            )
            message = f"The loss was not yet steady after {limit}. {str(self.report_).splitlines()[-1]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        n_watched = len(fit.watched[1])
        if (
            self.scoring is not None
            and self.report_.best_value == fit.monitor.ideal
            and n_watched < MIN_ROWS_FOR_PERFECT_SCORE
        ):
            warnings.warn(
                f"The score is perfect on the {n_watched} watched rows, which may be luck, so training may "
                "have stopped short; leave scoring out, or raise validation_fraction.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, validation: Any, rng: np.random.Generator
    ) -> Fit:
        """Check the options and the data, and split the rows."""
        max_steps = self._max_steps()
        restores = _checks.flag("restore_best", self.restore_best)
        share = 0 if self.validation_fraction is None else self.validation_fraction
        share = _checks.real("validation_fraction", share, below=1, zero=True)
        model = self._new_model(rng)

        X, y = self._read_data(X, y)
        weights = read_weights(sample_weight, X)
        y, options, weigh_classes = self._read_targets(model, y)
        check_consistent_length(X, groups)
        monitor = self._new_monitor(max_steps, y, holds_out=share > 0 or validation is not None)
        rows = np.arange(len(y)) if weights is None else np.flatnonzero(weights)
        labels = y.reshape(len(y), -1) if is_classifier(self) else None
        train, watch = split_keeping_classes(rows, 0 if validation else share, labels, groups, rng)
        if validation is None:
            X_val, y_val = _safe_indexing(X, watch), y[watch]
            weights_val = None if weights is None else weights[watch]
        else:
            X_val, y_val, weights_val = self._read_validation(validation, y)
        if weigh_classes is not None:
            weights_val = weigh_classes(y_val) * (1 if weights_val is None else weights_val)
        watched = X_val, y_val, weights_val
        observe = self._watcher(*watched, rng)
        return Fit(model, X, y, weights, options, rows, train, watched, observe, monitor, max_steps, restores)

    def _read_data(self, X: Any, y: Any, reset: bool = True) -> tuple[Any, Any]:
        tags = get_tags(self)
        multi_output = tags.target_tags.multi_output or getattr(tags.classifier_tags, "multi_label", False)
        if self._passes_frame_on(X):
            validate_data(self, X, y, reset=reset, skip_check_array=True)
            _, y = check_X_y(np.zeros((len(X), 1)), y, multi_output=multi_output, ensure_min_samples=2)
        else:
            X, y = validate_data(
                self, X, y, reset=reset, multi_output=multi_output, ensure_min_samples=2, **self._accepted()
            )
        return X, y.toarray() if sparse.issparse(y) else y

    def _read_validation(self, validation: tuple[Any, Any, Any], y_train: Any) -> tuple[Any, Any, Any]:
        X, y, sample_weight = validation
        X, y = self._read_data(X, y, reset=False)
        y = y.reshape(len(y), *y_train.shape[1:])
        if is_classifier(self) and (unknown := np.setdiff1d(y, y_train)).size:
            raise ValueError(f"y_val has classes that y lacks: {unknown.tolist()}")
        return X, y, read_weights(sample_weight, X)

    def _passes_frame_on(self, X: Any) -> bool:
        """Trees may know a data frame's columns by name, and which are categories."""
        return is_ensemble(self.estimator) and hasattr(X, "columns")

    def _max_steps(self) -> int:
        max_epochs = _checks.integer("max_epochs", self.max_epochs, minimum=1)
        own = own_limit(self.estimator) if is_ensemble(self.estimator) else None
        if own is None:
            return max_epochs
        return own if max_epochs == MAX_EPOCHS else min(own, max_epochs)

    def _averages(self) -> bool:
        if self.average != "auto":
            return _checks.flag("average", self.average)
        return isinstance(self.estimator, LINEAR_MODELS) and not is_sparse_by_design(self.estimator)

    def _refits(self) -> bool:
        """By default for the models that are quick to train, and that come out much the same each time."""
        if self.refit != "auto":
            return _checks.flag("refit", self.refit)
        is_averaged_linear = isinstance(self.estimator, LINEAR_MODELS) and self._averages()
        return self.scoring is None and (is_averaged_linear or isinstance(self.estimator, FORESTS))

    def _unit(self) -> str:
        if isinstance(self.estimator, FORESTS):
            return "trees"
        return "rounds" if is_ensemble(self.estimator) else "epochs"

    def _new_monitor(self, max_steps: int, y: Any, holds_out: bool) -> Monitor:
        """The user's options, and for those that are not given what suits the estimator."""
        options = {name: getattr(self, name) for name in ("detector", *STOPPING_OPTIONS)}
        options["average"] = self._averages()
        if self.scoring is None:
            suited = _defaults.for_loss(self.estimator, y, holds_out)
        else:
            suited = _defaults.for_scorer(self.scoring)
        suited["budget"] = _defaults.budget(self.estimator, max_steps, self.average is not False)
        options |= {name: value for name, value in suited.items() if options.get(name) is None}
        if options["warmup"] == 0:
            options["warmup"] = _defaults.warmup(self.estimator, max_steps, self.scoring is not None)
        return Monitor(kind="curve", unit=self._unit(), verbose=bool(self.verbose), **options)

    def _watcher(self, X: Any, y: Any, weights: Any, rng: np.random.Generator) -> Callable[[Any], Any]:
        """What turns the model into an epoch's value."""
        if self.scoring is None:
            shares = 1.0 if weights is None else weights / weights.mean()
            if has_arbitrary_scale(self.estimator):
                error = RefinementError(X, y, shares)
                return lambda model: float(error(model).mean())
            return RandomSubsetLoss(lambda model: shares * losses(model, X, y), rng=rng)
        scorer = check_scoring(self.estimator, self.scoring)
        options = {} if weights is None else {"sample_weight": weights}
        return lambda model: scorer(model, X, y, **options)

    def _new_model(self, rng: np.random.Generator) -> Any:
        if isinstance(self.estimator, Pipeline):
            raise TypeError(
                "a Pipeline cannot be trained by epochs, so wrap its last step, as in "
                f"make_pipeline(StandardScaler(), {type(self).__name__}(estimator))"
            )
        kind = (
            get_tags(self.estimator).estimator_type if hasattr(self.estimator, "__sklearn_tags__") else None
        )
        if kind in ("classifier", "regressor") and kind != get_tags(self).estimator_type:
            raise TypeError(f"{self.estimator!r} is a {kind}, so wrap it in SteadyState{kind.capitalize()}")
        has_epochs = (
            hasattr(self.estimator, "partial_fit") and getattr(self.estimator, "solver", "") != "lbfgs"
        )
        if not has_epochs and not is_ensemble(self.estimator):
            raise TypeError(
                "estimator must have partial_fit, as SGD estimators and MLPs (solver 'adam' or 'sgd') do, or "
                f"be one of scikit-learn's gradient boosters or forests; got {self.estimator!r}. XGBoost, "
                "LightGBM and CatBoost each have a SteadyStateCallback in ssconverge.integrations"
            )
        model = clone(self.estimator)
        if is_ensemble(model):
            _prepare_trees(model, self._averages())
        settings = model.get_params()
        if any(named(settings, "early_stopping").values()):
            raise ValueError("the estimator's own early_stopping must be False: the wrapper takes its place")
        unseeded = [name for name, seed in named(settings, "random_state").items() if seed is None]
        return model.set_params(**{name: int(rng.integers(2**31 - 1)) for name in unseeded})

    def _accepted(self) -> dict[str, Any]:
        takes = get_tags(self).input_tags
        return {
            "accept_sparse": "csr" if takes.sparse else False,
            "ensure_all_finite": "allow-nan" if takes.allow_nan else True,
        }

    def _predict_with(self, method: str, X: Any) -> Any:
        check_is_fitted(self, "estimator_")
        X = validate_data(self, X, reset=False, skip_check_array=self._passes_frame_on(X), **self._accepted())
        return getattr(self.estimator_, method)(X)

    def predict(self, X: Any) -> Any:
        """Predict with the best model."""
        return self._predict_with("predict", X)

    def _read_targets(self, model: Any, y: Any) -> tuple[Any, dict[str, Any], ClassWeigher | None]:
        """The targets, the options for ``partial_fit``, and what gives any targets their class weights."""
        return y, {}, None

    def __getattr__(self, name: str) -> Any:
        """What the best model has learnt, such as ``coef_`` or ``feature_importances_``."""
        if name.endswith("_") and not name.startswith("_") and "estimator_" in vars(self):
            return getattr(self.estimator_, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inner = get_tags(self.estimator)
        tags.input_tags.sparse = inner.input_tags.sparse
        tags.input_tags.allow_nan = is_ensemble(self.estimator) and inner.input_tags.allow_nan
        tags.input_tags.positive_only = inner.input_tags.positive_only
        tags.target_tags.multi_output = inner.target_tags.multi_output
        return tags


def _prepare_trees(model: Any, averages: bool) -> None:
    if averages:
        raise TypeError(f"average=True needs an estimator with weights, such as an MLP; got {model!r}")
    if getattr(model, "early_stopping", None) == "auto":
        model.set_params(early_stopping=False)
    elif not hasattr(model, "early_stopping") and getattr(model, "n_iter_no_change", None) is not None:
        raise ValueError("the estimator's own n_iter_no_change must be None: the wrapper takes its place")


class SteadyStateClassifier(ClassifierMixin, _SteadyStateEstimator):
    """Train a classifier until its own loss is steady.

    If it names none, that is the log loss; without ``predict_proba`` the hinge loss; without scores the
    error rate. The targets may be multilabel.

    Parameters
    ----------
    estimator : estimator
        One with ``partial_fit``, a gradient booster or a forest. It is cloned. An epoch is one pass over the
        training rows, one round of boosting or one tree.
    max_epochs : int
        The most epochs to train. Reaching it gives a ``ConvergenceWarning``. If you have set a booster's or a
        forest's own ``n_estimators`` or ``max_iter``, that is the limit, unless you set a lower one here.
    validation_fraction : float or None
        The share of the rows held out and watched. With None or 0 every row is trained on, and the
        loss of random subsets of the training data is watched. So it is, too, when the share
        comes to under two rows.
    scoring : str or callable, optional
        A scikit-learn scorer to watch, in place of the estimator's own loss.
    average : bool or "auto"
        Whether to keep a running average of the weights, watch that, and return the best average. It is
        usually better than any epoch's own weights. An SGD estimator that averages keeps its own average.
        By default a linear model is averaged, unless it has an L1 penalty, and no other estimator is.
    refit : bool or "auto"
        Whether to train once more, on all rows, for as long as was best. By default that is done for a forest
        or an averaged linear model, where it costs little, unless `scoring` is given.
    budget : int, optional
        The most steps that the run may take. It may stop once the rest of them would gain little. A curve
        is not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their framework
        knows it.
    ideal : float, optional
        The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. If
        a value is better still, it is ignored from then on.
    min_gain : float, optional
        A remaining gain under this, in the objective's units, is nothing to you.
    caution : float
        More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier
        stop.
    detector : Detector, optional
        Another test for steady state than `Plateau`. The waits, the stop on a rise and the vetoes still
        apply, unless you wrote the detector yourself. Each run works on a fresh copy of it.
    warmup : int
        How many opening steps to leave out. They are no evidence and cannot stop the run. Unless they are
        trials, they give up the best value to the first finite one that follows.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    restore_best : bool
        Whether to bring back the best model when training ends. Its weights are kept in main memory.
    random_state : int, RandomState or None
        Seeds the split, the shuffles and the subsets, and the estimator if it has no seed of its own.

    Attributes
    ----------
    estimator_ : estimator
        The model as it was at its best epoch, or the one that was trained anew on all rows.
    report_ : Report
        Why training stopped. A step is one epoch.
    n_iter_ : int
        How many epochs were trained.
    """

    def _read_targets(self, model: Any, y: Any) -> tuple[Any, dict[str, Any], ClassWeigher | None]:
        check_classification_targets(y)
        if y.ndim == 2 and (y.shape[1] > 1 or isinstance(model, MultiOutputClassifier)):
            is_by_column = isinstance(model, MultiOutputClassifier) or is_ensemble(model)
            self.classes_ = [np.unique(column) for column in y.T] if is_by_column else np.arange(y.shape[1])
            return y, self._fit_options(), None
        y = column_or_1d(y, warn=True)
        self.classes_ = np.unique(y)
        by_class = None
        for name, setting in named(model.get_params(), "class_weight").items():
            if setting is None:
                continue
            by_class = compute_class_weight(
                "balanced" if isinstance(setting, str) else setting, classes=self.classes_, y=y
            )
            if setting == "balanced" and not is_ensemble(model):  # partial_fit sees no whole, and refuses it
                model.set_params(**{name: dict(zip(self.classes_.tolist(), by_class.tolist()))})
        if by_class is None:
            return y, self._fit_options(), None
        return y, self._fit_options(), lambda labels: by_class[np.searchsorted(self.classes_, labels)]

    def _fit_options(self) -> dict[str, Any]:
        return {} if is_ensemble(self.estimator) else {"classes": self.classes_}

    @available_if(_inner_has("predict_proba"))
    def predict_proba(self, X: Any) -> Any:
        """Class probabilities from the best model."""
        return self._predict_with("predict_proba", X)

    @available_if(_inner_has("predict_log_proba"))
    def predict_log_proba(self, X: Any) -> Any:
        """Log class probabilities from the best model."""
        return self._predict_with("predict_log_proba", X)

    @available_if(_inner_has("decision_function"))
    def decision_function(self, X: Any) -> Any:
        """Scores from the best model."""
        return self._predict_with("decision_function", X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inner = get_tags(self.estimator).classifier_tags
        tags.classifier_tags.multi_label = bool(inner and inner.multi_label)
        return tags


class SteadyStateRegressor(RegressorMixin, _SteadyStateEstimator):
    """Train a regressor until its own loss is steady. If it names none, that is the squared error.

    Parameters
    ----------
    estimator : estimator
        One with ``partial_fit``, a gradient booster or a forest. It is cloned. An epoch is one pass over the
        training rows, one round of boosting or one tree.
    max_epochs : int
        The most epochs to train. Reaching it gives a ``ConvergenceWarning``. If you have set a booster's or a
        forest's own ``n_estimators`` or ``max_iter``, that is the limit, unless you set a lower one here.
    validation_fraction : float or None
        The share of the rows held out and watched. With None or 0 every row is trained on, and the
        loss of random subsets of the training data is watched. So it is, too, when the share
        comes to under two rows.
    scoring : str or callable, optional
        A scikit-learn scorer to watch, in place of the estimator's own loss.
    average : bool or "auto"
        Whether to keep a running average of the weights, watch that, and return the best average. It is
        usually better than any epoch's own weights. An SGD estimator that averages keeps its own average.
        By default a linear model is averaged, unless it has an L1 penalty, and no other estimator is.
    refit : bool or "auto"
        Whether to train once more, on all rows, for as long as was best. By default that is done for a forest
        or an averaged linear model, where it costs little, unless `scoring` is given.
    budget : int, optional
        The most steps that the run may take. It may stop once the rest of them would gain little. A curve
        is not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their framework
        knows it.
    ideal : float, optional
        The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. If
        a value is better still, it is ignored from then on.
    min_gain : float, optional
        A remaining gain under this, in the objective's units, is nothing to you.
    caution : float
        More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier
        stop.
    detector : Detector, optional
        Another test for steady state than `Plateau`. The waits, the stop on a rise and the vetoes still
        apply, unless you wrote the detector yourself. Each run works on a fresh copy of it.
    warmup : int
        How many opening steps to leave out. They are no evidence and cannot stop the run. Unless they are
        trials, they give up the best value to the first finite one that follows.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    restore_best : bool
        Whether to bring back the best model when training ends. Its weights are kept in main memory.
    random_state : int, RandomState or None
        Seeds the split, the shuffles and the subsets, and the estimator if it has no seed of its own.

    Attributes
    ----------
    estimator_ : estimator
        The model as it was at its best epoch, or the one that was trained anew on all rows.
    report_ : Report
        Why training stopped. A step is one epoch.
    n_iter_ : int
        How many epochs were trained.
    """
