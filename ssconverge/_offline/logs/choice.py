"""Picks the column to watch in a training log. Its name must say that it is a metric."""

from __future__ import annotations

import re

from ..._stopping.metric_names import (
    VALIDATION,
    direction,
    is_training,
    is_validation,
    likely_direction,
    metric_in,
    words,
)
from .series import is_rate, signals
from .table import Column, LogError, Table, is_time, listed

_REWARDS = {"reward", "rewards", "rew", "return", "returns"}
_SPLITS = VALIDATION | {"test", "train", "training", "learn", "epoch"}
# A name that ends so is a metric's, though it may not say which way that improves.
_METRIC_WORDS = _REWARDS | {
    "score",
    "objective",
    "fitness",
    "metric",
    "residual",
    "loss",
    "elbo",
    "likelihood",
}
# A name that ends so is that of a setting or a statistic, as val_loss_scale is.
_OTHER_WORDS = {
    "scale",
    "weight",
    "weights",
    "threshold",
    "time",
    "count",
    "step",
    "epoch",
    "patience",
    "size",
    "samples",
    "stdv",
}
MAX_OTHER_COLUMNS = 2  # among more, a score that is not of held-out data may be a mere diagnostic
_DETECTION_SCORE = re.compile(r"mAP_?(50-95|0\.5:0\.95)")  # by which object detectors are ranked


def obvious(table: Table, has_mode: bool = False) -> Column:
    """The validation loss, or else the first metric of the held-out data, or else of the training data.

    A user who says which way the only column improves has said that it is a metric.
    """
    found = _watchable(table)
    if not found:
        faults = [column.fault for column in table.columns if column.fault and not is_time(column.name)]
        raise LogError(
            faults[0] if faults else f"found no values to watch among the columns {listed(table.columns)}"
        )
    of_boosting = _boosters_metrics(table)
    candidates = of_boosting or _named_metrics(table, found)
    if has_mode and len(found) == 1 and not {"time", "runtime"} & set(words(found[0].name)):
        candidates = found
    if not candidates:
        raise LogError(
            f"no column is named as a metric; choose with --column from {listed(found)}, and pass --mode"
        )
    chosen = _as_a_booster_chooses(of_boosting) if of_boosting else _by_name(candidates, found)
    if chosen is None:
        raise LogError(f"no column is the obvious one; choose with --column from {listed(found)}")
    others = [column for column in candidates if column is not chosen and not is_training(column.name)]
    if others and not _is_plain_loss(chosen):
        table.notes.append(f"{chosen.name!r} is watched; --column can choose {listed(others)}.")
    return chosen.checked()


def metrics(table: Table) -> list[Column]:
    return _boosters_metrics(table) or _named_metrics(table, _watchable(table))


def _watchable(table: Table) -> list[Column]:
    return [column for column in signals(table) if not is_rate(column.name)]


def _named_metrics(table: Table, found: list[Column]) -> list[Column]:
    if len(found) > 1:
        found = [column for column in found if not _is_summary(column)]
    if not table.named:
        return found
    sure = [column for column in found if _is_metric(column.name)]
    is_any_held_out = any(is_validation(column.name) for column in sure)
    return sure if is_any_held_out else [c for c in found if c in sure or _is_likely_metric(c.name)]


def _is_summary(column: Column) -> bool:
    """A value that stands alone is no curve. But a validation metric is never passed over in silence."""
    return column.rows.size <= 1 and not column.is_unclear and not is_validation(column.name)


def _is_metric(name: str) -> bool:
    parts = [word for word in words(name) if word not in _SPLITS]
    if parts in ([], ["value"], ["0"]):  # "train" and "val"; an export's "Value"; pandas' unnamed column
        return True
    return direction(name) is not None or parts[-1] in _METRIC_WORDS


def _is_likely_metric(name: str) -> bool:
    """Such as val_acc_cifar10."""
    return is_validation(name) and likely_direction(name) is not None and words(name)[-1] not in _OTHER_WORDS


def _boosters_metrics(table: Table) -> list[Column]:
    """All that a booster prints with its rounds, but for CatBoost's best value and times."""
    rounds = table.find(["round"]) if table.has_rounds else None
    if rounds is None:
        return []
    found = [column for column in signals(table) if column.rows.size and column.rows[0] in rounds.rows]
    return [column for column in found if column.name not in ("best", "total", "remaining")]


def _as_a_booster_chooses(columns: list[Column]) -> Column:
    """Of the last held-out set, XGBoost stops on the last metric, and LightGBM and CatBoost on the first.

    Their names are like "validation_0-auc", "valid_0's auc", and "test/AUC" or plain "test".
    """

    def set_of(column: Column) -> str:
        return re.split(r"'s |/", column.name)[0]  # XGBoost's names stay whole, so each is a set to itself

    held_out = [c for c in columns if not re.search(r"(?<![a-z])d?train|^learn", c.name.lower())] or columns
    return next(column for column in held_out if set_of(column) == set_of(held_out[-1]))


def _by_name(candidates: list[Column], found: list[Column]) -> Column | None:
    if detection_scores := [column for column in candidates if _DETECTION_SCORE.search(column.name)]:
        return detection_scores[-1]
    held_out = [column for column in candidates if is_validation(column.name)]
    held_out = held_out or [column for column in candidates if "test" in words(column.name)]
    if not held_out and len(found) > 1 and any(_REWARDS & set(words(column.name)) for column in found):
        return None  # in reinforcement learning the loss says little
    pool = held_out or candidates
    pool = [c for c in pool if not re.search(r":\d+$", c.name)] or pool  # CatBoost numbers its earlier sets
    losses = list(filter(_is_plain_loss, pool))
    if len(losses) == 1:
        return losses[0]
    if len({metric_in(column.name) for column in pool}) < len(pool):
        return None  # one metric, for several runs or tasks
    if not held_out and direction(pool[0].name) == "max" and len(found) - len(candidates) > MAX_OTHER_COLUMNS:
        return None
    return pool[0]


def _is_plain_loss(column: Column) -> bool:
    return set(words(column.name)) - _SPLITS in ({"loss"}, {"losses"})
