"""A validation loss often rises while a score, such as the accuracy, still improves. This notices that."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssconverge._stopping import metric_names

N_COMPARED = 3  # the latest evaluations, whose median is compared with the restored one
MIN_RELATIVE_GAIN = 0.02
MIN_SHARE_OF_ERRORS = 1 / 3  # a smaller gain counts too, for a score near 1
SIGNIFICANT_SIGMAS = 2.0
MEDIAN_SECOND_DIFFERENCE_SIGMAS = 1.65


class OtherScores:
    """The validation scores that are logged beside the watched metric. They are not saved."""

    def __init__(self) -> None:
        self._is_score: dict[str, bool] = {}
        self._values: dict[str, dict[int, float]] = {}  # by name, and by position

    def add(self, position: int, metrics: Mapping[str, Any]) -> None:
        for name, value in metrics.items():
            if name not in self._is_score:
                is_validation = isinstance(name, str) and metric_names.is_validation(name)
                self._is_score[name] = is_validation and metric_names.direction(name) == "max"
            is_number = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
            if self._is_score[name] and is_number and math.isfinite(value):
                self._values.setdefault(name, {})[position] = float(value)

    def better_later(self, best_position: int) -> str:
        """What to tell the user if a score ends clearly above its value at this position, or else ""."""
        for name, values in self._values.items():
            later = [value for position, value in values.items() if position > best_position]
            if best_position not in values or not later:
                continue
            then = values[best_position]
            now = float(np.median(later[-N_COMPARED:]))
            changes = np.abs(np.diff([then, *later], 2))
            noise = np.median(changes) / MEDIAN_SECOND_DIFFERENCE_SIGMAS if changes.size > 1 else 0.0
            least = MIN_RELATIVE_GAIN * abs(now)
            if metric_names.ideal(name, "max") == 1 and now <= 1:
                least = min(least, MIN_SHARE_OF_ERRORS * (1 - then))
            if now - then > max(SIGNIFICANT_SIGMAS * noise, least):
                return (
                    f"{name!r} was {then:.4g} at the evaluation whose model comes back, and {now:.4g} later; "
                    f"if that score is what matters, pass monitor={name!r}"
                )
        return ""
