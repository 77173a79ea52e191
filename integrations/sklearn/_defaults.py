"""The monitor's options that suit an estimator, where the user has given none."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ssconverge._stopping import metric_names

from ._linear import LINEAR_MODELS, is_sgd_classifier
from ._networks import NETWORKS
from ._trees import BOOSTERS, FIRST_BATCH_SIZE, FORESTS

# The budget that the rule plans by for a linear model. One that is still gaining goes on, up to `max_epochs`.
USUAL_LINEAR_EPOCHS = 20
# Without a least gain, a loss that creeps down for ever takes all of `max_epochs`. These are what the plain
# estimators' default `tol` comes to in ten epochs.
MIN_NETWORK_GAIN = 1e-3
MIN_LINEAR_CLASSIFIER_GAIN = 1e-2


def for_loss(estimator: Any, y: Any, holds_out: bool) -> dict[str, Any]:
    """When the estimator's own loss is watched."""
    if is_sgd_classifier(estimator):  # with no ideal, or a loss under that gain would end the run at once
        return {"min_gain": MIN_LINEAR_CLASSIFIER_GAIN}
    options: dict[str, Any] = {}
    # On the rows that a classifier is trained on, mere confidence lowers the loss for ever.
    if holds_out or not is_classifier(estimator):
        options["ideal"] = metric_names.FilledIn(0)
    if isinstance(estimator, NETWORKS):
        # Unlike the plain estimator's, ours shrinks with the targets.
        scale = 1.0 if is_classifier(estimator) else min(np.var(y, axis=0).mean(), 1.0)
        options["min_gain"] = MIN_NETWORK_GAIN * scale
    return options


def for_scorer(scoring: Any) -> dict[str, Any]:
    """More of a score is better, so errors come negated."""
    name = scoring if isinstance(scoring, str) else ""
    options: dict[str, Any] = {"name": name, "mode": "max", "likely_ideal": 0}
    ideal = metric_names.ideal(name.removeprefix("neg_"), "min" if name.startswith("neg_") else "max")
    if ideal is not None:  # no mere guess, since the scales of scikit-learn's scorers are known
        options["ideal"] = metric_names.FilledIn(ideal)
    return options


def budget(estimator: Any, max_steps: int, may_average: bool) -> int:
    # Each cut of an adaptive rate needs its epochs.
    if isinstance(estimator, LINEAR_MODELS) and may_average and estimator.learning_rate != "adaptive":
        return min(max_steps, USUAL_LINEAR_EPOCHS)
    return max_steps


def warmup(estimator: Any, max_steps: int, has_scorer: bool) -> int:
    """A score can be at its best by luck, or for the ranking alone, long before an ensemble is of use.

    So can a loss that is weighted towards a few rare rows.
    """
    if isinstance(estimator, FORESTS) and has_scorer:
        return min(FIRST_BATCH_SIZE, max_steps // 2)
    may_be_lucky = has_scorer or getattr(estimator, "class_weight", None)
    if isinstance(estimator, BOOSTERS) and may_be_lucky and estimator.learning_rate > 0:
        # Each round takes the share `learning_rate` off the residuals, so by then a seventh is left.
        return min(math.ceil(2 / estimator.learning_rate), max_steps // 2)
    return 0
