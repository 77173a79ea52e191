"""Where one signal is steady, given its pieces."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .landing import SHORTEST, lag, ringing
from .noise import RESOLUTION, Noise, cleaned, fit_noise, hold, swing, white_part
from .segments import Piece, segment

INDEPENDENT = 5  # a record worth fewer independent samples than this is wandering, not noisy
WANDER = 4.0  # deviations of a baseline's moving mean: a change within these is part of steady operation


def steady_rows(
    values: Floats, baseline: Floats | None, tolerance: float, n_signals: int
) -> NDArray[np.bool_]:
    """For finite values. Two steady levels always have a row between them that is not steady."""
    if np.ptp(values) == 0:
        return np.ones(len(values), bool)
    stride, centre, scale = hold(values), float(np.median(values)), float(np.ptp(values))
    signal = cleaned((values[::stride] - centre) / scale)
    known, slack = None, 0.0
    if baseline is not None and np.ptp(baseline) > 0 and len(baseline) >= SHORTEST * stride:
        calm = cleaned((baseline[::stride] - baseline.mean()) / scale)
        known = fit_noise(calm - calm.mean(), price=2.0)
        slack = WANDER * float(np.convolve(calm, np.full(10, 0.1), "valid").std())
    elif (white := white_part(signal)).variance < (1.2 * RESOLUTION * np.ptp(signal)) ** 2:
        known = white  # it has no noise but the dither, so its curves are not to be taken for noise
    pieces, noise = segment(signal, n_signals, known)
    steady = np.zeros(len(signal), bool)
    for start, stop in _spans(signal, pieces, noise, tolerance / scale, slack):
        steady[start + (start > 0 and steady[start - 1]) : stop] = True
    return np.repeat(steady, stride)[: len(values)]


def _spans(
    values: Floats, pieces: list[Piece], noise: Noise, tolerance: float, slack: float
) -> list[tuple[int, int]]:
    """Each steady piece, the longest first, takes in what lies within the tolerance of its level."""
    allowed, spans = max(tolerance, slack), []
    wandering = not slack and noise.memory * INDEPENDENT > len(values)
    shortest = min(max(SHORTEST, 0 if slack else 2 * noise.memory), len(values))
    free = set(range(len(pieces)))
    for seed in sorted(free, key=lambda i: (bool(pieces[i].slope), -pieces[i].size)):
        piece = pieces[seed]
        if seed not in free or abs(piece.end_level - piece.level) > allowed:
            continue
        level = (piece.level + piece.end_level) / 2
        near = {
            i for i in free if max(abs(pieces[i].level - level), abs(pieces[i].end_level - level)) <= allowed
        }
        low = high = seed
        while low - 1 in near:
            low -= 1
        while high + 1 in near:
            high += 1
        start, stop = pieces[low].start, pieces[high].stop
        within = np.ptp(values[start:stop]) <= 2 * tolerance and stop - start >= SHORTEST
        if (wandering or stop - start < shortest or _on_a_slope(pieces, low, high, noise)) and not within:
            continue
        beside = pieces[max(low - 1, 0) : low] + pieces[high + 1 : high + 2]
        if any(other.slope * piece.slope > 0 for other in beside):  # a slice of a longer move
            continue
        if swing(values[start:stop]) > allowed and swing(values[(start + stop) // 2 : stop]) > allowed:
            continue
        free -= set(range(low, high + 1))
        if low and (other := pieces[low - 1]).slope:
            inside = _inside(other, other.end_level, level, tolerance)
            start += -inside or lag(values[other.start : stop], other.size, noise, (1, 2))
        if high + 1 < len(pieces) and (other := pieces[high + 1]).slope:
            inside = _inside(other, other.level, level, tolerance)
            stop -= -inside or lag(values[start : other.stop][::-1], other.size, noise, (1,))
        if not allowed:
            begin, end = ringing(values[:stop], start)
            if begin >= shortest:
                spans.append((start, start + begin))
            start += end
        spans.append((start, stop))
    spans.sort()
    ends = [start for start, _ in spans[1:]] + [len(values)]
    return [(start, min(stop, end)) for (start, stop), end in zip(spans, ends)]


def _on_a_slope(pieces: list[Piece], low: int, high: int, noise: Noise) -> bool:
    """Whether the signal passes through this level so slowly that the noise could hide it."""
    if low == 0 or high + 1 == len(pieces):
        return False
    before, after = pieces[low - 1], pieces[high + 1]
    first, last = (before.level + before.end_level) / 2, (after.level + after.end_level) / 2
    if (pieces[low].level - first) * (last - pieces[high].end_level) <= 0:
        return False
    slope = 2 * (last - first) / (after.start + after.stop - before.start - before.stop)
    return slope**2 * (after.start - before.stop) ** 3 / 12 < 9 * noise.variance * noise.memory


def _inside(piece: Piece, near_end: float, level: float, tolerance: float) -> int:
    """How many samples of a sloped piece stay within the tolerance of the level beside it."""
    return int(np.clip((tolerance - abs(near_end - level)) / abs(piece.slope), 0, piece.size - 1))
