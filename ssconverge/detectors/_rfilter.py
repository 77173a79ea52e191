"""The R statistic from three exponential filters."""

from __future__ import annotations

from typing import Any

from .. import _checks
from .._observation import read
from ._base import Detector, State


class RFilter(Detector):
    """Rhinehart's ratio of two variances: around the filtered mean, and between successive samples.

    Parameters
    ----------
    mean_weight, variance_weight : float
        The filter factors: lambda 1, and lambda 2 and 3.
    lower, upper : float
        STEADY at or below `lower`, TRANSIENT above `upper`; between them the verdict holds.
    """

    _options = ("mean_weight", "variance_weight", "lower", "upper")
    _fields = ("state", "statistic", "_memory")

    def __init__(
        self,
        *,
        mean_weight: float = 0.1,
        variance_weight: float = 0.1,
        lower: float = 0.9,
        upper: float = 2.5,
    ) -> None:
        self.mean_weight = _checks.real("mean_weight", mean_weight, below=1)
        self.variance_weight = _checks.real("variance_weight", variance_weight, below=1)
        self.upper = _checks.real("upper", upper)
        self.lower = _checks.real("lower", lower, below=self.upper)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._memory = [0.0] * 5

    def update(self, x: Any) -> State:
        x = float(read(x))
        if not abs(x) < 1e152:
            return self.state
        count, mean, last, spread, jitter = self._memory
        if count == 0:
            mean = last = x
        spread += self.variance_weight * ((x - mean) ** 2 - spread)
        jitter += self.variance_weight * ((x - last) ** 2 - jitter)
        mean += self.mean_weight * (x - mean)
        self._memory = [count + 1, mean, x, spread, jitter]
        if count >= 3.5 / min(self.mean_weight, self.variance_weight):
            moving = jitter > (1e-12 * x) ** 2
            self.statistic = min((2 - self.mean_weight) * spread / jitter, 5.0) if moving else 0.0
            if self.statistic <= self.lower:
                self.state = State.STEADY
            elif self.statistic > self.upper:
                self.state = State.TRANSIENT
        return self.state
