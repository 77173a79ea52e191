"""Shewhart's X-bar and R chart over a moving window."""

from __future__ import annotations

import math
from functools import cache
from typing import ClassVar, Literal

from .._options import integer_from
from ._thresholded import Settings, Thresholded
from ._types import Buffer

# The memory starts with the open group's first value, minimum, maximum and sum of x - first value, and the
# latest statistic. The mean and the range of each full group follow, as a ring buffer.
GROUPS_START = 5


def _statistic(x: float, previous: float, n_seen: float, settings: Settings, memory: Buffer) -> float:
    group_size, n_groups, d2, min_std, cap = settings
    position = n_seen % group_size
    if not position:
        memory[0] = x
        memory[1] = x
        memory[2] = x
        memory[3] = 0.0
        return memory[4]
    if x < memory[1]:
        memory[1] = x
    elif x > memory[2]:
        memory[2] = x
    memory[3] += x - memory[0]
    if position == group_size - 1.0:
        slot = GROUPS_START + 2 * int(n_seen // group_size % n_groups)
        memory[slot] = memory[0] + memory[3] / group_size
        memory[slot + 1] = memory[2] - memory[1]
        sum_means = 0.0
        sum_ranges = 0.0
        lowest = 0.0
        highest = 0.0
        for group in range(GROUPS_START, len(memory), 2):
            mean = memory[group] - memory[slot]
            sum_means += mean
            sum_ranges += memory[group + 1]
            if mean < lowest:
                lowest = mean
            elif mean > highest:
                highest = mean
        grand_mean = sum_means / n_groups
        distance = max(highest - grand_mean, grand_mean - lowest)
        standard_error = max(sum_ranges / n_groups / d2, min_std) / math.sqrt(group_size)
        if distance > cap * standard_error:
            memory[4] = cap
        else:
            memory[4] = distance / standard_error if standard_error else 0.0
    return memory[4]


@cache
def _hartley_d2(size: int) -> float:
    """Hartley's constant d2, the expected range of `size` standard normal values, by integration."""
    normal_cdf = [math.erfc(-step / 20 / math.sqrt(2)) / 2 for step in range(-200, 201)]
    return sum(1 - p**size - (1 - p) ** size for p in normal_cdf) / 20


class XBarR(Thresholded):
    """Shewhart's X-bar and R control chart, over a moving window of groups of samples.

    The statistic is the largest distance of a group's mean from the window's mean, in standard errors.
    The noise comes from the ranges within the groups. The verdict changes only when a group is full.

    Parameters
    ----------
    group_size, n_groups : int
        The samples in a group (n), and the groups in the window (N).
    lower, upper : float
        STEADY at or below `lower`, TRANSIENT above `upper`; between them the verdict holds. The
        defaults suit the default settings: for others, see `thresholds`.
    interval : int or "auto"
        Look at every `interval`-th sample only, against autocorrelation. See `sampling_interval`. "auto"
        estimates it once, from the first 200 samples or as many more as it takes, and is UNDECIDED until
        then.
    noise_floor : float
        The least standard deviation to assume for the noise, in the data's units. For a quantised
        signal, use the quantisation step.

    References
    ----------
    Rhinehart (2013). Automated steady and transient state identification in noisy processes. American
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section VI of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> XBarR().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _validators: ClassVar = {
        **Thresholded._validators,
        "group_size": integer_from(2),
        "n_groups": integer_from(2),
    }
    _next_statistic = _statistic

    def __init__(
        self,
        *,
        group_size: int = 5,
        n_groups: int = 10,
        lower: float = 1.4,
        upper: float = 4.05,
        interval: int | Literal["auto"] = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.group_size = group_size
        self.n_groups = n_groups
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[Settings, int, float]:
        size = self.group_size
        n_groups = self.n_groups
        settings = float(size), float(n_groups), _hartley_d2(size), self.noise_floor, self._cap
        return settings, GROUPS_START + 2 * n_groups, size * n_groups
