"""Four filtered points of a moving window."""

from __future__ import annotations

import math
from typing import Any

from .. import _checks
from ._thresholded import COMMON_PARAMETERS, Thresholded, filtered_variance

GOLDEN = (math.sqrt(5) - 1) / 2
RING = 2  # where the past filtered values start in the memory, after the present one and the variance


def _measure(x: float, last: float, seen: float, settings: Any, memory: Any) -> float:
    length, near, far, mean_weight, variance_weight, floor, cap = settings
    size, count = int(length), int(seen)
    if not seen:
        for slot in range(len(memory)):
            memory[slot] = x
        memory[1] = 0.0
    # A filter of lagged samples is the lagged filter, so one filter serves all four points.
    memory[0] = memory[RING + count % size] = a = memory[0] + mean_weight * (x - memory[0])
    b = memory[RING + (count - int(near)) % size]
    c = memory[RING + (count - int(far)) % size]
    d = memory[RING + (count + 1) % size]
    memory[1] = variance = filtered_variance(memory[1], x - last, variance_weight, seen)
    gap = max(a, b, c, d) - min(a, b, c, d)
    noise = math.sqrt(variance if variance > floor else floor)
    if gap > cap * noise:
        return cap
    return gap / noise if noise else 0.0


class FourPoint(Thresholded):
    __doc__ = f"""The range of the filtered signal at four lags, in noise deviations.

    The lags divide the window by the golden ratio, so no oscillation matches them all.

    Parameters
    ----------
    window : int
        How many samples to look back over (N).
    mean_weight, variance_weight : float
        The filter factors of the signal and of the noise's variance.
    {COMMON_PARAMETERS}

    References
    ----------
    Rhinehart, Automated Steady and Transient State Identification in Noisy Processes, section VIII.

    Examples
    --------
    >>> FourPoint().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _options = ("window", "mean_weight", "variance_weight", *Thresholded._options)
    _measure = _measure

    def __init__(
        self,
        *,
        window: int = 50,
        mean_weight: float = 0.1,
        variance_weight: float = 0.05,
        lower: float = 0.3,
        upper: float = 1.3,
        interval: int | str = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.window = _checks.integer("window", window, minimum=5)
        self.mean_weight = _checks.real("mean_weight", mean_weight, below=1)
        self.variance_weight = _checks.real("variance_weight", variance_weight, below=1)
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[tuple[float, ...], int, float]:
        lags = self.window, round((1 - GOLDEN) * self.window), round(GOLDEN * self.window)
        settings = *map(float, lags), self.mean_weight, self.variance_weight, self.noise_floor**2, self._cap
        return settings, RING + self.window, self.window + 1 / self.mean_weight
