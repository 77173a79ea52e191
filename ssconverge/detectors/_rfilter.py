"""The R statistic from three exponential filters."""

from __future__ import annotations

from typing import Any

from .. import _checks
from ._thresholded import COMMON_PARAMETERS, Thresholded


def _measure(x: float, last: float, seen: float, settings: Any, memory: Any) -> float:
    mean_weight, variance_weight, factor, floor, cap = settings
    mean, spread, jitter = memory
    if seen == 0.0:
        mean = x
    deviation, change = x - mean, x - last
    memory[0] = mean + mean_weight * deviation
    spread += variance_weight * (factor * deviation * deviation - spread)
    memory[2] = jitter = jitter + variance_weight * (change * change - jitter)
    if jitter < floor:
        jitter = floor
    if spread > cap * jitter:  # or a large change would be remembered long after it ended
        spread = cap * jitter
    memory[1] = spread
    return spread / jitter if jitter > 0.0 else 0.0


class RFilter(Thresholded):
    __doc__ = f"""Rhinehart's ratio of two variances: around a filtered mean, and between successive samples.

    On white noise the ratio is near 1. A trend raises only the first variance.

    Parameters
    ----------
    mean_weight, variance_weight : float
        The filter factors: lambda 1, and lambda 2 and 3.
    {COMMON_PARAMETERS}

    References
    ----------
    Rhinehart, Automated Steady and Transient State Identification in Noisy Processes, section II.

    Examples
    --------
    >>> import numpy as np
    >>> ramp_then_flat = np.minimum(np.arange(300), 100) + np.random.default_rng(0).normal(size=300)
    >>> 100 < RFilter().run(ramp_then_flat).first_steady < 200
    True
    """

    _options = ("mean_weight", "variance_weight", *Thresholded._options)
    _measure = _measure

    def __init__(
        self,
        *,
        mean_weight: float = 0.1,
        variance_weight: float = 0.1,
        lower: float = 0.88,
        upper: float = 2.36,
        interval: int | str = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.mean_weight = _checks.real("mean_weight", mean_weight, below=1)
        self.variance_weight = _checks.real("variance_weight", variance_weight, below=1)
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[tuple[float, ...], int, float]:
        weights = self.mean_weight, self.variance_weight
        return (*weights, 2 - self.mean_weight, 2 * self.noise_floor**2, self._cap), 3, 3.5 / min(weights)
