"""The R statistic from a moving window."""

from __future__ import annotations

from typing import ClassVar, Literal

from .._options import integer_from
from ._thresholded import Settings, Thresholded
from ._types import Buffer

# The memory starts with an origin, the sums of x - origin, of its square and of the squared successive
# differences, and the peak of the sum of squares. The window follows, as a ring buffer.
WINDOW_START = 5


def _statistic(x: float, previous: float, n_seen: float, settings: Settings, memory: Buffer) -> float:
    window, min_mssd, cap = settings
    size = int(window)
    if not n_seen:
        for slot in range(size):
            memory[WINDOW_START + slot] = x
    slot = int(n_seen) % size
    oldest = memory[WINDOW_START + slot]
    memory[WINDOW_START + slot] = x
    origin = memory[0]
    new = x - origin
    old = oldest - origin
    new_difference = x - previous
    old_difference = memory[WINDOW_START + (slot + 1) % size] - oldest
    total = memory[1] + (new - old)
    sum_squares = memory[2] + (new * new - old * old)
    squared_differences = memory[3] + (new_difference * new_difference - old_difference * old_difference)
    peak = memory[4] if memory[4] > sum_squares else sum_squares
    # Running sums gather rounding error, and cancel when a large value leaves. So they are summed afresh
    # around the newest sample once a window, and whenever they have become small beside what they held.
    if slot == 0 or squared_differences < 1e-6 * peak:
        memory[0] = x
        total = 0.0
        sum_squares = 0.0
        squared_differences = 0.0
        newer = 0.0
        for age in range(size):
            value = memory[WINDOW_START + (slot - age) % size] - x
            total += value
            sum_squares += value * value
            squared_differences += (value - newer) * (value - newer)
            newer = value
        peak = min(sum_squares, 1e3 * squared_differences)
    memory[1] = total
    memory[2] = sum_squares
    memory[3] = squared_differences
    memory[4] = peak
    mssd = squared_differences / (window - 2.0)  # the mean squared successive difference of equation 14
    if mssd < min_mssd:
        mssd = min_mssd
    twice_variance = 2.0 * (sum_squares - total * (total / window)) / (window - 1.0)
    if twice_variance > cap * mssd:
        return cap
    return twice_variance / mssd if mssd else 0.0


class RArray(Thresholded):
    """Von Neumann's ratio test on a moving window, which Rhinehart calls the array method.

    The statistic is the window's variance over half its mean squared successive difference, so a trend
    raises it. It is `RFilter` with a hard window: it forgets a change completely once the change has left.

    Parameters
    ----------
    window : int
        How many samples to look back over (N).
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
    von Neumann (1941). Distribution of the ratio of the mean square successive difference to the variance.
    Annals of Mathematical Statistics 12. doi:10.1214/aoms/1177731677

    Rhinehart (2013). Automated steady and transient state identification in noisy processes. American
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section V of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> RArray().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _validators: ClassVar = {
        **Thresholded._validators,
        "window": integer_from(4),
    }
    _next_statistic = _statistic

    def __init__(
        self,
        *,
        window: int = 50,
        lower: float = 0.89,
        upper: float = 1.65,
        interval: int | Literal["auto"] = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.window = window
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[Settings, int, float]:
        settings = float(self.window), 2 * self.noise_floor**2, self._cap
        return settings, WINDOW_START + self.window, self.window
