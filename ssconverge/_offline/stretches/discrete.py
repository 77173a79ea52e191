"""Signals that have states and no noise: switches, on/off tags and setpoints."""

from __future__ import annotations

import numpy as np

from ..._checks import Floats
from .cleaning import MIN_STEADY_SAMPLES
from .moves import parts_between

MAX_SWITCH_STATES = 4  # of a switch
MAX_HOLD_ROWS = 30  # rows: a value that usually stays for longer is a setting, and no held reading
MAX_FLICKER_SHARE = 0.2  # of the runs: a noisy sensor that is rounded leaves so many of one row


def states(values: Floats, allowed: float) -> list[tuple[int, int]] | None:
    """The start and stop of each long state, or None for a signal of another kind."""
    is_cut = np.diff(values) != 0
    starts = np.r_[0, np.flatnonzero(is_cut) + 1]
    lengths = np.diff(np.r_[starts, len(values)])
    if np.median(lengths) > MAX_HOLD_ROWS:
        return parts_between(_beyond(values, starts, allowed))
    levels = np.unique(values)
    if len(levels) > MAX_SWITCH_STATES or np.any(np.diff(levels) <= allowed):
        return None
    runs = parts_between(is_cut)
    mostly_rests = 2 * sum(stop - start for start, stop in runs) >= len(values)
    switches = mostly_rests and len({values[start] for start, _ in runs}) > 1
    flickers = len(lengths) >= MIN_STEADY_SAMPLES and np.mean(lengths == 1) > MAX_FLICKER_SHARE
    if levels.tolist() == [0, 1]:
        return runs if switches or (len(lengths) >= MIN_STEADY_SAMPLES and not flickers) else None
    return runs if switches and not flickers else None


def _beyond(values: Floats, starts: np.ndarray, allowed: float) -> np.ndarray:
    """Between each two rows, whether a new value takes a state's range beyond what is allowed."""
    is_cut = np.zeros(len(values) - 1, bool)
    low = high = values[0]
    for start in starts[1:]:
        low, high = min(low, values[start]), max(high, values[start])
        if high - low > allowed:
            is_cut[start - 1] = True
            low = high = values[start]
    return is_cut
