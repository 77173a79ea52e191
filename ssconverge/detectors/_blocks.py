"""A whole run in bounded memory, as the means of up to 64 equal blocks of steps."""

from __future__ import annotations

import math
import sys
from operator import mul

from .._state import Stateful
from ._base import BEND

BLOCKS = 64


class Means(Stateful):
    """The block means of one quantity."""

    _fields = ("full", "_filling")

    def __init__(self) -> None:
        self.full: list[float] = []
        self._filling = 0.0

    def add(self, value: float, count: int, size: int) -> None:
        """Take the `count`-th value of a block of `size`. Equal values give exactly that mean."""
        self._filling = value if count == 1 else self._filling + (value / count - self._filling / count)
        if count == size:
            self.full.append(self._filling)
            if len(self.full) == BLOCKS:
                self.full = [a / 2 + b / 2 for a, b in zip(self.full[::2], self.full[1::2])]


class Blocks(Stateful):
    """Block means of a stream's level, its noise from step to step, and its measured scatter.

    When all blocks are full, neighbours merge. So a step costs the same however long the run, and a
    curve looks the same however often it is logged. Each level is first replaced by the median of the
    last three, which removes a single spike.
    """

    _fields = ("levels", "jitters", "scatters", "size", "n_steps", "_recent", "_bests", "_best")

    def __init__(self) -> None:
        self.levels, self.jitters, self.scatters = Means(), Means(), Means()
        self.size = 1
        self.n_steps = 0
        self._recent = [0.0, 0.0]
        self._bests: list[float] = []  # the best level after 1, 2, 4, 8... steps
        self._best = math.inf

    def add(self, level: float, scatter: float) -> bool:
        """Take a step. True if it completes a block."""
        older, old = self._recent if self.n_steps else (level, level)
        self._recent = [old, level]
        jitter = min(abs((level - old) - (old - older)) / BEND, sys.float_info.max)
        level = max(min(older, old), min(max(older, old), level))
        size = self.size
        count = self.n_steps % size + 1
        self.levels.add(level, count, size)
        self.jitters.add(jitter, count, size)
        self.scatters.add(scatter, count, size)
        self.n_steps += 1
        self._best = min(self._best, level)
        if self.n_steps & (self.n_steps - 1) == 0:
            self._bests.append(self._best)
        if self.n_steps == BLOCKS * size:
            self.size *= 2
        return count == size

    def best_by(self, n_steps: int) -> float:
        """The best level in the first `n_steps` steps, interpolated between powers of 2."""
        place = math.log2(n_steps)
        low, high = self._bests[math.floor(place)], self._bests[math.ceil(place)]
        return low + (high - low) * (place % 1)


def line(levels: list[float]) -> tuple[float, float]:
    """How far a least-squares line falls across the levels, and the standard error of that."""
    n = len(levels)
    middle, mean = (n - 1) / 2, sum(levels) / n
    spread = n * (n * n - 1) / 12
    slope = (sum(map(mul, range(n), levels)) - middle * mean * n) / spread
    squares = math.dist(levels, [mean + slope * (i - middle) for i in range(n)]) ** 2
    return -slope * n, n * math.sqrt(squares / (n - 2) / spread)
