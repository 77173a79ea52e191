"""A whole run in bounded memory, as the means of up to 64 equal blocks of steps."""

from __future__ import annotations

import math
import sys
from statistics import median
from typing import Any, ClassVar

import numpy as np

from .._checks import Floats
from .._saving.codec import Part

BLOCKS = 64
LARGEST = sys.float_info.max
# The mean absolute second difference of white noise, in deviations: sqrt(6) * sqrt(2 / pi).
BEND = math.sqrt(12 / math.pi)


class Means(Part):
    """The block means of one quantity."""

    _fields: ClassVar = {"full": "full", "filling": "_filling"}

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

    def extend(self, values: Floats, count: int) -> None:
        """Take many values that follow the first `count` of a block, and do not fill it."""
        start = self._filling if count else float(values[0])
        self._filling = start + float((values - start).sum()) / (count + len(values))


class Blocks(Part):
    """Block means of a stream's level, its noise from step to step, and its measured scatter.

    When all blocks are full, neighbours merge. So a step costs the same however long the run, and a
    curve looks the same however often it is logged. Each level is first replaced by the median of the
    last three, which removes a single spike.
    """

    _fields: ClassVar = {
        "levels": "levels",
        "jitters": "jitters",
        "scatters": "scatters",
        "size": "size",
        "n_steps": "n_steps",
        "recent": "_recent",
        "bests": "_bests",
        "best": "_best",
        "top": "_top",
        "early": "_early",
        "records": "_records",
        "record": "_record",
        "whole": "_whole",
    }

    def __init__(self) -> None:
        self.levels = Means()
        self.jitters = Means()
        self.scatters = Means()
        self.size = 1
        self.n_steps = 0
        self._recent = [0.0, 0.0]
        self._bests: list[float] = []  # the best level after 1, 2, 4, 8... steps
        self._best = math.inf
        self._top = self._early = -math.inf  # what is kept of the run before a restart
        self._record = math.inf  # the best value itself, unfiltered,
        self._records: list[float] = []  # and what it was at the end of each block
        self._whole: list[Blocks] = []  # after a restart, the blocks of the whole run

    def _item(self, name: str) -> Any:
        return Blocks() if name == "whole" else 0.0

    @property
    def whole(self) -> Blocks:
        """The whole run, across any restarts."""
        return self._whole[0] if self._whole else self

    def add(self, level: float, scatter: float, value: float | None = None) -> bool:
        """Take a step, with the objective's `value` if that is not the level. True if it ends a block."""
        if self._whole:
            self._whole[0].add(level, scatter, value)
        if value is None:
            value = level
        if value < self._record:
            self._record = value
        older, old = self._recent if self.n_steps else (level, level)
        self._recent = [old, level]
        # Comparisons, not calls of min and max, since this runs at every step.
        jitter = abs((level - old) - (old - older)) / BEND
        if jitter > LARGEST:
            jitter = LARGEST
        low, high = (older, old) if older < old else (old, older)
        if level < low:
            level = low
        elif level > high:
            level = high
        size = self.size
        count = self.n_steps % size + 1
        self.levels.add(level, count, size)
        self.jitters.add(jitter, count, size)
        self.scatters.add(scatter, count, size)
        self.n_steps += 1
        if level < self._best:
            self._best = level
        if self.n_steps & (self.n_steps - 1) == 0:  # a power of 2
            self._bests.append(self._best)
        if count == size:
            self._records.append(self._record)
        if self.n_steps == BLOCKS * size:
            self.size = 2 * size
            self._records = self._records[1::2]
        return count == size

    @property
    def room(self) -> int:
        """How many more steps fit in without filling a block."""
        return min(blocks.size - blocks.n_steps % blocks.size - 1 for blocks in (self, *self._whole))

    def extend(self, levels: Floats) -> None:
        """As `add` on each level with no scatter, for no more of them than there is `room`."""
        if self._whole:
            self._whole[0].extend(levels)
        joined = np.r_[self._recent, levels]
        count = self.n_steps % self.size
        older = joined[:-2]
        old = joined[1:-1]
        filtered = np.clip(levels, np.minimum(older, old), np.maximum(older, old))
        self.levels.extend(filtered, count)
        self.jitters.extend(np.abs(np.diff(joined, 2)) / BEND, count)
        self.scatters.extend(np.zeros(len(levels)), count)
        self._record = min(self._record, float(levels.min()))
        self._best = min(self._best, float(filtered.min()))
        self._recent = joined[-2:].tolist()
        self.n_steps += len(levels)

    @property
    def top(self) -> float:
        """The highest level of the whole run."""
        return max([self._top, *self.levels.full])

    @property
    def early(self) -> float:
        """The best level in the first sqrt(n) steps, interpolated between powers of 2."""
        place = math.log2(math.isqrt(self.n_steps))
        low, high = self._bests[math.floor(place)], self._bests[math.ceil(place)]
        return max(self._early, low + (high - low) * (place % 1))

    @property
    def latest(self) -> float:
        """The last level, unfiltered."""
        return self._recent[1]

    @property
    def best_value(self) -> float:
        """The best value itself, unfiltered."""
        return self._record

    @property
    def records(self) -> list[float]:
        """The best value at the end of each block."""
        return self._records

    @property
    def noise(self) -> float:
        """The usual noise from step to step in the last half of the run."""
        return median(self.jitters.full[len(self.jitters.full) // 2 :])

    def level_at(self, share: float) -> float:
        """The level when this share of the steps had passed."""
        return self.levels.full[max(round(share * len(self.levels.full)) - 1, 0)]

    def record_at(self, share: float) -> float:
        """The best value when this share of the steps had passed."""
        return self._records[max(int(share * len(self._records)) - 1, 0)]

    def restarted(self) -> Blocks:
        """Empty blocks that keep how far the run has come, or a flat stretch would pass for a slow start."""
        fresh = Blocks()
        fresh._top = self.top
        fresh._whole = [self.whole] if self.whole.n_steps else []
        fresh._early = self.early if self._early == -math.inf and self.n_steps >= 4 else self._early
        return fresh
