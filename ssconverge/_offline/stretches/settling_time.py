"""Places the end of a transient more finely than straight pieces can."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._checks import Floats
from .cleaning import MIN_STEADY_SAMPLES
from .noise import NoiseModel, fit_noise

MAX_FITTED_SAMPLES = 2000  # samples: how much of a transient is used to place its end
MIN_RINGING_CHI2 = 50.0  # the chi-square that a fading oscillation must earn
MIN_RINGING_CYCLES = 3
MIN_HINGE_CHI2 = 4.0  # the chi-square by which a rest and then a drift must beat one long drift


def rest_before_drift(values: Floats, noise: NoiseModel, least: int) -> int:
    """For how many samples, if `least` or more, a sloped piece is at rest before it begins to move."""
    order = len(noise.coefficients)
    time = np.arange(len(values), dtype=float)
    target = noise.whitened(values)[order:]

    def score(rest: int) -> float:
        shape = noise.whitened(np.maximum(time - rest, 0))[order:]
        shape -= shape.mean()
        return float((shape @ target) ** 2 / (shape @ shape) / noise.innovation)

    rests = np.geomspace(least, len(values) - 3, 60).astype(int)
    scores = np.array([score(rest) for rest in rests])
    if scores.max() <= score(0) + MIN_HINGE_CHI2:
        return 0
    return int(rests[scores > scores.max() - MIN_HINGE_CHI2 / 2][0])


def settling_delay(values: Floats, cut: int, noise: NoiseModel, powers: tuple[int, ...]) -> int:
    """How long after the cut a transient really ends, since a straight piece misses a gentle landing.

    It is the posterior mean over curves that join the level smoothly, or 0 where the signal jumps to it.
    """
    before = min(cut, MAX_FITTED_SAMPLES)
    after = min(len(values) - cut, 3 * before + 100)
    order = len(noise.coefficients)
    if before < order + 5 or after < MIN_STEADY_SAMPLES:
        return 0
    time = np.arange(-before, after, dtype=float)

    def centred(curve: Any) -> Floats:
        white = noise.whitened(curve)[order:]
        return white - white.mean()  # type: ignore[no-any-return]

    target = centred(values[cut - before : cut + after])
    ends = np.unique(np.linspace(-0.2 * before, min(before, 0.5 * after), 40).round())
    shapes = (centred(np.maximum(end - time, 0) ** power) for end in ends for power in powers)
    scores = np.array([(shape @ target) ** 2 / (shape @ shape) for shape in shapes]) / noise.innovation
    jump = np.column_stack([centred((time < 0) * 1.0), centred(np.minimum(time, 0))])
    if target @ jump @ np.linalg.lstsq(jump, target)[0] / noise.innovation > scores.max() + 15:
        return 0
    return round(np.average(np.repeat(ends, len(powers)), weights=np.exp((scores - scores.max()) / 2)))


def ringing(values: Floats, cut: int) -> int:
    """How long after the cut a fading oscillation ends. Such a one passes for correlated noise."""
    size = min(len(values) - cut, MAX_FITTED_SAMPLES)
    if size < 5 * MIN_STEADY_SAMPLES:
        return 0
    quiet = values[cut + size // 2 : cut + size]
    noise = fit_noise(quiet - quiet.mean())
    befores = {0, min(cut, size // 4), min(cut, size)}  # what comes before may be a ramp, and not fit
    return max(_wave(values[cut - before : cut + size] - quiet.mean(), before, noise) for before in befores)


def _wave(values: Floats, before: int, noise: NoiseModel) -> int:
    """Where the strongest wave ends, if one that fades along a straight line leaves only noise. Else 0."""
    order = len(noise.coefficients)
    target = noise.whitened(values)[order:]
    time = np.arange(order - before, len(values) - before)
    n_frequencies = 2 ** math.ceil(math.log2(8 * len(values)))
    power = np.abs(np.fft.rfft(target * np.linspace(1, 0, len(target)) ** 2, n_frequencies))
    slowest = MIN_RINGING_CYCLES * n_frequencies // len(values)
    demodulated = target * np.exp(-2j * np.pi * (slowest + power[slowest:].argmax()) / n_frequencies * time)
    # Summed twice, it is weighted by the distance to each end.
    matches = np.abs(np.cumsum(np.cumsum(demodulated))) ** 2
    norms = np.cumsum(np.arange(1.0, len(target) + 1) ** 2) / 2
    scores = (matches / norms / noise.innovation)[time <= 0.6 * (len(values) - before)]
    unexplained = target @ target / noise.innovation - scores.max()
    if scores.max() <= MIN_RINGING_CHI2 or unexplained >= 1.4 * len(target):
        return 0
    return max(int(time[scores.argmax()]), 0)
