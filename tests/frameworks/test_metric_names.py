"""The names of the frameworks' own metrics get no wrong direction or ideal."""

import importlib
import inspect
import pkgutil
import re

import keras
import numpy as np
import pytest
import torch
import torchmetrics
from catboost import CatBoostError
from catboost.core import is_maximizable_metric, is_minimizable_metric
from catboost.metrics import BuiltinMetric

from ssconverge._stopping.metric_names import direction, ideal

from ..core.test_metric_names import count_decided, wrong_directions

KERAS_ARGUMENTS = {"num_classes": 2, "target_class_ids": [0]}
KERAS_ARGUMENTS |= dict.fromkeys(["precision", "recall", "sensitivity", "specificity"], 0.5)
# These flags contradict the metric's own definition.
WRONG_FLAGS = {
    "DaviesBouldinScore": "min",  # the spread within clusters over the distance between them
    "PerceptualPathLength": "min",  # a shorter path means a smoother generator
    "SpectralDistortionIndex": "min",  # 0 without distortion
    "WordInfoPreserved": "max",  # 1 for a perfect transcript
}


def descendants(base):
    return {found for child in base.__subclasses__() for found in (child, *descendants(child))}


def keras_metrics():
    """Each metric under its default name, and under the strings that compile() takes."""
    found = {}
    for name, kind in inspect.getmembers(keras.metrics, inspect.isclass):
        if name not in ("Metric", "MeanMetricWrapper"):
            wanted = inspect.signature(kind).parameters
            metric = kind(**{key: value for key, value in KERAS_ARGUMENTS.items() if key in wanted})
            found[metric.name] = found[name] = metric
    aliases = ["bce", "mse", "mae", "mape", "msle"]
    return found | {alias: keras.metrics.get(alias) for alias in [*aliases, *map(str.upper, aliases)]}


def keras_losses():
    kinds = [kind for name, kind in inspect.getmembers(keras.losses, inspect.isclass) if name != "Loss"]
    return {kind().name: kind() for kind in kinds}


def keras_metric_directions():
    modes = {"up": "max", "down": "min", None: None}
    return {
        f"val_{name}": modes[getattr(metric, "_direction", None)] for name, metric in keras_metrics().items()
    }


def keras_loss_directions():
    # Keras alone calls 1 - Dice "dice". Elsewhere that is the coefficient, on which programs rely.
    return {f"val_{name}": "min" for name in keras_losses() if name != "dice"}


def torchmetrics_classes():
    for module in pkgutil.iter_modules(torchmetrics.__path__):
        if module.ispkg:
            importlib.import_module(f"torchmetrics.{module.name}")
    own = [kind for kind in descendants(torchmetrics.Metric) if kind.__module__.startswith("torchmetrics.")]
    public = [kind for kind in own if not kind.__name__.startswith("_")]
    return {kind.__name__: kind for kind in public if kind.higher_is_better is not None}


def spellings(name):
    snake_case = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).lower()
    return [name, f"val_{name}", f"val_{snake_case}"]


def torchmetrics_directions():
    return {
        spelling: WRONG_FLAGS.get(name, "max" if kind.higher_is_better else "min")
        for name, kind in torchmetrics_classes().items()
        for spelling in spellings(name)
    }


def catboost_directions():
    truth = {}
    for name in {kind.__name__ for kind in descendants(BuiltinMetric)}:
        try:
            is_max, is_min = is_maximizable_metric(name), is_minimizable_metric(name)
        except CatBoostError:
            continue  # it needs parameters
        truth[f"validation-{name}"] = "max" if is_max else "min" if is_min else None
    return truth


def booster_directions():
    """XGBoost and LightGBM list their metrics only in their manuals."""
    lower = """rmse rmsle mae mape mphe logloss error error@0.7 merror mlogloss poisson-nloglik gamma-nloglik
        cox-nloglik gamma-deviance tweedie-nloglik@1.5 aft-nloglik quantile l1 l2 huber fair poisson gamma
        gamma_deviance tweedie binary_logloss binary_error multi_logloss multi_error multi_error@2
        cross_entropy cross_entropy_lambda kullback_leibler"""
    higher = """auc aucpr pre pre@3 ndcg ndcg@5 ndcg- map map@5- ams@0.15 interval-regression-accuracy
        average_precision auc_mu r2"""
    truth = dict.fromkeys(lower.split(), "min") | dict.fromkeys(higher.split(), "max")
    return {f"valid_1-{name}": mode for name, mode in truth.items()}


@pytest.mark.parametrize(
    ("source", "floor"),
    [
        (keras_metric_directions, 70),
        (keras_loss_directions, 16),
        (torchmetrics_directions, 250),
        (catboost_directions, 40),
        (booster_directions, 36),
    ],
)
def test_directions(source, floor):
    truth = source()
    assert not wrong_directions(truth)
    assert count_decided(truth) >= floor


def test_a_name_that_keras_uses_both_ways_has_no_direction():
    assert keras.metrics.CosineSimilarity().name == keras.losses.CosineSimilarity().name
    assert direction(keras.losses.CosineSimilarity().name) is None


def perfect_keras_value(name, measure):
    target = np.eye(6, dtype="float32")
    takes_indexes = "sparse" in name.lower() or "generalized" in name
    labels = np.arange(6) if takes_indexes else target
    return float(keras.ops.mean(measure(labels, target)))


@pytest.mark.parametrize(("source", "floor"), [(keras_metrics, 38), (keras_losses, 10)])
def test_an_ideal_is_what_keras_gives_a_perfect_prediction(source, floor):
    measures = source()
    ideals = {(name, ideal(f"val_{name}", mode)) for name in measures for mode in ("min", "max")}
    claimed = {name: best for name, best in ideals if best is not None}
    perfect = {name: perfect_keras_value(name, measures[name]) for name in claimed}
    assert claimed == pytest.approx(perfect, abs=1e-4)
    assert len(claimed) >= floor


def test_an_ideal_is_the_bound_that_torchmetrics_states():
    claimed, bounds = {}, {}
    for name, kind in torchmetrics_classes().items():
        for spelling in spellings(name):
            best = ideal(spelling, "max" if kind.higher_is_better else "min")
            if best is not None:
                claimed[spelling] = best
                bounds[spelling] = kind.plot_upper_bound if kind.higher_is_better else kind.plot_lower_bound
    bounds |= dict.fromkeys(spellings("RelativeSquaredError"), 0)  # not stated; a ratio of sums of squares
    assert claimed == bounds
    assert len(claimed) >= 55


def test_a_coverage_error_does_not_end_at_0():
    metric = torchmetrics.classification.MultilabelCoverageError(num_labels=3)
    assert metric(torch.eye(3), torch.eye(3, dtype=torch.long)) == 1
    assert ideal(type(metric).__name__, "min") is None
