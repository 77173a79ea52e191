"""Regular oscillations, which a model of the noise would take for correlation."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Floats
from .noise import fit_noise

MIN_SAMPLES = 50  # samples that can show one
MIN_VARIANCE_RATIO = 4.0  # times the variance: where it changes so much, an oscillation may begin or end


def without_oscillation(values: Floats, start: int, stop: int, allowed: float) -> list[tuple[int, int]]:
    """What is left of a span without the parts of it that oscillate by more than is allowed."""
    part = values[start:stop]
    if _amplitude(part) > allowed and _amplitude(part[len(part) // 2 :]) > allowed:
        return []
    cut = change_of_variance(part)
    if cut is None:
        return [(start, stop)]
    before = without_oscillation(values, start, start + cut, allowed)
    after = without_oscillation(values, start + cut, stop, allowed)
    if before and after and before[-1][1] == after[0][0]:
        return [*before[:-1], (before[-1][0], after[0][1]), *after[1:]]
    return before + after


def change_of_variance(values: Floats) -> int | None:
    """The likeliest place for one, if it is large."""
    size = len(values)
    if size <= 2 * MIN_SAMPLES or np.ptp(values) == 0:
        return None
    scaled = (values - values[0]) / np.ptp(values)
    cuts = np.arange(MIN_SAMPLES, size - MIN_SAMPLES)
    before = _running_variance(scaled)[cuts - 1]
    after = _running_variance(scaled[::-1] - scaled[-1])[size - cuts - 1]
    best = np.argmin(cuts * np.log(before) + (size - cuts) * np.log(after))
    is_large = abs(np.log(before[best]) - np.log(after[best])) > np.log(MIN_VARIANCE_RATIO)
    return int(cuts[best]) if is_large else None


def _running_variance(values: Floats) -> Floats:
    counts = np.arange(1, len(values) + 1)
    return np.maximum(np.cumsum(values**2) / counts - (np.cumsum(values) / counts) ** 2, 1e-300)


def _amplitude(values: Floats) -> float:
    """The amplitude of a regular oscillation that makes up most of the variance, or 0 if there is none."""
    size = len(values)
    if size < MIN_SAMPLES or np.ptp(values) == 0:
        return 0.0
    scale = float(np.ptp(values))
    rest = (values - values.mean()) / scale
    n_frequencies = 2 ** math.ceil(math.log2(8 * size))
    slowest = 2 * n_frequencies // size  # two cycles in all
    fastest = n_frequencies // 8  # one in 8 samples
    power = np.abs(np.fft.rfft(rest, n_frequencies)[slowest:fastest])
    if power.max() ** 2 < size * (rest @ rest) / 8:  # a quarter of the variance
        return 0.0
    turn = 2 * np.pi * (slowest + power.argmax()) / n_frequencies
    design = np.column_stack([np.sin(turn * np.arange(size)), np.cos(turn * np.arange(size))])
    wave = design @ np.linalg.lstsq(design, rest)[0]
    noise = fit_noise(rest - wave)
    white = noise.whitened(wave)[len(noise.coefficients) :]
    clear = wave @ wave > 0.5 * rest @ rest and white @ white > 60 * noise.innovation
    return scale * float(np.abs(wave).max()) if clear else 0.0
