"""Where one signal is steady, given its pieces."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .landing import SHORTEST, lag, rest_before_drift, ringing
from .moves import calm_parts, states, trimmed
from .noise import RESOLUTION, Noise, cleaned, fit_noise, spacing, swing, white_part
from .segments import Piece, segment

INDEPENDENT = 5  # a record worth fewer independent samples than this is wandering, not noisy
STEEPER = 4.0  # a piece is a slice of a longer move, unless that goes on this many times as fast
SETTLING = 100  # samples: where a move's tail makes a whole part slope, a last half so long is judged alone
WANDER = 4.0  # deviations of a baseline's moving mean: a change within these is part of steady operation


class Setting(NamedTuple):
    """What the parts of one signal share."""

    baseline: Floats | None
    tolerance: float
    n_signals: int
    n_rows: int
    span: float  # from the lowest value to the highest


def steady_rows(
    values: Floats, baseline: Floats | None, tolerance: float, n_signals: int
) -> NDArray[np.bool_]:
    """For finite values. Two steady levels always have a row between them that is not steady."""
    stride, allowed = spacing(values), 2 * tolerance
    if baseline is not None:
        allowed = max(allowed, float(np.ptp(baseline)))
    centre, scale = float(np.median(values)), float(np.ptp(values)) or 1.0
    find = partial(_part_spans, Setting(baseline, tolerance, n_signals, len(values), scale))
    if not (spans := states(values, allowed)):
        unseen = max(allowed, RESOLUTION * scale)
        for start, stop in calm_parts((values[::stride] - centre) / scale, allowed / scale):
            part = values[start * stride : stop * stride]
            found = find(part)
            if start and not found and (half := len(part) // 2) >= SETTLING:
                found = [(half + first, half + last) for first, last in find(part[half:])]
            for first, last in found:
                spans.append(trimmed(values, start * stride + first, start * stride + last, unseen))
    steady = np.zeros(len(values), bool)
    for start, stop in spans:
        is_joined = start > 0 and steady[start - 1]
        steady[start + is_joined : stop] = True
    return steady


def _part_spans(setting: Setting, values: Floats) -> list[tuple[int, int]]:
    """The steady spans of a part that has no clear move, and that has a noise of its own."""
    if np.ptp(values) == 0:
        return [(0, len(values))]
    stride, centre, scale = spacing(values), float(np.median(values)), float(np.ptp(values))
    signal = cleaned((values[::stride] - centre) / scale)
    baseline, tolerance, known, slack = setting.baseline, setting.tolerance, None, 0.0
    if baseline is not None and np.ptp(baseline) > 0 and len(baseline) >= SHORTEST * stride:
        calm = cleaned((baseline[::stride] - baseline.mean()) / scale)
        known = fit_noise(calm - calm.mean(), price=2.0)
        slack = WANDER * float(np.convolve(calm, np.full(10, 0.1), "valid").std())
    elif white_part(signal).variance < (1.2 * RESOLUTION * np.ptp(signal)) ** 2:
        # It has no noise but the dither, so its curves are not to be taken for noise.
        signal = cleaned((values[::stride] - centre) / scale, RESOLUTION * setting.span / scale)
        known = white_part(signal)
    pieces, noise = segment(signal, setting.n_rows // stride, setting.n_signals, known)
    if slack and pieces[0].slope and pieces[0].size > SETTLING:
        pieces[:1] = _with_rest(signal, pieces[0], noise)
    # A part needs half the evidence that a whole record does. With less, its noise may have absorbed a step.
    wandering = not slack and noise.memory * INDEPENDENT > min(setting.n_rows / stride, 2 * len(signal))
    spans = _spans(signal, pieces, noise, tolerance / scale, slack, wandering)
    spans = [(start * stride, min(stop * stride, len(values))) for start, stop in spans]
    allowed = max(tolerance, slack * scale)
    return [
        (start, stop) for start, stop in spans if start < stop and not _swings(values[start:stop], allowed)
    ]


def _with_rest(values: Floats, first: Piece, noise: Noise) -> list[Piece]:
    """An opening drift, and any rest before it. Only a baseline's noise is sure enough to show one."""
    rest = rest_before_drift(values[: first.stop], noise)
    if not rest:
        return [first]
    level = float(values[:rest].mean())
    return [
        Piece(0, rest, level, 0.0),
        Piece(rest, first.stop, level, (first.end_level - level) / (first.stop - rest)),
    ]


def _swings(values: Floats, allowed: float) -> bool:
    return swing(values) > allowed and swing(values[len(values) // 2 :]) > allowed


def _spans(
    values: Floats, pieces: list[Piece], noise: Noise, tolerance: float, slack: float, wandering: bool
) -> list[tuple[int, int]]:
    """Each steady piece, the longest first, takes in what lies within the tolerance of its level."""
    allowed, spans = max(tolerance, slack), []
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
        if piece.slope and any(0 < other.slope / piece.slope < STEEPER for other in beside):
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
