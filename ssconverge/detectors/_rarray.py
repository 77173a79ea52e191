"""The R statistic from a moving window."""

from __future__ import annotations

from typing import Any

from .. import _checks
from ._thresholded import COMMON_PARAMETERS, Thresholded

RING = 5  # where the window starts in the memory, after the running sums


def _measure(x: float, last: float, seen: float, settings: Any, memory: Any) -> float:
    length, floor, cap = settings
    size = int(length)
    if not seen:
        for slot in range(size):
            memory[RING + slot] = x
    slot = int(seen) % size
    oldest = memory[RING + slot]
    memory[RING + slot] = x
    anchor = memory[0]
    new, old = x - anchor, oldest - anchor
    new_change = x - last
    old_change = memory[RING + (slot + 1) % size] - oldest
    total = memory[1] + (new - old)
    squares = memory[2] + (new * new - old * old)
    changes = memory[3] + (new_change * new_change - old_change * old_change)
    largest = memory[4] if memory[4] > squares else squares
    # Running sums drift, and cancel when a large value leaves. So they are summed afresh around the
    # newest sample once a window, and whenever they have become small beside what they held.
    if slot == 0 or changes < 1e-6 * largest:
        memory[0] = x
        total = squares = changes = before = 0.0
        for age in range(size):
            value = memory[RING + (slot - age) % size] - x
            total += value
            squares += value * value
            changes += (value - before) * (value - before)
            before = value
        largest = min(squares, 1e3 * changes)
    memory[1] = total
    memory[2] = squares
    memory[3] = changes
    memory[4] = largest
    jitter = changes / (length - 2.0)  # equation 14
    if jitter < floor:
        jitter = floor
    spread = 2.0 * (squares - total * (total / length)) / (length - 1.0)
    if spread > cap * jitter:
        return cap
    return spread / jitter if jitter else 0.0


class RArray(Thresholded):
    __doc__ = f"""A window's variance over half the mean squared difference of its successive samples.

    It is `RFilter` with a hard window: it forgets a change completely once the change has left.

    Parameters
    ----------
    window : int
        How many samples to look back over (N).
    {COMMON_PARAMETERS}

    References
    ----------
    Rhinehart, Automated Steady and Transient State Identification in Noisy Processes, section V.

    Examples
    --------
    >>> RArray().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _options = ("window", *Thresholded._options)
    _measure = _measure

    def __init__(
        self,
        *,
        window: int = 50,
        lower: float = 0.89,
        upper: float = 1.65,
        interval: int | str = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.window = _checks.integer("window", window, minimum=4)
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[tuple[float, ...], int, float]:
        return (float(self.window), 2 * self.noise_floor**2, self._cap), RING + self.window, self.window
