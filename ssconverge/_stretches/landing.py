"""Places the end of a transient more finely than straight pieces can."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Floats
from .noise import Noise, fit_noise

SHORTEST = 20  # samples: fewer show nothing
REACH = 2000  # samples: how much of a transient is used to place its end
RINGING = 50.0  # the chi-square that a fading oscillation must earn


def lag(values: Floats, cut: int, noise: Noise, powers: tuple[int, ...]) -> int:
    """How long after the cut a transient really ends, since a straight piece misses a gentle landing.

    It is the posterior mean over curves that join the level smoothly, or 0 where the signal jumps to it.
    """
    before = min(cut, REACH)
    after = min(len(values) - cut, 3 * before + 100)
    order = len(noise.coefficients)
    if before < order + 5 or after < SHORTEST:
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
    """How long after the cut an oscillation goes on fading. Such a one passes for correlated noise."""
    size = min(len(values) - cut, REACH)
    if size < 5 * SHORTEST:
        return 0
    quiet = values[cut + size // 2 : cut + size]
    noise, found = fit_noise(quiet - quiet.mean()), 0
    order = len(noise.coefficients)
    for before in {0, min(cut, size // 4), min(cut, size)}:  # what comes before may be a ramp, and not fit
        time = np.arange(-before, size)
        target = noise.whitened(values[cut - before : cut + size] - quiet.mean())[order:]
        power = np.abs(np.fft.rfft(target * np.linspace(1, 0, len(target)) ** 2, 16 * len(time)))
        wave = np.exp(2j * np.pi * (48 + power[48:].argmax()) / (16 * len(time)) * time)  # 3 cycles or more
        ends, scores = np.linspace(-before / 2 + 10, 0.6 * size, 30), []
        for end in ends:
            shape = noise.whitened(np.maximum(end - time, 0) * wave)[order:]
            design = np.column_stack([shape.real, shape.imag])
            scores.append(target @ design @ np.linalg.lstsq(design, target)[0] / noise.innovation)
        best = max(scores)
        if best > RINGING and target @ target / noise.innovation - best < 1.4 * len(target):
            found = max(found, round(ends[np.argmax(scores)]))
    return found
