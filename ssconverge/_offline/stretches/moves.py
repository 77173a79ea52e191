"""Finds the moves that anyone would see, before any model of the noise is fitted that could absorb them."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from .cleaning import (
    MAX_SPIKE_SAMPLES,
    MEDIAN_SIZE_SIGMAS,
    MIN_STEADY_SAMPLES,
    despiked_and_dithered,
    median,
    moving_percentile,
)

LAGS = 1, 4, 16, 64  # samples
MARGIN_SIGMAS = 0.8  # by which a jump exceeds the largest change that chance gives in a record of its size
LONGEST_LAG_RATIO = 10.0  # to the median change. That lag blurs a step, so smaller ones are left to the fit.
LONG_LAG_FLOOR_SHARE = 0.7  # of the unfiltered signal's median change
SIDE_SAMPLES = 200  # give that median before and after a change,
SIDE_LAGS = 16  # or so many lags if that is more


def parts_between_moves(values: Floats, allowed: float, n_cells: int) -> list[tuple[int, int]]:
    """The start and stop of each part between clear moves. A change within `allowed` is none."""
    jump_ratio = (math.sqrt(2 * math.log(max(n_cells, 1000))) + MARGIN_SIGMAS) / MEDIAN_SIZE_SIGMAS
    signal = despiked_and_dithered(values)
    smooth = moving_percentile(signal, 2 * MAX_SPIKE_SAMPLES + 1, mode="mirror")
    # The moving median passes half of white noise, and all of a random walk. A walk shows in its changes
    # over two samples, whose variance is twice that of its changes over one.
    variance_ratio = (median(_changes(signal, 2)) / median(_changes(signal, 1))) ** 2
    passed_share = np.clip(variance_ratio / 2, 0.5, 1.0)
    is_cut = np.zeros(len(values) - 1, bool)  # between each sample and the next
    usual_at_shorter_lag = np.zeros(len(values))
    for lag in LAGS:
        if len(values) < MIN_STEADY_SAMPLES * lag:
            break
        if np.ptp(smooth) <= min(jump_ratio, LONGEST_LAG_RATIO) * usual_at_shorter_lag.min():
            break  # no change can be clear
        is_long = lag > MAX_SPIKE_SAMPLES
        changes = _changes(smooth, lag)
        # The filter leaves flat spots, so the signal's own changes set a floor.
        floor = _usual(_changes(signal, lag), lag) * (LONG_LAG_FLOOR_SHARE if is_long else passed_share)
        # A side may be mostly a rest with no noise, but no lag has less noise than a shorter one.
        usual = np.maximum.reduce(
            [_usual(changes, lag), floor, usual_at_shorter_lag[lag // 2 :][: len(changes)]]
        )
        usual_at_shorter_lag = np.pad(usual, (lag // 2, lag - lag // 2), "edge")
        cuts_before = np.r_[0, np.cumsum(is_cut)]
        is_new = cuts_before[lag:] == cuts_before[:-lag]
        ratio = LONGEST_LAG_RATIO if lag == LAGS[-1] else jump_ratio
        is_clear = changes > np.maximum(ratio * usual, allowed)
        is_cut[np.flatnonzero(is_new & is_clear) + lag // 2] = True
    return parts_between(is_cut)


def _changes(values: Floats, lag: int) -> Floats:
    return np.abs(values[lag:] - values[:-lag])


def _usual(changes: Floats, lag: int) -> Floats:
    """The median on the noisier side, since a rig that is off has no noise."""
    side = min(max(SIDE_SAMPLES, SIDE_LAGS * lag), len(changes))
    # A value that is held for a few rows changes in only some of them. 2.13 scales back to the median.
    percentile, factor = (85, 2.13) if lag == 1 else (50, 1.0)
    medians = np.pad(moving_percentile(changes, side, "mirror", percentile) / factor, side // 2, "edge")
    return np.maximum(medians[: len(changes)], medians[-len(changes) :])


def parts_between(is_cut: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The parts that are long enough to show anything."""
    edges = np.r_[0, np.flatnonzero(is_cut) + 1, len(is_cut) + 1]
    is_long = np.diff(edges) >= MIN_STEADY_SAMPLES
    return list(zip(edges[:-1][is_long].tolist(), edges[1:][is_long].tolist()))
