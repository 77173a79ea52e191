"""A whole run in bounded memory, as the means of up to 64 equal blocks of steps.

This is the method of batch means (Schmeiser, 1982, doi:10.1287/opre.30.3.556), with batches that double in
length as the run grows.
"""

from __future__ import annotations

import math
import sys
from typing import ClassVar

import numpy as np

from ..._checks import Floats
from ..._saving.codec import Part

MAX_BLOCKS = 64
MAX_FLOAT = sys.float_info.max
# The mean absolute second difference of white noise, in standard deviations: sqrt(6) * sqrt(2 / pi).
SECOND_DIFFERENCE_SIGMAS = math.sqrt(12 / math.pi)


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
            if len(self.full) == MAX_BLOCKS:
                self.full = [a / 2 + b / 2 for a, b in zip(self.full[::2], self.full[1::2])]

    def extend(self, values: Floats, count: int) -> None:
        """Take many values that follow the first `count` of a block, and do not fill it."""
        start = self._filling if count else float(values[0])
        self._filling = start + float((values - start).sum()) / (count + len(values))


class Blocks(Part):
    """Block means of a run's level, and of two estimates of its noise.

    When all blocks are full, neighbours merge. So a step costs the same however long the run, and a curve
    looks the same however often it is logged. Each level is first replaced by the median of the last three,
    which removes a single spike.
    """

    _fields: ClassVar = {
        "levels": "levels",
        "jitters": "step_noises",
        "scatters": "scatters",
        "size": "size",
        "n_steps": "n_steps",
        "recent": "_last_two",
        "bests": "_best_level_at_doublings",
        "best": "_best_level",
        "top": "_top_before_restart",
        "early": "_early_before_restart",
        "records": "best_values",
        "record": "best_value",
        "whole": "_whole",
    }

    def __init__(self) -> None:
        self.levels = Means()
        self.step_noises = Means()  # standard deviations, from the second differences of the levels
        self.scatters = Means()  # standard deviations, from repeated evaluations at one point
        self.size = 1  # the steps in a block
        self.n_steps = 0
        self.best_value = math.inf  # with no median filter
        self.best_values: list[float] = []  # what that was at the end of each block
        self._last_two = [0.0, 0.0]
        self._best_level = math.inf
        self._best_level_at_doublings: list[float] = []  # after 1, 2, 4, 8... steps
        self._top_before_restart = -math.inf
        self._early_before_restart = -math.inf
        self._whole: list[Blocks] = []  # after a restart, its one item is the blocks of the whole run

    def _item(self, name: str) -> object:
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
        if value < self.best_value:
            self.best_value = value
        older, old = self._last_two if self.n_steps else (level, level)
        self._last_two = [old, level]
        # Comparisons, not calls of min and max, since this runs at every step.
        step_noise = abs((level - old) - (old - older)) / SECOND_DIFFERENCE_SIGMAS
        if step_noise > MAX_FLOAT:
            step_noise = MAX_FLOAT
        low, high = (older, old) if older < old else (old, older)
        if level < low:
            level = low
        elif level > high:
            level = high
        size = self.size
        count = self.n_steps % size + 1
        self.levels.add(level, count, size)
        self.step_noises.add(step_noise, count, size)
        self.scatters.add(scatter, count, size)
        self.n_steps += 1
        if level < self._best_level:
            self._best_level = level
        if self.n_steps & (self.n_steps - 1) == 0:  # a power of 2
            self._best_level_at_doublings.append(self._best_level)
        if count == size:
            self.best_values.append(self.best_value)
        if self.n_steps == MAX_BLOCKS * size:
            self.size = 2 * size
            self.best_values = self.best_values[1::2]
        return count == size

    @property
    def room(self) -> int:
        """How many more steps fit in without filling a block."""
        return min(blocks.size - blocks.n_steps % blocks.size - 1 for blocks in (self, *self._whole))

    def extend(self, levels: Floats) -> None:
        """As `add` on each level with no scatter, for no more of them than there is `room`."""
        if self._whole:
            self._whole[0].extend(levels)
        joined = np.r_[self._last_two, levels]
        count = self.n_steps % self.size
        older = joined[:-2]
        old = joined[1:-1]
        filtered = np.clip(levels, np.minimum(older, old), np.maximum(older, old))
        self.levels.extend(filtered, count)
        self.step_noises.extend(np.abs(np.diff(joined, 2)) / SECOND_DIFFERENCE_SIGMAS, count)
        self.scatters.extend(np.zeros(len(levels)), count)
        self.best_value = min(self.best_value, float(levels.min()))
        self._best_level = min(self._best_level, float(filtered.min()))
        self._last_two = joined[-2:].tolist()
        self.n_steps += len(levels)

    @property
    def top(self) -> float:
        """The highest level of the whole run."""
        return max([self._top_before_restart, *self.levels.full])

    @property
    def span(self) -> float:
        """From the highest level to the lowest. It is infinite where that overflows."""
        return self.top - min(self.levels.full)

    @property
    def early(self) -> float:
        """The best level in the first sqrt(n) steps, interpolated between powers of 2.

        Progress is counted from here, since the first steps often fall by orders of magnitude.
        """
        place = math.log2(math.isqrt(self.n_steps))
        before = self._best_level_at_doublings[math.floor(place)]
        after = self._best_level_at_doublings[math.ceil(place)]
        return max(self._early_before_restart, before + (after - before) * (place % 1))

    @property
    def latest(self) -> float:
        """The last level, with no median filter."""
        return self._last_two[1]

    @property
    def previous(self) -> float:
        """The one before that."""
        return self._last_two[0]

    def level_at(self, share: float) -> float:
        """The level when this share of the steps had passed."""
        return self.levels.full[max(round(share * len(self.levels.full)) - 1, 0)]

    def best_value_at(self, share: float) -> float:
        """The best value when this share of the steps had passed."""
        return self.best_values[max(int(share * len(self.best_values)) - 1, 0)]

    def distance(self, best: float, ideal: float) -> float:
        """What is left to gain, but at least a rounding error: an exact run can near its ideal for ever."""
        return max(best - ideal, sys.float_info.epsilon * (self.early - best))

    def restarted(self) -> Blocks:
        """Empty blocks that keep how far the run has come, or a flat stretch would pass for a slow start."""
        fresh = Blocks()
        fresh._top_before_restart = self.top
        fresh._whole = [self.whole] if self.whole.n_steps else []
        fresh._early_before_restart = self._early_before_restart
        if self._early_before_restart == -math.inf and self.n_steps >= 4:
            fresh._early_before_restart = self.early
        return fresh
