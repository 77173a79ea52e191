"""Reads what a Keras fit's learning-rate schedules still have in store."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from statistics import geometric_mean
from typing import Any

import keras

from ssconverge._stopping.schedules import NO_SCHEDULE, Outlook, Wait, differs

from .._common.callers import private
from .._training.look_ahead import Unreadable, changes_ahead, harmless_copy, is_set_from_outside
from ._weights import optimizers

MAX_EPOCHS_AHEAD = 100_000


class Schedules:
    """Reads what the optimizers and the other callbacks of one fit have in store."""

    def __init__(self, others: list[Any]) -> None:
        self._others = others
        self._last_change: float | None = None  # by a LearningRateScheduler

    def outlook(self, model: Any, epoch: int, params: Mapping[str, Any]) -> Outlook:
        epochs = params["epochs"]
        rates: list[float] = []
        ahead = False
        for optimizer in optimizers(model):
            rate, changes = _rate_of(optimizer, (epochs - epoch) * (params["steps"] or math.inf))
            rates += [] if rate is None else [rate]
            ahead = ahead or changes
        if not rates:
            return NO_SCHEDULE._replace(hold=Wait.RATE_CHANGE if ahead else None)
        if self._last_change is None:
            kind = keras.callbacks.LearningRateScheduler
            functions = [other.schedule for other in self._others if isinstance(other, kind)]
            self._last_change = max(
                (_last_change(f, max(rates), epoch, epochs) for f in functions), default=-1
            )
        reducers = [other for other in self._others if isinstance(other, keras.callbacks.ReduceLROnPlateau)]
        reducible = any(
            differs(lr, max(lr * other.factor, other.min_lr)) for other in reducers for lr in rates
        )
        mean = geometric_mean(list(filter(None, rates))) if any(rates) else 0.0
        ahead = ahead or epoch <= self._last_change
        return Outlook(mean, Wait.RATE_CHANGE if ahead else None, reducible)


def _rate_of(optimizer: Any, n_batches_left: float) -> tuple[float | None, bool]:
    """The present rate, if it can be read, and whether it may change."""
    schedule = private(optimizer, "_learning_rate", None, "no stop waits for its schedule")
    if not callable(schedule):
        return float(optimizer.learning_rate), False
    # A schedule counts batches, even where gradients are accumulated and `iterations` counts updates.
    now = int(private(optimizer, "_iterations", optimizer.iterations, "a drop of the rate may be missed"))
    is_keras_own = type(schedule).__module__.startswith("keras.")
    rate_at = (lambda step: float(schedule(step))) if is_keras_own else harmless_copy(schedule)
    try:
        if not isinstance(schedule, keras.optimizers.schedules.LearningRateSchedule):
            return rate_at(), False  # type: ignore[call-arg]
        return rate_at(now), changes_ahead(rate_at, now, now + n_batches_left)
    except (Unreadable, LookupError):
        return None, True


def _last_change(schedule: Any, lr: float, start: int, end: int) -> float:
    """Play a copy of a ``LearningRateScheduler``'s function through, as Keras will play the function."""
    if is_set_from_outside(schedule, 1) or is_set_from_outside(schedule, 2):
        return math.inf
    rate_at = harmless_copy(schedule)
    last = -1
    settled = lr
    for epoch in range(start, min(end, start + MAX_EPOCHS_AHEAD)):
        try:
            lr = _next_rate(rate_at, epoch, lr)
        except LookupError:  # past the end of a table
            break
        except Unreadable:
            return math.inf
        if differs(lr, settled):
            last = epoch
            settled = lr
    return last


def _next_rate(rate_at: Callable[..., float], epoch: int, lr: float) -> float:
    try:
        return rate_at(epoch, lr)
    except Unreadable:  # Keras also takes a function of the epoch alone
        return rate_at(epoch)
