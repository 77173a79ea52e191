"""Shewhart's X-bar and R chart over a moving window."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

from .. import _checks
from ._thresholded import COMMON_PARAMETERS, Thresholded

RING = 5  # where each group's mean and range start in the memory, after the group being filled
# That group has its first value, its lowest, its highest, and its sum above the first. The statistic follows.


def _measure(x: float, last: float, seen: float, settings: Any, memory: Any) -> float:
    size, n_groups, hartley, floor, cap = settings
    place = seen % size
    if not place:
        memory[0] = memory[1] = memory[2] = x
        memory[3] = 0.0
        return memory[4]
    if x < memory[1]:
        memory[1] = x
    elif x > memory[2]:
        memory[2] = x
    memory[3] += x - memory[0]
    if place == size - 1.0:
        slot = RING + 2 * int(seen // size % n_groups)
        memory[slot] = memory[0] + memory[3] / size
        memory[slot + 1] = memory[2] - memory[1]
        total = ranges = lowest = highest = 0.0
        for group in range(RING, len(memory), 2):
            mean = memory[group] - memory[slot]
            total += mean
            ranges += memory[group + 1]
            if mean < lowest:
                lowest = mean
            elif mean > highest:
                highest = mean
        deviation = max(highest - total / n_groups, total / n_groups - lowest)
        error = max(ranges / n_groups / hartley, floor) / math.sqrt(size)
        if deviation > cap * error:
            memory[4] = cap
        else:
            memory[4] = deviation / error if error else 0.0
    return memory[4]


@cache
def _hartley(size: int) -> float:
    """d2, the expected range of `size` standard normal values, by integration."""
    below = [math.erfc(-step / 20 / math.sqrt(2)) / 2 for step in range(-200, 201)]
    return sum(1 - share**size - (1 - share) ** size for share in below) / 20


class XBarR(Thresholded):
    __doc__ = f"""The largest distance of a group's mean from the window's mean, in standard errors.

    The noise comes from the ranges within the groups. The verdict changes only when a group is full.

    Parameters
    ----------
    group_size, n_groups : int
        The samples in a group (n), and the groups in the window (N).
    {COMMON_PARAMETERS}

    References
    ----------
    Rhinehart, Automated Steady and Transient State Identification in Noisy Processes, section VI.

    Examples
    --------
    >>> XBarR().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _options = ("group_size", "n_groups", *Thresholded._options)
    _measure = _measure

    def __init__(
        self,
        *,
        group_size: int = 5,
        n_groups: int = 10,
        lower: float = 1.4,
        upper: float = 4.05,
        interval: int | str = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.group_size = _checks.integer("group_size", group_size, minimum=2)
        self.n_groups = _checks.integer("n_groups", n_groups, minimum=2)
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[tuple[float, ...], int, float]:
        size = self.group_size
        n_groups = self.n_groups
        settings = float(size), float(n_groups), _hartley(size), self.noise_floor, self._cap
        return settings, RING + 2 * n_groups, size * n_groups
