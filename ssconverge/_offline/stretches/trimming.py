"""Takes the remains of moves out of a stretch, with no model of the noise."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Floats
from .cleaning import (
    MAX_SPIKE_SAMPLES,
    MIN_STEADY_SAMPLES,
    despiked_and_dithered,
    median,
    moving_percentile,
    quantile,
    reading_spacing,
    robust_std,
    second_differences,
)
from .moves import parts_between
from .noise import white_noise_model

EXCURSION_SIGMAS = 4.5  # standard deviations from a stretch's level begin an excursion,
RETURN_SIGMAS = 2.0  # which lasts until the signal is within these
BLOCK_SAMPLES = 200  # in which bursts are looked for
BURST_RATIO = 7.0  # times the median bend: normal noise passes half of that in one sample of 50
MAX_NOISE_RATIO = 10.0  # to a span's white noise


def without_tails(values: Floats, start: int, stop: int, allowed: float) -> tuple[int, int]:
    """A part without the few values at its ends that still belong to a move, and would spoil its noise."""
    first = start
    last = stop
    if start > 0:
        first += _tail(values[start:stop], allowed)
    if stop < len(values):
        last -= _tail(values[start:stop][::-1], allowed)
    return (first, last) if last - first >= MIN_STEADY_SAMPLES else (start, stop)


def _tail(part: Floats, allowed: float) -> int:
    opening = part[: 2 * MIN_STEADY_SAMPLES]
    offsets = opening - median(opening)
    strays = np.flatnonzero(
        np.abs(offsets[: _end(part)]) > max(EXCURSION_SIGMAS * robust_std(offsets), allowed)
    )
    return int(strays[-1]) + 1 if strays.size else 0


def _end(part: Floats) -> int:
    """How many values count as a part's end."""
    return min(2 * MAX_SPIKE_SAMPLES, len(part) // 4)


def without_excursions(values: Floats, start: int, stop: int, allowed: float) -> list[tuple[int, int]]:
    """What is left of a span without the rows that lie far from its level, unless they are mere spikes.

    Such rows can pass for louder noise. Near an end of the span, even one belongs to the move beside it.
    """
    from scipy.ndimage import binary_dilation, binary_propagation

    offsets = values[start:stop] - median(values[start:stop])
    unit = robust_std(offsets)
    by_chance = math.sqrt(2 * math.log(len(offsets)))  # the largest of so many normal draws
    far = max(EXCURSION_SIGMAS * unit, (by_chance + 1) * unit, allowed)
    is_moving = np.abs(moving_percentile(offsets, 2 * MAX_SPIKE_SAMPLES + 1, "mirror")) > far
    is_beside_move = binary_dilation(is_moving, iterations=2 * MAX_SPIKE_SAMPLES)
    if start > 0:
        is_beside_move[: _end(offsets)] = True
    if stop < len(values):
        is_beside_move[::-1][: _end(offsets)] = True
    is_moving |= is_beside_move & (np.abs(offsets) > far)
    is_moving = binary_propagation(is_moving, mask=np.abs(offsets) > max(RETURN_SIGMAS * unit, allowed))
    is_moving[1:-1] &= is_moving[:-2] | is_moving[2:]  # a lone value is a spike
    return [(start + first, start + last) for first, last in parts_between(is_moving[1:] | is_moving[:-1])]


def _is_near_its_white_noise(offsets: Floats) -> bool:
    return robust_std(offsets) ** 2 < MAX_NOISE_RATIO**2 * white_noise_model(offsets).variance


def is_driven(values: Floats, allowed: float) -> bool:
    """Whether a span is kept moving by far more than its white noise, as by a setpoint that never rests.

    Slow or smooth noise can be as large, but it bends evenly. A signal that is driven bends in bursts.
    """
    if np.ptp(values) <= allowed:
        return False
    scaled = (values[:: reading_spacing(values)] - median(values)) / np.ptp(values)
    if _is_near_its_white_noise(scaled):
        return False
    signal = despiked_and_dithered(scaled)
    if _is_near_its_white_noise(signal):  # which rounding had hidden
        return False
    for lag in (1, 4, 8):
        if len(signal) < 6 * lag:
            break
        curvatures = second_differences(signal, lag)
        blocks = np.array_split(curvatures, int(np.clip(len(curvatures) // BLOCK_SAMPLES, 1, 5)))
        n_bursty = sum(quantile(block, 0.98) > BURST_RATIO * median(block) for block in blocks)
        if n_bursty > len(blocks) / 2:
            return True
    return False
