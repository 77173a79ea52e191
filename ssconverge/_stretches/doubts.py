"""What a user should know before trusting a record's steady stretches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._checks import Floats
from .landing import SHORTEST
from .noise import about_level, deviation

TRAVEL = 8.0  # deviations by which a baseline's level may move
PULL = 3.0  # deviations by which spikes may move a mean
JITTER = 0.3  # of the logarithm, from row to row: with more, a tenfold change may be noise


def of_baseline(name: Any, baseline: Floats) -> Iterator[str]:
    rest = about_level(baseline)
    if np.ptp(baseline - rest) > TRAVEL * rest.std():
        yield f"The baseline of column {name!r} is far from steady, and hides changes as large as its own."


def of_steady_stretch(name: Any, values: Floats) -> Iterator[str]:
    values = values[np.isfinite(values)]
    if len(values) < SHORTEST:
        return
    middle = np.median(values)
    ends = np.median(values[: SHORTEST // 2]), np.median(values[-SHORTEST // 2 :])
    is_scale = values.min() > 0 and np.median(np.abs(np.diff(np.log(values)))) < JITTER
    has_spikes = np.abs(np.diff(values)).max() > np.ptp(values) / 2
    if is_scale and max(ends) > 10 * min(ends):
        yield f"Column {name!r} moves tenfold in a stretch, if little beside its range; try its log."
    elif has_spikes and abs(values.mean() - middle) > PULL * deviation(values - middle) > 0:
        yield f"Spikes in column {name!r} move the mean of a steady stretch; blank any that are errors."
