"""Where one signal is steady, given its pieces."""

from __future__ import annotations

from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from .cleaning import MIN_STEADY_SAMPLES, RESOLUTION_SHARE, despiked_and_dithered, median, spacing
from .discrete import states
from .moves import parts_between_moves
from .noise import NoiseModel, fit_noise, white_noise_model
from .onset import MIN_REST_ROWS, evidence_for_rest
from .oscillation import change_of_variance, without_oscillation
from .pelt import Piece
from .segmentation import segment
from .settling_time import MIN_HINGE_CHI2, rest_before_drift, ringing, settling_delay
from .trimming import is_driven, without_excursions, without_tails

MIN_INDEPENDENT_SAMPLES = 5  # a record worth fewer independent samples than this is wandering, not noisy
MIN_SLOPE_RATIO = 4.0  # a piece is a slice of a longer move, unless that goes on this many times as fast
MIN_REST_SHARE = 0.7  # of a sloped piece: a rest so long shows that only the end of a move made it slope
FLICKER_STEPS = 2.5  # steps of a sensor's rounding, which can hide most of its noise
BASELINE_WANDER_SIGMAS = (
    4.0  # standard deviations of a baseline's moving mean: a change within these is part of steady operation
)


Span = tuple[int, int]  # of rows: the start and the stop


class Setting(NamedTuple):
    """What the parts of one signal share."""

    baseline: Floats | None
    tolerance: float
    n_signals: int
    n_rows: int
    value_range: float


def steady_rows(
    values: Floats, baseline: Floats | None, tolerance: float, n_signals: int
) -> NDArray[np.bool_]:
    """For finite values. Two steady levels always have a row between them that is not steady."""
    allowed_jump = 2 * tolerance  # from one end of the tolerance to the other
    if baseline is not None:
        allowed_jump = max(allowed_jump, float(np.ptp(baseline)))
    spans = states(values, allowed_jump)
    if spans is None:
        setting = Setting(baseline, tolerance, n_signals, len(values), float(np.ptp(values)) or 1.0)
        spans = _analogue_spans(setting, values, allowed_jump)
    steady = np.zeros(len(values), bool)
    for start, stop in spans:
        if start > 0 and steady[start - 1]:
            start += 1
        steady[start:stop] = True
    return steady


def _analogue_spans(setting: Setting, values: Floats, allowed_jump: float) -> list[Span]:
    """Cut at the clear moves, judge each part between them, and take the excursions out of what is steady."""
    stride = spacing(values)
    scaled = (values[::stride] - median(values)) / setting.value_range
    changes = np.abs(np.diff(values))
    rounding = float(changes[changes > 0].min(initial=setting.value_range))
    negligible = max(allowed_jump, RESOLUTION_SHARE * setting.value_range, FLICKER_STEPS * rounding)
    parts = []
    spans = []
    for start, stop in parts_between_moves(
        scaled, allowed_jump / setting.value_range, setting.n_rows * setting.n_signals
    ):
        start, stop = without_tails(scaled, start, stop, negligible / setting.value_range)
        parts.append((start * stride, min(stop * stride, len(values))))
        spans += _trimmed_spans(setting, values, *parts[-1], negligible)
    openings = []
    for start, stop in parts:
        following = bisect_right(spans, start, key=lambda span: span[1])
        next_steady = spans[following][0] if following < len(spans) else stop
        openings += _quiet_opening(setting, values, start, min(stop, next_steady), negligible)
    return sorted(spans + openings)


def _trimmed_spans(setting: Setting, values: Floats, start: int, stop: int, negligible: float) -> list[Span]:
    spans = []
    for first, last in _part_spans(setting, values[start:stop]):
        spans += without_excursions(values, start + first, start + last, negligible)
    return [(first, last) for first, last in spans if not is_driven(values[first:last], negligible)]


def _quiet_opening(setting: Setting, values: Floats, start: int, stop: int, negligible: float) -> list[Span]:
    """Rows that were not found steady may begin quietly. If so, that opening is judged without the rest."""
    whole = values[start:stop]
    while size := change_of_variance(values[start:stop]):
        stop = start + size
        spans = _trimmed_spans(setting, values, start, stop, negligible)
        if spans and spans[0][0] == start:
            # No other column speaks for this rest, so it needs evidence of its own.
            return spans[:1] if evidence_for_rest(whole, spans[0][1] - start) > MIN_HINGE_CHI2 else []
    return []


