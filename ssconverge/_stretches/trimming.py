"""Takes the remains of moves out of a stretch, by their distance from its level alone."""

from __future__ import annotations

import math

import numpy as np

from .._checks import Floats
from .landing import SHORTEST
from .moves import CLEAR, parts_between
from .noise import SPIKE, deviation, moving_percentile

STRAY = 4.5  # deviations from a stretch's level begin an excursion,
BACK = 2.0  # which lasts until the signal is within these
BRIEF = 100  # samples


def without_tails(values: Floats, start: int, stop: int, allowed: float) -> tuple[int, int]:
    """A part without the few values at its ends that still belong to a move, and would spoil its noise."""
    first = start
    last = stop
    if start > 0:
        first += _tail(values[start:stop], allowed)
    if stop < len(values):
        last -= _tail(values[start:stop][::-1], allowed)
    return (first, last) if last - first >= SHORTEST else (start, stop)


def _tail(part: Floats, allowed: float) -> int:
    opening = part[: 2 * SHORTEST]
    offsets = opening - np.median(opening)
    strays = np.flatnonzero(np.abs(offsets[: _end(part)]) > max(STRAY * deviation(offsets), allowed))
    return int(strays[-1]) + 1 if strays.size else 0


def _end(part: Floats) -> int:
    """How many values count as a part's end."""
    return min(2 * SPIKE, len(part) // 4)


def without_excursions(values: Floats, start: int, stop: int, allowed: float) -> list[tuple[int, int]]:
    """What is left of a span without the rows that lie far from its level, unless they are mere spikes.

    Such rows can pass for louder noise. Near an end of the span, even one belongs to the move beside it.
    """
    from scipy.ndimage import binary_dilation, binary_propagation

    offsets = values[start:stop] - np.median(values[start:stop])
    unit = deviation(offsets)
    by_chance = math.sqrt(2 * math.log(len(offsets)))  # the largest of so many normal draws
    far = max(STRAY * unit, (by_chance + 1) * unit, allowed)
    is_moving = np.abs(moving_percentile(offsets, 2 * SPIKE + 1, "mirror")) > far
    is_beside_move = binary_dilation(is_moving, iterations=2 * SPIKE)
    if start > 0:
        is_beside_move[: _end(offsets)] = True
    if stop < len(values):
        is_beside_move[::-1][: _end(offsets)] = True
    is_moving |= is_beside_move & (np.abs(offsets) > far)
    is_moving = binary_propagation(is_moving, mask=np.abs(offsets) > max(BACK * unit, allowed))
    is_moving[1:-1] &= is_moving[:-2] | is_moving[2:]  # a lone value is a spike
    return [(start + first, start + last) for first, last in parts_between(is_moving[1:] | is_moving[:-1])]


def without_upsets(values: Floats, spans: list[tuple[int, int]], allowed: float) -> list[tuple[int, int]]:
    """The spans but for the brief ones whose "noise" is many times that of their neighbours."""
    units = [deviation(values[start:stop] - np.median(values[start:stop])) for start, stop in spans]
    kept = []
    for place, (start, stop) in enumerate(spans):
        beside = max(units[max(place - 1, 0) : place] + units[place + 1 : place + 2], default=0.0)
        # A rig that is off has no noise, and says nothing of one that runs.
        is_upset = stop - start < BRIEF and beside > 0 and units[place] > max(CLEAR * beside, allowed)
        if not is_upset:
            kept.append((start, stop))
    return kept
