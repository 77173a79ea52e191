"""What a user should know before trusting a record's steady stretches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._checks import Floats
from .cleaning import MIN_STEADY_SAMPLES, median, robust_std
from .noise import detrended

MAX_BASELINE_SIGMAS = 8.0  # standard deviations by which a baseline's level may move
MAX_SPIKE_BIAS_SIGMAS = 3.0  # standard deviations by which spikes may move a mean
MAX_LOG_NOISE = 0.3  # of the logarithm, from row to row: with more, a tenfold change may be noise


def of_baseline(name: Any, baseline: Floats) -> Iterator[str]:
    rest = detrended(baseline)
    if np.ptp(baseline - rest) > MAX_BASELINE_SIGMAS * rest.std():
        yield f"The baseline of column {name!r} is far from steady, and hides changes as large as its own."


def of_steady_stretch(name: Any, values: Floats) -> Iterator[str]:
    values = values[np.isfinite(values)]
    if len(values) < MIN_STEADY_SAMPLES:
        return
    if _moves_tenfold(values):
        yield f"Column {name!r} moves tenfold in a stretch, if little beside its range; try its log."
    elif _is_pulled_by_spikes(values):
        yield f"Spikes in column {name!r} move the mean of a steady stretch; blank any that are errors."


def _moves_tenfold(values: Floats) -> bool:
    ends = median(values[: MIN_STEADY_SAMPLES // 2]), median(values[-MIN_STEADY_SAMPLES // 2 :])
    if values.min() <= 0 or max(ends) <= 10 * min(ends):
        return False
    return bool(median(np.abs(np.diff(np.log(values)))) < MAX_LOG_NOISE)


def _is_pulled_by_spikes(values: Floats) -> bool:
    if np.abs(np.diff(values)).max() <= np.ptp(values) / 2:
        return False
    middle = median(values)
    return bool(abs(values.mean() - middle) > MAX_SPIKE_BIAS_SIGMAS * robust_std(values - middle) > 0)
