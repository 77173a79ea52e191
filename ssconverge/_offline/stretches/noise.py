"""The autoregressive model of a signal's noise, and the standard error of a mean under it."""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass

import numpy as np

from ..._checks import Floats
from .cleaning import (
    MAX_SPIKE_SAMPLES,
    MEDIAN_SIZE_SIGMAS,
    hold_length,
    median,
    moving_percentile,
    quantile,
    robust_std,
)

MAX_ORDER = 8
MIN_VARIANCE = 1e-30  # of a signal whose range is about 1; the squares of less would overflow
LIKENESS = 0.05  # of two estimates of a noise, which then give the same pieces
N_BATCHES = 60  # for a standard error
CLIP_SIGMAS = 3.0  # standard deviations, for a robust fit


@dataclass(frozen=True)
class NoiseModel:
    coefficients: Floats
    innovation: float  # the variance of what the earlier samples do not predict
    variance: float

    @property
    def autocorrelation_time(self) -> float:
        """How many samples are worth one independent sample."""
        return self.innovation / (1 - float(self.coefficients.sum())) ** 2 / self.variance

    def is_like(self, other: NoiseModel) -> bool:
        """Whether the two would weigh a step and a lasting offset alike."""
        ours, theirs = ((n.innovation, n.variance * n.autocorrelation_time) for n in (self, other))
        return all(math.isclose(a, b, rel_tol=LIKENESS) for a, b in zip(ours, theirs))

    def whitened(self, values: Floats) -> Floats:
        """What the earlier samples do not predict. The first few lack those, and mean nothing."""
        return np.convolve(values, [1.0, *-self.coefficients])[: len(values)]


def fit_noise(residuals: Floats, penalty: float | None = None) -> NoiseModel:
    """Yule and Walker's estimate, which is always stationary. A coefficient costs `penalty`, or BIC's."""
    size = len(residuals)
    penalty = math.log(size) if penalty is None else penalty
    lags = range(min(MAX_ORDER, size // 10) + 1)
    covariances = [float(residuals[lag:] @ residuals[: size - lag]) / size for lag in lags]
    variance = max(covariances[0], MIN_VARIANCE)
    coefficients: list[float] = []
    innovation = variance
    best = size * math.log(innovation), coefficients, innovation
    for order in lags[1:]:  # Levinson and Durbin's recursion, on lists, which are quicker than short arrays
        predicted = sum(map(operator.mul, coefficients, covariances[order - 1 : 0 : -1]))
        partial = (covariances[order] - predicted) / innovation
        coefficients = [a - partial * b for a, b in zip(coefficients, coefficients[::-1])] + [partial]
        innovation *= max(1 - partial**2, 1e-12)
        best = min(best, (size * math.log(innovation) + penalty * order, coefficients, innovation))
    return NoiseModel(np.array(best[1]), best[2], variance)


def fit_robustly(residuals: Floats) -> NoiseModel:
    """With the largest residuals clipped, since what is left of a move would pass for correlation."""
    limit = CLIP_SIGMAS * robust_std(residuals)
    return fit_noise(np.clip(residuals, -limit, limit))


def detrended(values: Floats) -> Floats:
    """What a wide moving median leaves: the noise, whatever slow or lasting moves there are."""
    return values - moving_percentile(values, max(len(values) // 4, 3 * MAX_SPIKE_SAMPLES), "mirror")


def white_noise_model(values: Floats) -> NoiseModel:
    """The noise if it were white, from second differences, which ramps and steps hardly touch."""
    variance = (median(np.abs(np.diff(values, 2))) / MEDIAN_SIZE_SIGMAS) ** 2 / 6
    return NoiseModel(np.empty(0), variance, variance)


def local_noise_ratio(values: Floats) -> Floats:
    """The noise near each sample over the record's usual noise, or 1 where chance explains the difference."""
    from scipy.ndimage import maximum_filter1d

    if len(values) < 200:
        return np.ones(len(values))
    local = moving_percentile(np.pad(np.abs(np.diff(values, 2)), 1, "edge"), 101, mode="reflect")
    ratio = maximum_filter1d(local, 21) / (quantile(local, 0.3) or np.inf)
    return np.where(ratio > 1.7, ratio, 1.0)


def standard_error(values: Floats) -> float:
    """Of the mean, allowing for correlation. NaN for fewer than three samples."""
    if len(values) < 3:
        return math.nan
    values = values[:: hold_length(values)]
    error = _error_of_mean(values)
    size = len(values) // N_BATCHES
    if size < 4:
        return error
    # A slow wander hides under white noise, and shows in the means of batches.
    batched = _error_of_mean(values[: size * N_BATCHES].reshape(N_BATCHES, size).mean(axis=1))
    return batched if batched > 1.3 * error else error


def _error_of_mean(values: Floats) -> float:
    deviations = values - values.mean()
    scale = float(np.abs(deviations).max())
    if np.ptp(values) == 0:
        return 0.0
    noise = fit_noise(deviations / scale, penalty=3.0)
    share = min(noise.autocorrelation_time / len(values), 1.0)
    # With few independent samples both the variance and the correlation come out too low.
    return scale * math.sqrt(noise.variance * share * (1 + 5 * share))
