"""Four filtered points of a moving window."""

from __future__ import annotations

import math
from typing import ClassVar, Literal

from .._options import integer_from, positive_below
from ._thresholded import Settings, Thresholded, filtered_variance
from ._types import Buffer

GOLDEN_SECTION = (math.sqrt(5) - 1) / 2
# The memory starts with the moving average and the noise's variance. Past averages follow, as a ring buffer.
WINDOW_START = 2


def _statistic(x: float, previous: float, n_seen: float, settings: Settings, memory: Buffer) -> float:
    window, short_lag, long_lag, mean_weight, variance_weight, min_variance, cap = settings
    size = int(window)
    now = int(n_seen)
    if not n_seen:
        for slot in range(len(memory)):
            memory[slot] = x
        memory[1] = 0.0
    # A filter of lagged samples is the lagged filter, so one filter serves all four points.
    newest = memory[0] + mean_weight * (x - memory[0])
    memory[0] = newest
    memory[WINDOW_START + now % size] = newest
    newer = memory[WINDOW_START + (now - int(short_lag)) % size]
    older = memory[WINDOW_START + (now - int(long_lag)) % size]
    oldest = memory[WINDOW_START + (now + 1) % size]
    variance = filtered_variance(memory[1], x - previous, variance_weight, n_seen)
    memory[1] = variance
    gap = max(newest, newer, older, oldest) - min(newest, newer, older, oldest)
    noise_std = math.sqrt(variance if variance > min_variance else min_variance)
    if gap > cap * noise_std:
        return cap
    return gap / noise_std if noise_std else 0.0


class FourPoint(Thresholded):
    """Rhinehart's four-point method: the range of a moving average at four lags.

    The statistic is that range in standard deviations of the noise. The lags divide the window by the
    golden ratio, so no oscillation matches them all.

    Parameters
    ----------
    window : int
        How many samples to look back over (N).
    mean_weight, variance_weight : float
        The smoothing factors of the signal and of the noise's variance.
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
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section VIII of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> FourPoint().run(range(100)).states[-1]
    <State.TRANSIENT: 'transient'>
    """

    _validators: ClassVar = {
        **Thresholded._validators,
        "window": integer_from(5),
        "mean_weight": positive_below(1),
        "variance_weight": positive_below(1),
    }
    _next_statistic = _statistic

    def __init__(
        self,
        *,
        window: int = 50,
        mean_weight: float = 0.1,
        variance_weight: float = 0.05,
        lower: float = 0.3,
        upper: float = 1.3,
        interval: int | Literal["auto"] = 1,
        noise_floor: float = 0.0,
    ) -> None:
        self.window = window
        self.mean_weight = mean_weight
        self.variance_weight = variance_weight
        super().__init__(lower, upper, interval, noise_floor)

    def _layout(self) -> tuple[Settings, int, float]:
        lags = self.window, round((1 - GOLDEN_SECTION) * self.window), round(GOLDEN_SECTION * self.window)
        settings = *map(float, lags), self.mean_weight, self.variance_weight, self.noise_floor**2, self._cap
        return settings, WINDOW_START + self.window, self.window + 1 / self.mean_weight
