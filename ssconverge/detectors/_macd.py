"""Moving average convergence divergence."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from .. import _checks
from .._options import positive_below
from ._thresholded import Settings, Thresholded, filtered_variance
from ._types import Buffer


def _statistic(x: float, previous: float, n_seen: float, settings: Settings, memory: Buffer) -> float:
    fast_weight, slow_weight, variance_weight, min_variance, cap = settings
    fast, slow, variance = memory
    if not n_seen:
        fast = x
        slow = x
    fast += fast_weight * (x - fast)
    variance = filtered_variance(variance, x - previous, variance_weight, n_seen)
    memory[0] = fast
    memory[1] = slow + slow_weight * (x - slow)
    memory[2] = variance
    gap = abs(fast - slow)
    noise_std = math.sqrt(variance if variance > min_variance else min_variance)
    if gap > cap * noise_std:
        return cap
    return gap / noise_std if noise_std else 0.0


class MACD(Thresholded):
    """Moving average convergence divergence (MACD): the gap between a fast and a slow moving average.

    The statistic is that gap in standard deviations of the noise. It also passes through 0 at each turn
    of an oscillation, which it then takes for steady.

    Parameters
    ----------
    fast_weight, slow_weight, variance_weight : float
        The smoothing factors of the two means and of the noise's variance.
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
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section VII of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> MACD().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _validators: ClassVar = {
        **Thresholded._validators,
        "fast_weight": positive_below(1),
        "slow_weight": positive_below(1),
        "variance_weight": positive_below(1),
    }
    _next_statistic = _statistic

    def __init__(
        self,
        *,
        fast_weight: float = 0.2,
        slow_weight: float = 0.05,
        variance_weight: float = 0.05,
        lower: float = 0.085,
        upper: float = 0.95,
        interval: int | Literal["auto"] = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.fast_weight = fast_weight
        self.slow_weight = slow_weight
        self.variance_weight = variance_weight
        super().__init__(lower, upper, interval, noise_floor)

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        super()._check_combination(options)
        _checks.real("slow_weight", options["slow_weight"], below=options["fast_weight"])

    def _layout(self) -> tuple[Settings, int, float]:
        weights = self.fast_weight, self.slow_weight, self.variance_weight
        return (*weights, self.noise_floor**2, self._cap), 3, 2.5 / min(weights)
