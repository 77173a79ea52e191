"""Prepares a signal for a model of its noise: thins what is held or smooth, and takes out spikes."""

from __future__ import annotations

import math
from functools import cache

import numpy as np

from ..._checks import Floats

MIN_STEADY_SAMPLES = 20  # fewer show nothing
RESOLUTION_SHARE = 1e-4  # of a signal's range: a signal with no noise is taken to have this much
MAX_SPIKE_SAMPLES = 5  # samples: an excursion no longer than this is an outlier, and a longer one is a change
MAX_ROUGH_GROWTH = (
    2.5  # times the curvature at half the spacing: it is 1 for white noise, and 1.4 for a random walk
)
MIN_THINNED_SAMPLES = 12  # samples
MEDIAN_SIZE_SIGMAS = 0.6745  # the median of the absolute value of normal noise
MAX_WINDOW_IN_OLD_SCIPY = 2000


def quantile(values: Floats, share: float) -> float:
    """As numpy's, whose own overhead would be a fifth of the time for a wide table."""
    ordered = np.sort(values)
    low, fraction = divmod(share * (len(ordered) - 1), 1)
    below = ordered[int(low)]
    above = ordered[min(int(low) + 1, len(ordered) - 1)]
    return float(below + fraction * (above - below))


def median(values: Floats) -> float:
    return quantile(values, 0.5)


def robust_std(residuals: Floats) -> float:
    """The standard deviation, from the upper quartile of the sizes. That is 1.15 for normal noise."""
    return quantile(np.abs(residuals), 0.75) / 1.15


def moving_percentile(values: Floats, size: int, mode: str, percentile: float = 50) -> Floats:
    """By default the moving median. `mode` says how scipy is to extend the ends."""
    import scipy
    from scipy.ndimage import percentile_filter

    if scipy.__version__.startswith("1.15."):  # whose quick way for one dimension can corrupt memory
        # Its other way takes memory as the window squared, so a wide window sees only some of the values.
        stride = math.ceil(size / MAX_WINDOW_IN_OLD_SCIPY)
        thinned = percentile_filter(values[None, ::stride], percentile, (1, size // stride), mode=mode)[0]
        return np.repeat(thinned, stride)[: len(values)]
    return np.asarray(percentile_filter(values, percentile, size, mode=mode))


def hold_length(values: Floats) -> int:
    """For how many rows a value is usually repeated, as when an analyser is slower than the log."""
    runs = np.diff(np.flatnonzero(np.diff(values)))
    return max(min(int(median(runs)), len(values) // 20), 1) if len(runs) >= 15 else 1


def spacing(values: Floats) -> int:
    """Every how many rows a value tells something new."""
    held = reading_spacing(values)
    return held * _smoothness(values[::held])


def reading_spacing(values: Floats) -> int:
    """Every how many rows the sensor was read."""
    return max(hold_length(values), _interpolation(values))


def second_differences(values: Floats, lag: int) -> Floats:
    return np.abs(values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])


def _interpolation(values: Floats) -> int:
    """How many rows lie between real readings, where a historian has joined those by straight lines."""
    curvatures = np.abs(np.diff(values, 2))
    if not curvatures.size:
        return 1
    gaps = np.diff(np.flatnonzero(curvatures > 0.1 * quantile(curvatures, 0.98)))
    if len(gaps) < 30 or np.mean(gaps == median(gaps)) < 0.7:
        return 1
    return int(median(gaps))


def _smoothness(values: Floats) -> int:
    """Every how many rows a smooth noise looks rough. It is 1 if the noise is rough already, or absent.

    Where a signal is smooth, twice the spacing gives four times the curvature.
    """

    @cache
    def curvature(lag: int) -> float:
        return median(second_differences(values, lag))

    stride = 1
    while len(values) >= MIN_THINNED_SAMPLES * stride:
        if curvature(2 * stride) <= MAX_ROUGH_GROWTH * curvature(stride) or not curvature(stride):
            return stride
        stride *= 2
    return 1


def despiked_and_dithered(values: Floats, least_dither: float = 0.0) -> Floats:
    """Without spikes, and with enough dither to hide the rounding and to give a smooth signal some noise."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    changes = np.abs(np.diff(values))
    moves = changes[changes > 0]
    smooth = moving_percentile(values, 2 * MAX_SPIKE_SAMPLES + 1, mode="nearest")
    floor = RESOLUTION_SHARE * np.ptp(smooth) or RESOLUTION_SHARE * np.ptp(values) or 1.0
    floor = max(floor, least_dither)
    if 3 <= len(moves) < 0.9 * len(changes):
        floor = max(floor, 0.4 * moves.min())
    local = maximum_filter1d(moving_percentile(np.r_[changes[0], changes], 101, mode="reflect"), 21)
    usual = np.maximum(local, max(median(changes), floor))
    clipped = np.where(np.abs(values - smooth) > 4.5 * usual, smooth, values)
    # The crest of a smooth wave is no spike: to clip it would make the signal rougher.
    curvatures = np.pad(np.diff(clipped, 2) ** 2 - np.diff(values, 2) ** 2, 1)
    values = np.where(uniform_filter1d(curvatures, 2 * MAX_SPIKE_SAMPLES + 3) < 0, clipped, values)
    return values + floor * np.random.default_rng(0).standard_normal(len(values))  # type: ignore[no-any-return]
