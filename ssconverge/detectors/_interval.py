"""How far apart samples must be for their noise to be independent."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks

LESSONS = tuple(200 * 2**doubling for doubling in range(8))  # the lengths at which a stream is looked at


def sampling_interval(steady_values: Any) -> int:
    """The shortest interval at which a steady stretch's samples are no longer correlated.

    That is the first lag from which the autocorrelation stays, for three lags, under 0.05 or within
    its own sampling error. Pass the result as a detector's `interval`.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=1000)
    >>> sampling_interval(noise), sampling_interval(np.repeat(noise, 5))
    (1, 5)
    """
    values = _checks.series("steady_values", steady_values)
    finite = np.isfinite(values)
    size = int(finite.sum())
    if size < 50:
        raise ValueError(f"steady_values must hold at least 50 finite samples, got {size}")
    width = np.ptp(values[finite])
    if width == 0:
        raise ValueError("steady_values must vary; for a flat-lined signal set the detector's noise_floor")
    deviations = np.where(finite, values - values[finite].mean(), 0.0) / width
    covariances = np.fft.irfft(np.abs(np.fft.rfft(deviations, 2 * len(values))) ** 2)
    correlations = covariances[1 : size // 10 + 3] / covariances[0]
    small = np.abs(correlations) < max(0.05, 2.5 / math.sqrt(size))
    settled = small[:-2] & small[1:-1] & small[2:]
    if not settled.any():
        raise ValueError(
            f"steady_values must lose their autocorrelation within {size // 10} lags; "
            "the stretch drifts, oscillates or is too short"
        )
    return int(settled.argmax()) + 1


def learnt_interval(samples: list[float]) -> int | None:
    """The interval for a stream's samples so far, less their trend, or None if it cannot be told yet."""
    if len(samples) not in LESSONS:
        return None
    for values in (np.array(samples), np.array(samples[len(samples) // 2 :])):  # the start may be a transient
        time = np.arange(len(values))
        if np.ptp(values) == 0:
            return 1
        try:
            found = sampling_interval(values - np.polyval(np.polyfit(time, values, 1), time))
        except ValueError:
            continue
        if 50 * found <= len(values):  # fewer samples understate a correlation
            return 3 * found - 2  # its tail is too faint to see, but would still mislead
    return None
