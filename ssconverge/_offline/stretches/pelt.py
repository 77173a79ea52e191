"""The cheapest way to cut a signal into flat and sloped pieces, under a known autoregressive noise.

The search is PELT: Killick, Fearnhead and Eckley (2012), arXiv:1101.1438.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from ...detectors._compiled import compiled
from .noise import NoiseModel

Indexes = NDArray[np.int_]

GRID_SPACING = 15  # samples between the cuts that are tried; each chosen cut then moves to its best row
MIN_CANDIDATES, MAX_CANDIDATES = 150, 1500  # on one grid, whose search takes the square of their number
BLOCK_SIZE = 64  # candidates whose costs are worked out at once
PRUNING_PENALTIES = 3.0  # a candidate that lags by more is not tried again
SLOPE_PENALTY_SHARE = 0.5  # of a piece's penalty
UNPREDICTED_SAMPLE_COST = 2.5  # for each of a piece's first samples, which lack the earlier ones
ROUNDING_ERROR = 1e-14  # of a running sum, which hides the slope of a short piece far into a record
TOO_SHORT = 1e100  # the cost of a piece that has no other samples


class Piece(NamedTuple):
    start: int
    stop: int
    level: float  # at the start
    slope: float  # exactly 0 for a flat piece

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def end_level(self) -> float:
        return self.level + self.slope * (self.size - 1)


class Sums(NamedTuple):
    """All that `fit_piece` needs of a signal and its noise."""

    values: Floats
    first_weights: Floats  # of each value, where it is the first of a piece
    running: Floats  # the weighted sums of 1, t, t², y, ty and y², where y is the whitened signal
    order: int
    gain: float  # what whitening leaves of a constant: 1 minus the sum of the coefficients
    lead: float  # what it adds to the line t: the sum of each lag times its coefficient
    penalty: float


def running_sums(values: Floats, noise_ratio: Floats, noise: NoiseModel, penalty: float) -> Sums:
    order = len(noise.coefficients)
    t = np.arange(len(values), dtype=float)
    y = noise.whitened(values)
    weights = 1 / (noise.innovation * noise_ratio**2)
    running = np.zeros((6, len(values) + 1))
    for row, term in zip(running, (t**0, t, t * t, y, t * y, y * y)):
        np.cumsum(weights * term, out=row[1:])
    first_weights = weights * (noise.innovation / noise.variance if order else 0.0)
    gain = 1 - float(noise.coefficients.sum())
    lead = float(noise.coefficients @ np.arange(1, order + 1))
    return Sums(values, first_weights, running, order, gain, lead, penalty)


def fit_piece(sums: Sums, start: Any, stop: Any) -> tuple[Any, Any, Any]:
    """The cost, level and slope of one piece, or of arrays of them. It has no branch, so as to serve both.

    The cost is twice the negative log likelihood, plus the penalties. A piece's first sample is a draw from
    the noise about its level.
    """
    running = sums.running
    begin = np.minimum(start + sums.order, stop)
    w = running[0, stop] - running[0, begin]
    t = running[1, stop] - running[1, begin]
    tt = running[2, stop] - running[2, begin]
    y = running[3, stop] - running[3, begin]
    ty = running[4, stop] - running[4, begin]
    yy = running[5, stop] - running[5, begin]
    first = sums.values[start]
    first_weight = sums.first_weights[start]
    is_too_short = stop - start <= sums.order

    # Whitening maps the line `level + slope (t - start)` to `c level + (c t + d) slope`. The least-squares
    # fit of that to y has the normal equations a (level, slope) = b.
    c = sums.gain
    d = sums.lead - sums.gain * start
    a11 = c * c * w + first_weight + is_too_short
    a12 = c * (c * t + d * w)
    a22 = c * c * tt + 2 * c * d * t + d * d * w
    b1 = c * y + first_weight * first
    b2 = c * ty + d * y

    a22_left = a22 - a12 * a12 / a11
    may_slope = (stop - start > sums.order + 2) & (a22_left > ROUNDING_ERROR * c * c * running[2, stop])
    b2_left = may_slope * (b2 - a12 * b1 / a11)
    slope = b2_left / np.maximum(a22_left, 1e-100)
    saved_by_slope = np.maximum(slope * b2_left - SLOPE_PENALTY_SHARE * sums.penalty, 0.0)
    slope = slope * (saved_by_slope > 0)
    squares = yy + first_weight * first * first - b1 * b1 / a11 - saved_by_slope
    cost = squares + sums.penalty + UNPREDICTED_SAMPLE_COST * sums.order + TOO_SHORT * is_too_short
    return cost, (b1 - a12 * slope) / a11, slope


def cut(sums: Sums, start: int, stop: int, proposed: Sequence[int], compiles: bool) -> list[Piece]:
    """The cheapest pieces from start to stop, with cuts on a grid, at the largest jumps, or as proposed."""
    n_candidates = min(stop - start, max(MIN_CANDIDATES, min((stop - start) // GRID_SPACING, MAX_CANDIDATES)))
    grid = np.linspace(start, stop, n_candidates + 1).astype(int)
    n_jumps = len(grid) // 5
    jumps = start + 1 + np.argpartition(-np.abs(np.diff(sums.values[start:stop])), n_jumps)[:n_jumps]
    cuts = _pelt(sums, np.unique(np.concatenate([grid, jumps, np.array(proposed, int)])), compiles)
    for first in (1, 2):  # every other cut at once, while its neighbours stay
        places = np.arange(first, len(cuts) - 1, 2)
        if places.size:
            cuts[places] = _best_nearby(sums, cuts, places, grid[1] - grid[0])
    _, levels, slopes = fit_piece(sums, cuts[:-1], cuts[1:])
    starts, stops = cuts[:-1].tolist(), cuts[1:].tolist()
    return [Piece(*fields) for fields in zip(starts, stops, levels.tolist(), slopes.tolist())]


def _best_nearby(sums: Sums, cuts: Indexes, places: Indexes, reach: int) -> Indexes:
    """The cheapest row for each of the cuts at these places."""
    before = cuts[places - 1, None]
    after = cuts[places + 1, None]
    rows = np.clip(cuts[places, None] + np.arange(-reach, reach + 1), before + 1, after - 1)
    costs = fit_piece(sums, before, rows)[0] + fit_piece(sums, rows, after)[0]
    return np.asarray(rows[np.arange(len(places)), costs.argmin(axis=1)])


def _pelt(sums: Sums, candidates: Indexes, compiles: bool) -> Indexes:
    """Dynamic programming: the best way to each candidate extends the best way to an earlier one."""
    extend = (compiled(_extend_by_loops) if compiles else None) or _extend_by_arrays
    best = np.full(len(candidates), np.inf)
    best[0] = 0.0
    before = np.zeros(len(candidates), int)
    live = np.array([0])
    for low in range(1, len(candidates), BLOCK_SIZE):
        ends = np.arange(low, min(low + BLOCK_SIZE, len(candidates)))
        live = np.concatenate([live, ends[ends < len(candidates) - 1]])
        totals = extend(sums, candidates, live, ends, best, before)
        is_too_near = totals >= TOO_SHORT
        live = live[is_too_near | (totals <= best[ends[-1]] + PRUNING_PENALTIES * sums.penalty)]
    path = [len(candidates) - 1]
    while path[-1]:
        path.append(before[path[-1]])
    return candidates[path[::-1]]


def _extend_by_arrays(
    sums: Sums, candidates: Indexes, live: Indexes, ends: Indexes, best: Floats, before: Indexes
) -> Floats:
    """Fill in `best` and `before` for the ends. Returns the cost of each live way to the last of them."""
    costs = fit_piece(sums, candidates[None, live], candidates[ends, None])[0]
    for end, row, n_earlier in zip(ends, costs, np.searchsorted(live, ends)):
        totals: Floats = best[live] + row
        cheapest = totals[:n_earlier].argmin()
        before[end] = live[cheapest]
        best[end] = totals[cheapest]
    return totals


def _extend_by_loops(
    sums: Sums, candidates: Indexes, live: Indexes, ends: Indexes, best: Floats, before: Indexes
) -> Floats:
    """The same, for numba."""
    totals = np.full(len(live), np.inf)
    for end in ends:
        for place, start in enumerate(live):
            if start >= end:
                break
            totals[place] = best[start] + fit_piece(sums, candidates[start], candidates[end])[0]
            if totals[place] < best[end]:
                best[end] = totals[place]
                before[end] = start
    return totals
