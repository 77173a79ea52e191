"""Cuts one signal into flat and sloped pieces, by penalised likelihood under correlated noise."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from .noise import Noise, fit_noise, loudness, white_part

ROUNDS = 8  # the most turns between cutting the signal and learning the noise from what is left
PLACES = (150, 1500)  # the fewest and most cuts tried on a grid; each chosen cut then moves to its best row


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


class Costs:
    """Twice the negative log likelihood of any piece, with its price, from running sums."""

    def __init__(self, values: Floats, loud: Floats, noise: Noise, price: float) -> None:
        self.values, self.order, self.price = values, len(noise.coefficients), price
        self.first = 1 / (noise.variance * loud**2) if self.order else np.zeros(len(values))
        self.gain = 1 - float(noise.coefficients.sum())
        self.lead = float(noise.coefficients @ np.arange(1, self.order + 1))
        y, t, w = (
            noise.whitened(values),
            np.arange(len(values), dtype=float),
            1 / (noise.innovation * loud**2),
        )
        self.surprise = w * y * y
        self.sums = np.zeros((6, len(values) + 1))
        for row, term in zip(self.sums, (t**0, t, t * t, y, t * y, y * y)):
            np.cumsum(w * term, out=row[1:])

    def fit(self, start: Any, stop: Any) -> tuple[Any, Any, Any]:
        """The cost, level and slope. A piece's first sample is a draw from the noise about its level."""
        start, stop = np.broadcast_arrays(start, stop)
        w, t, tt, y, ty, yy = self.sums[:, stop] - self.sums[:, np.minimum(start + self.order, stop)]
        c, d = self.gain, self.lead - self.gain * start  # whitened, a line is c level + (c t + d) slope
        x, first = self.values[start], self.first[start]
        a11, a12, a22 = c * c * w + first, c * (c * t + d * w), c * c * tt + 2 * c * d * t + d * d * w
        b1, b2 = c * y + first * x, c * ty + d * y
        with np.errstate(all="ignore"):
            spread, along = a22 - a12 * a12 / a11, b2 - a12 * b1 / a11
            earned = along * along / spread - 0.5 * self.price
            sloped = (earned > 0) & (stop - start > self.order + 2)
            slope = np.where(sloped, along / spread, 0.0)
            cost = yy + first * x * x - b1 * b1 / a11 - np.where(sloped, earned, 0.0)
            cost = np.where(stop - start > self.order, cost + self.price + 2.5 * self.order, np.inf)
            return cost, (b1 - a12 * slope) / a11, slope


def _cut(costs: Costs, known: list[int]) -> list[Piece]:
    size = len(costs.values)
    grid = np.linspace(0, size, min(size, int(np.clip(size // 15, *PLACES))) + 1).astype(int)
    jumps = np.argsort(-np.abs(np.diff(costs.values)))[: len(grid) // 5] + 1
    places = np.unique(np.r_[grid, jumps, known].astype(int))
    best, before = np.zeros(len(places)), np.zeros(len(places), int)
    for low in range(1, len(places), 64):
        block = costs.fit(places[None, : min(low + 64, len(places) - 1)], places[low : low + 64, None])[0]
        for end, row in enumerate(block, low):
            totals = best[:end] + row[:end]
            before[end] = totals.argmin()
            best[end] = totals[before[end]]
    ends = [len(places) - 1]
    while ends[-1]:
        ends.append(before[ends[-1]])
    cuts = places[ends[::-1]].tolist()
    for i in range(1, len(cuts) - 1):
        near = np.arange(max(cuts[i - 1] + 1, cuts[i] - grid[1]), min(cuts[i + 1], cuts[i] + grid[1] + 1))
        cuts[i] = int(near[np.argmin(costs.fit(cuts[i - 1], near)[0] + costs.fit(near, cuts[i + 1])[0])])
    _, levels, slopes = costs.fit(np.array(cuts[:-1]), np.array(cuts[1:]))
    return [Piece(*span, *line) for span, line in zip(pairwise(cuts), zip(levels.tolist(), slopes.tolist()))]


def _residuals(values: Floats, pieces: list[Piece]) -> Floats:
    return values - np.concatenate([piece.level + piece.slope * np.arange(piece.size) for piece in pieces])


def segment(values: Floats, n_rows: int, n_signals: int, known: Noise | None) -> tuple[list[Piece], Noise]:
    """The pieces and the noise, each learnt from the other.

    That can settle on a wrong pair: too many pieces in white noise, or too few in a very slow noise. So it is
    started from both ends, and the likelier result is kept.
    """
    size, loud = len(values), loudness(values)
    price = 4 * math.log(max(n_rows, 100)) + 3 * math.log(
        n_signals
    )  # for all the chances of the whole record
    if known is not None:
        return _cut(Costs(values, loud, known, price), []), known

    def settled(noise: Noise) -> tuple[float, list[Piece], Noise]:
        pieces: list[Piece] = []
        for _ in range(ROUNDS):
            last, pieces = pieces, _cut(Costs(values, loud, noise, price), [p.start for p in pieces])
            noise = fit_noise(_residuals(values, pieces) / loud)
            if [p.start for p in last] == [p.start for p in pieces]:
                break
        paid = price * sum(1.5 if p.slope else 1.0 for p in pieces)
        # A long flat piece shows what the noise is, and so speaks for the pieces beside it.
        if any(not p.slope and p.size > max(100, size / 4) for p in pieces):
            paid *= 0.4
        return (
            size * math.log(noise.innovation) + math.log(size) * len(noise.coefficients) + paid,
            pieces,
            noise,
        )

    starts = fit_noise((values - values.mean()) / loud), white_part(values)
    return min(map(settled, starts), key=lambda found: found[0])[1:]
