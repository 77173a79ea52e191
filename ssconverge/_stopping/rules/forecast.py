"""Forecasts what a run will still gain. In real runs, no doubling of the length gains more than the last."""

import math
from typing import NamedTuple

BOUND_OVER_EXPECTED_GAIN = 3.0  # nine in ten recorded curves and studies gain less
# A gain above this share of the distance to the ideal is too much to leave. With no ideal, of the progress.
LARGE_FORECAST_SHARE = 0.1


class Pace(NamedTuple):
    """How fast the best value improves. A report's forecast comes from it.

    Attributes
    ----------
    per_doubling : float
        The gain that is expected while the run's length doubles.
    n_steps : int
        The length that is to double.
    luck : float
        What noise may add to the upper bound in each doubling.
    fades : bool
        Whether each doubling gains only half as much as the one before.
    """

    per_doubling: float
    n_steps: int
    luck: float = 0.0
    fades: bool = False

    def gain_in(self, steps: int) -> float:
        """The expected gain in so many more steps."""
        if self.fades:
            return 2 * self.per_doubling * (steps / (self.n_steps + steps))
        return self.per_doubling * math.log2(1 + steps / self.n_steps)

    def bound_in(self, steps: int) -> float:
        """The 90% upper bound of that gain."""
        per_doubling = BOUND_OVER_EXPECTED_GAIN * self.per_doubling + self.luck
        return per_doubling * math.log2(1 + steps / self.n_steps)
