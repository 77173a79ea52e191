"""The gap between a fast and a slow filter."""

from __future__ import annotations

import math
from typing import Any

from .. import _checks
from ._thresholded import COMMON_PARAMETERS, Thresholded, filtered_variance


def _measure(x: float, last: float, seen: float, settings: Any, memory: Any) -> float:
    fast_weight, slow_weight, variance_weight, floor, cap = settings
    fast, slow = (memory[0], memory[1]) if seen else (x, x)
    memory[0] = fast = fast + fast_weight * (x - fast)
    memory[1] = slow + slow_weight * (x - slow)
    memory[2] = variance = filtered_variance(memory[2], x - last, variance_weight, seen)
    gap = abs(fast - slow)
    noise = math.sqrt(variance if variance > floor else floor)
    if gap > cap * noise:
        return cap
    return gap / noise if noise else 0.0


class MACD(Thresholded):
    __doc__ = f"""The gap between a fast and a slow moving average, in noise deviations.

    The gap also passes through 0 at each turn of an oscillation, which it then takes for steady.

    Parameters
    ----------
    fast_weight, slow_weight, variance_weight : float
        The filter factors of the two means and of the noise's variance.
    {COMMON_PARAMETERS}

    References
    ----------
    Rhinehart, Automated Steady and Transient State Identification in Noisy Processes, section VII.

    Examples
    --------
    >>> MACD().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _options = ("fast_weight", "slow_weight", "variance_weight", *Thresholded._options)
    _measure = _measure

    def __init__(
        self,
        *,
        fast_weight: float = 0.2,
        slow_weight: float = 0.05,
        variance_weight: float = 0.05,
        lower: float = 0.085,
        upper: float = 0.95,
        interval: int | str = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.fast_weight = _checks.real("fast_weight", fast_weight, below=1)
        self.slow_weight = _checks.real("slow_weight", slow_weight, below=self.fast_weight)
        self.variance_weight = _checks.real("variance_weight", variance_weight, below=1)
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[tuple[float, ...], int, float]:
        weights = self.fast_weight, self.slow_weight, self.variance_weight
        return (*weights, self.noise_floor**2, self._cap), 3, 2.5 / min(weights)
