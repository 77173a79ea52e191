"""The R statistic from three exponentially weighted moving averages."""

from __future__ import annotations

from typing import ClassVar, Literal

from .._options import positive_below
from ._thresholded import Settings, Thresholded
from ._types import Buffer


def _statistic(x: float, previous: float, n_seen: float, settings: Settings, memory: Buffer) -> float:
    mean_weight, variance_weight, variance_factor, min_mssd, cap = settings
    mean, twice_variance, mssd = memory  # mssd is the mean squared successive difference
    if n_seen == 0.0:
        mean = x
    residual = x - mean
    difference = x - previous
    memory[0] = mean + mean_weight * residual
    twice_variance += variance_weight * (variance_factor * residual * residual - twice_variance)
    mssd += variance_weight * (difference * difference - mssd)
    memory[2] = mssd
    if mssd < min_mssd:
        mssd = min_mssd
    if twice_variance > cap * mssd:  # or a large change would be remembered long after it ended
        twice_variance = cap * mssd
    memory[1] = twice_variance
    return twice_variance / mssd if mssd > 0.0 else 0.0


class RFilter(Thresholded):
    """Cao and Rhinehart's R statistic: a ratio of two exponentially weighted estimates of the variance.

    The first is taken around a moving average. The second is half the mean squared successive difference.
    On white noise the ratio is near 1. A trend raises only the first.

    Parameters
    ----------
    mean_weight, variance_weight : float
        The smoothing factors of the mean (lambda 1) and of the two variances (lambda 2 and 3).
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
    Cao and Rhinehart (1995). An efficient method for on-line identification of steady state. Journal of
    Process Control 5(6). doi:10.1016/0959-1524(95)00009-F

    Rhinehart (2013). Automated steady and transient state identification in noisy processes. American
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section II of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> import numpy as np
    >>> ramp_then_flat = np.minimum(np.arange(300), 100) + np.random.default_rng(0).normal(size=300)
    >>> 100 < RFilter().run(ramp_then_flat).first_steady < 200
    True
    """

    _validators: ClassVar = {
        **Thresholded._validators,
        "mean_weight": positive_below(1),
        "variance_weight": positive_below(1),
    }
    _next_statistic = _statistic

    def __init__(
        self,
        *,
        mean_weight: float = 0.1,
        variance_weight: float = 0.1,
        lower: float = 0.88,
        upper: float = 2.36,
        interval: int | Literal["auto"] = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.mean_weight = mean_weight
        self.variance_weight = variance_weight
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[Settings, int, float]:
        weights = self.mean_weight, self.variance_weight
        settings = *weights, 2 - self.mean_weight, 2 * self.noise_floor**2, self._cap
        return settings, 3, 3.5 / min(weights)