def _part_spans(setting: Setting, values: Floats) -> list[Span]:
    """The steady spans of a part that has no clear move, and that has a noise of its own."""
    scale = float(np.ptp(values))
    if scale == 0:
        return [(0, len(values))]
    stride = spacing(values)
    scaled = (values[::stride] - median(values)) / scale
    signal = despiked_and_dithered(scaled)
    baseline = setting.baseline
    known = None
    baseline_wander = 0.0
    if baseline is not None and np.ptp(baseline) > 0 and len(baseline) >= MIN_STEADY_SAMPLES * stride:
        calm = despiked_and_dithered((baseline[::stride] - baseline.mean()) / scale)
        known = fit_noise(calm - calm.mean(), penalty=2.0)
        baseline_wander = BASELINE_WANDER_SIGMAS * float(np.convolve(calm, np.full(10, 0.1), "valid").std())
    elif white_noise_model(signal).variance < (1.2 * RESOLUTION_SHARE * np.ptp(signal)) ** 2:
        # It has no noise but the dither, so its curves are not to be taken for noise.
        signal = despiked_and_dithered(scaled, RESOLUTION_SHARE * setting.value_range / scale)
        known = white_noise_model(signal)
    straight, noise = segment(signal, setting.n_rows // stride, setting.n_signals, known)
    pieces = []
    for piece in straight:
        pieces += _with_rest(signal, piece, noise)
    # A "noise" that stays correlated for much of the record, or of this part, may have absorbed a step.
    wandering = not baseline_wander and noise.autocorrelation_time * MIN_INDEPENDENT_SAMPLES > min(
        setting.n_rows / stride, 2 * len(signal)
    )
    allowed_amplitude = max(setting.tolerance, baseline_wander * scale)
    spans = []
    for first, last in _spans(signal, pieces, noise, setting.tolerance / scale, baseline_wander, wandering):
        start = first * stride
        stop = min(last * stride, len(values))
        if start < stop:
            spans += without_oscillation(values, start, stop, allowed_amplitude)
    return spans


def _with_rest(values: Floats, piece: Piece, noise: NoiseModel) -> list[Piece]:
    """A sloped piece in two, if it is at rest but for one end. An opening rest may be short."""
    if not piece.slope or piece.size < 2 * MIN_STEADY_SAMPLES:
        return [piece]
    own = values[piece.start : piece.stop]
    least = int(MIN_REST_SHARE * piece.size)
    if piece.start == 0:
        least = min(least, MIN_REST_ROWS)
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
    values: Floats,
    pieces: list[Piece],
    noise: NoiseModel,
    tolerance: float,
    baseline_wander: float,
    wandering: bool,
) -> list[Span]:
    """Each steady piece, the longest first, takes in what lies within the tolerance of its level."""
    allowed = max(tolerance, baseline_wander)
    shortest = (
        MIN_STEADY_SAMPLES if baseline_wander else max(MIN_STEADY_SAMPLES, 2 * noise.autocorrelation_time)
    )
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
        is_tolerated = np.ptp(values[start:stop]) <= 2 * tolerance and stop - start >= MIN_STEADY_SAMPLES
        is_doubtful = wandering or stop - start < shortest
        if is_doubtful and not is_tolerated:
            continue
        beside = pieces[max(low - 1, 0) : low] + pieces[high + 1 : high + 2]
        if piece.slope and any(0 < other.slope / piece.slope < MIN_SLOPE_RATIO for other in beside):
            continue
        free -= set(range(low, high + 1))
        if low > 0 and pieces[low - 1].slope:
            start = _start_after_ramp(values[:stop], pieces[low - 1], level, noise, tolerance)
        if high + 1 < len(pieces) and pieces[high + 1].slope:
            stop = _stop_before_ramp(values, start, pieces[high + 1], level, noise, tolerance)
        if not allowed:
            start += ringing(values[:stop], start)
        spans.append((start, stop))
    spans.sort()
    ends = [start for start, _ in spans[1:]] + [len(values)]
    return [(start, min(stop, end)) for (start, stop), end in zip(spans, ends)]


def _stays_near(piece: Piece, level: float, allowed: float) -> bool:
    return max(abs(piece.level - level), abs(piece.end_level - level)) <= allowed


def _start_after_ramp(values: Floats, move: Piece, level: float, noise: NoiseModel, tolerance: float) -> int:
    """Where the level after a sloped piece begins. The values end with that level."""
    if inside := _inside(move, move.end_level, level, tolerance):
        return move.stop - inside
    return move.stop + settling_delay(values[move.start :], move.size, noise, powers=(1, 2))


def _stop_before_ramp(
    values: Floats, start: int, move: Piece, level: float, noise: NoiseModel, tolerance: float
) -> int:
    """Where the level that begins at `start` ends, before a sloped piece."""
    if inside := _inside(move, move.level, level, tolerance):
        return move.start + inside
    return move.start - settling_delay(values[start : move.stop][::-1], move.size, noise, powers=(1,))


def _inside(piece: Piece, near_end: float, level: float, tolerance: float) -> int:
    """How many samples of a sloped piece stay within the tolerance of the level beside it."""
    return int(np.clip((tolerance - abs(near_end - level)) / abs(piece.slope), 0, piece.size - 1))
