"""Finds the level of a run whose latest values are noise around it, so that its best value is only luck."""

from __future__ import annotations

import numpy as np

from .record import RunRecord
from .rules.stream import has_room_for_stream

# The level is the mean of the last tenth of the run, within these limits.
MIN_LEVEL_STEPS = 20
MAX_LEVEL_STEPS = 500
# With less noise than this share of the level, the best value is as good as the level itself.
MIN_NOISE_SHARE_OF_LEVEL = 0.02
# Of white noise, the differences from step to step show all the variance. Of a smooth curve they show none.
MIN_WHITE_SHARE_OF_VARIANCE = 0.5


def level_under_noise(run: RunRecord) -> float | None:
    """Return the mean of a curve's latest values if they are mostly white noise, and otherwise None."""
    values = run.history.values
    if len(values) < MIN_LEVEL_STEPS or run.facts.kind not in (None, "curve"):
        return None
    if not has_room_for_stream(run.facts):
        return None
    n_latest = min(max(len(values) // 10, MIN_LEVEL_STEPS), MAX_LEVEL_STEPS)
    latest = np.array(values[-n_latest:])
    latest = latest[~np.isnan(latest)]
    if len(latest) < MIN_LEVEL_STEPS:
        return None
    # This unit keeps the squares in range.
    unit = float(np.abs(latest).max()) or 1.0
    latest = latest / unit
    level = float(latest.mean())
    noise_variance = np.mean(np.diff(latest) ** 2) / 2
    is_white = noise_variance > MIN_WHITE_SHARE_OF_VARIANCE * latest.var()
    if is_white and noise_variance > (MIN_NOISE_SHARE_OF_LEVEL * level) ** 2:
        return unit * level
    return None
