"""Where one signal is steady, given its pieces."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._checks import Floats
from .landing import SHORTEST, lag, rest_before_drift, ringing
from .moves import calm_parts
from .noise import RESOLUTION, Noise, cleaned, fit_noise, spacing, white_part
from .segments import Piece, segment
from .states import states
from .swings import without_swings
from .trimming import is_driven, without_excursions, without_tails, without_upsets

INDEPENDENT = 5  # a record worth fewer independent samples than this is wandering, not noisy
STEEPER = 4.0  # a piece is a slice of a longer move, unless that goes on this many times as fast
MOSTLY = 0.7  # of a sloped piece: a rest so long shows that only the end of a move made it slope
FLICKER = 2.5  # steps of a sensor's rounding, which can hide most of its noise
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
    allowed = 2 * tolerance
    if baseline is not None:
        allowed = max(allowed, float(np.ptp(baseline)))
    spans = states(values, allowed)
    if spans is None:
        setting = Setting(baseline, tolerance, n_signals, len(values), float(np.ptp(values)) or 1.0)
        spans = _analogue_spans(setting, values, allowed)
    steady = np.zeros(len(values), bool)
    for start, stop in spans:
        if start > 0 and steady[start - 1]:
            start += 1
        steady[start:stop] = True
    return steady


def _analogue_spans(setting: Setting, values: Floats, allowed: float) -> list[tuple[int, int]]:
    """Cut at the clear moves, judge each part between them, and take the excursions out of what is steady."""
    stride = spacing(values)
    scaled = (values[::stride] - np.median(values)) / setting.span
    changes = np.abs(np.diff(values))
    rounding = float(changes[changes > 0].min(initial=setting.span))
    unseen = max(allowed, RESOLUTION * setting.span, FLICKER * rounding)
    spans = []
    for start, stop in calm_parts(scaled, allowed / setting.span):
        start, stop = without_tails(scaled, start, stop, unseen / setting.span)
        offset = start * stride
        for first, last in _part_spans(setting, values[offset : stop * stride]):
            spans += without_excursions(values, offset + first, offset + last, unseen)
    spans = [(start, stop) for start, stop in spans if not is_driven(values[start:stop], unseen)]
    return without_upsets(values, spans, unseen)


def _part_spans(setting: Setting, values: Floats) -> list[tuple[int, int]]:
    """The steady spans of a part that has no clear move, and that has a noise of its own."""
    scale = float(np.ptp(values))
    if scale == 0:
        return [(0, len(values))]
    stride = spacing(values)
    scaled = (values[::stride] - np.median(values)) / scale
    signal = cleaned(scaled)
    baseline = setting.baseline
    known = None
    slack = 0.0
    if baseline is not None and np.ptp(baseline) > 0 and len(baseline) >= SHORTEST * stride:
        calm = cleaned((baseline[::stride] - baseline.mean()) / scale)
        known = fit_noise(calm - calm.mean(), price=2.0)
        slack = WANDER * float(np.convolve(calm, np.full(10, 0.1), "valid").std())
    elif white_part(signal).variance < (1.2 * RESOLUTION * np.ptp(signal)) ** 2:
        # It has no noise but the dither, so its curves are not to be taken for noise.
        signal = cleaned(scaled, RESOLUTION * setting.span / scale)
        known = white_part(signal)
    straight, noise = segment(signal, setting.n_rows // stride, setting.n_signals, known)
    pieces = []
    for piece in straight:
        pieces += _with_rest(signal, piece, noise, has_baseline=slack > 0)
    # A part needs half the evidence that a whole record does. With less, its noise may have absorbed a step.
    wandering = not slack and noise.memory * INDEPENDENT > min(setting.n_rows / stride, 2 * len(signal))
    allowed = max(setting.tolerance, slack * scale)
    spans = []
    for first, last in _spans(signal, pieces, noise, setting.tolerance / scale, slack, wandering):
        start = first * stride
        stop = min(last * stride, len(values))
        if start < stop:
            spans += without_swings(values, start, stop, allowed)
    return spans


def _with_rest(values: Floats, piece: Piece, noise: Noise, has_baseline: bool) -> list[Piece]:
    """A sloped piece in two, if it is at rest but for one end."""
    if not piece.slope or piece.size < 2 * SHORTEST:
        return [piece]
    own = values[piece.start : piece.stop]
    most = int(MOSTLY * piece.size)
    # Only a baseline's noise is sure enough to show a short rest before a long drift.
    least = SHORTEST if has_baseline and piece.start == 0 else most
    if rest := rest_before_drift(own, noise, least):
        cut = piece.start + rest
        return [_flat(values, piece.start, cut), _sloped(values, cut, piece.stop)]
    if rest := rest_before_drift(own[::-1], noise, piece.size // 2):
        cut = piece.stop - rest
        return [_sloped(values, piece.start, cut), _flat(values, cut, piece.stop)]
    return [piece]


def _flat(values: Floats, start: int, stop: int) -> Piece:
    return Piece(start, stop, float(values[start:stop].mean()), 0.0)


def _sloped(values: Floats, start: int, stop: int) -> Piece:
    slope, level = np.polyfit(np.arange(stop - start), values[start:stop], 1)
    return Piece(start, stop, float(level), float(slope))


def _spans(
    values: Floats, pieces: list[Piece], noise: Noise, tolerance: float, slack: float, wandering: bool
) -> list[tuple[int, int]]:
    """Each steady piece, the longest first, takes in what lies within the tolerance of its level."""
    allowed = max(tolerance, slack)
    shortest = SHORTEST if slack else max(SHORTEST, 2 * noise.memory)
    shortest = min(shortest, len(values))
    spans = []
    free = set(range(len(pieces)))
    for seed in sorted(free, key=lambda i: (bool(pieces[i].slope), -pieces[i].size)):
        piece = pieces[seed]
        if seed not in free or abs(piece.end_level - piece.level) > allowed:
            continue
        level = (piece.level + piece.end_level) / 2
        low = high = seed
        while low - 1 in free and _stays_near(pieces[low - 1], level, allowed):
            low -= 1
        while high + 1 in free and _stays_near(pieces[high + 1], level, allowed):
            high += 1
        start, stop = pieces[low].start, pieces[high].stop
        is_tolerated = np.ptp(values[start:stop]) <= 2 * tolerance and stop - start >= SHORTEST
        is_doubtful = wandering or stop - start < shortest or _on_a_slope(pieces, low, high, noise)
        if is_doubtful and not is_tolerated:
            continue
        beside = pieces[max(low - 1, 0) : low] + pieces[high + 1 : high + 2]
        if piece.slope and any(0 < other.slope / piece.slope < STEEPER for other in beside):
            continue
        free -= set(range(low, high + 1))
        if low > 0 and pieces[low - 1].slope:
            start = _landed(values[:stop], pieces[low - 1], level, noise, tolerance)
        if high + 1 < len(pieces) and pieces[high + 1].slope:
            stop = _left(values, start, pieces[high + 1], level, noise, tolerance)
        if not allowed:
            begin, end = ringing(values[:stop], start)
            if begin >= shortest:
                spans.append((start, start + begin))
            start += end
        spans.append((start, stop))
    spans.sort()
    ends = [start for start, _ in spans[1:]] + [len(values)]
    return [(start, min(stop, end)) for (start, stop), end in zip(spans, ends)]


def _stays_near(piece: Piece, level: float, allowed: float) -> bool:
    return max(abs(piece.level - level), abs(piece.end_level - level)) <= allowed


def _landed(values: Floats, move: Piece, level: float, noise: Noise, tolerance: float) -> int:
    """Where the level after a sloped piece begins. The values end with that level."""
    if inside := _inside(move, move.end_level, level, tolerance):
        return move.stop - inside
    return move.stop + lag(values[move.start :], move.size, noise, powers=(1, 2))


def _left(values: Floats, start: int, move: Piece, level: float, noise: Noise, tolerance: float) -> int:
    """Where the level that begins at `start` ends, before a sloped piece."""
    if inside := _inside(move, move.level, level, tolerance):
        return move.start + inside
    return move.start - lag(values[start : move.stop][::-1], move.size, noise, powers=(1,))


def _on_a_slope(pieces: list[Piece], low: int, high: int, noise: Noise) -> bool:
    """Whether the signal passes through this level so slowly that the noise could hide it."""
    if low == 0 or high + 1 == len(pieces):
        return False
    before, after = pieces[low - 1], pieces[high + 1]
    first = (before.level + before.end_level) / 2
    last = (after.level + after.end_level) / 2
    if (pieces[low].level - first) * (last - pieces[high].end_level) <= 0:
        return False
    slope = 2 * (last - first) / (after.start + after.stop - before.start - before.stop)
    return slope**2 * (after.start - before.stop) ** 3 / 12 < 9 * noise.variance * noise.memory


def _inside(piece: Piece, near_end: float, level: float, tolerance: float) -> int:
    """How many samples of a sloped piece stay within the tolerance of the level beside it."""
    return int(np.clip((tolerance - abs(near_end - level)) / abs(piece.slope), 0, piece.size - 1))
