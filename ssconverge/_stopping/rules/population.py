"""The rule for an evolving population. Its median is judged, which keeps moving while its best member rests.

The spread of its values may be noise, or the shape of a rugged objective. Only repeats at one point tell
these apart, so without them the rule waits long. "Sigmas" are standard deviations of such repeats.
"""

from __future__ import annotations

import math
from statistics import median
from typing import ClassVar

import numpy as np

from ... import _checks
from ..observation import Observation, as_step
from .base import Finding, Reader, Rule, compare
from .forecast import Pace
from .slope import wait_for_steps
from .solver import pace_of_best

RECENT_SHARE_OF_RUN = 0.3
COLLAPSED_SHARE_OF_PROGRESS = 1e-6  # a population this narrow has nothing left to explore
MAX_GAIN_OVER_WIDTH = 100  # a population that gains more is still travelling
NOISY_SPREAD_SIGMAS = 1.25  # from the lower quartile to the median; noise alone gives up to 0.7
NOISY_GAIN_SIGMAS = 2.0  # luck alone keeps the median of the survivors falling by up to 1
FLAT_START_SIGMAS = 10.0  # a median that has fallen less may be on a flat that some members are leaving
LONG_WAIT_GENERATIONS = 200
LUCKY_GAIN_OVER_SPREAD = 2.0  # twice what luck alone gives in half a run
GATHERED_SHARE_OF_SPREAD = 0.2  # members that are further apart are in several basins


class Population(Reader):
    """A step's `level` is the best value, and its `leaders` the median.

    It has a `spread` once the members have gathered.
    """

    is_search = True
    _fields: ClassVar = {"first_spread": "_widest_spread"}

    def __init__(self) -> None:
        self._widest_spread = np.zeros(0)  # of each variable

    def observe(
        self, value: object, sign: float, point: object, signal: Observation | None
    ) -> float | Observation:
        losses = sign * _checks.series("the generation's values", value)
        if not losses.size:
            raise ValueError("the generation's values must hold at least one number, got none")
        have_gathered = point is None or self._have_gathered(_checks.array("point", point), len(losses))
        losses = losses[np.isfinite(losses)]
        if not losses.size or (signal and signal.scatter is None):
            return signal or math.nan
        lower, middle = np.quantile(losses, [0.25, 0.5])
        step = signal or Observation(losses.min())
        spread = float(middle - lower) if have_gathered or step.scatter else None
        return as_step(step, level=losses.min(), leaders=middle, spread=spread)

    def _have_gathered(self, members: _checks.Floats, size: int) -> bool:
        n_variables = self._widest_spread.size
        if members.ndim != 2 or len(members) != size or n_variables not in (0, members.shape[1]):
            raise ValueError(f"point must have one row for each of {size} members, got shape {members.shape}")
        spread = (members - members[0]).std(axis=0)
        self._widest_spread = np.maximum(self._widest_spread, spread) if n_variables else spread
        return bool(np.all(spread <= GATHERED_SHARE_OF_SPREAD * self._widest_spread))


class PopulationRule(Rule):
    reader = Population

    def wait(self) -> Finding | None:
        return wait_for_steps(self.blocks, 0, self.caution)

    def tests(self) -> list[Finding | None]:
        return [self._noise_test(), self._plateau_test(), self._collapse_test()]

    def problem_scale(self) -> float:
        return self.step.spread or 0.0

    def pace(self) -> Pace | None:
        """A population cannot go much further than it is wide, however fast it has come."""
        pace = pace_of_best(self.blocks, self.step)
        if pace is None:
            return None
        most = MAX_GAIN_OVER_WIDTH * self._width()
        if self.step.scatter:  # the width is then noise, and the median's recent gain says more
            most = max(self._recent_gain(), 0.0) + self.step.scatter / 2
        return pace._replace(per_doubling=min(pace.per_doubling, most))

    def _width(self) -> float:
        """From the best value to the median."""
        assert self.step.leaders is not None and self.step.level is not None
        return self.step.leaders - self.step.level

    def _recent_gain(self) -> float:
        return self.blocks.level_at(1 - RECENT_SHARE_OF_RUN) - self.blocks.level_at(1)

    def _collapse_test(self) -> Finding:
        """The members agree to a tiny share of the progress."""
        assert self.step.leaders is not None
        width = self._width()
        gain = self._recent_gain()
        collapsed = COLLAPSED_SHARE_OF_PROGRESS * max(self.blocks.early - self.step.leaders, 0.0)
        tolerance = max(collapsed, self.facts.min_gain) / self.caution
        evidence = (
            f"The median is {width:.3g} from the best, and lately gained {gain:.3g}; "
            f"the tolerance for that distance is {tolerance:.3g}."
        )
        # A gain counts in full against min_gain, since a narrow population may still be on its way.
        if self.facts.min_gain <= MAX_GAIN_OVER_WIDTH * collapsed:
            gain /= MAX_GAIN_OVER_WIDTH
        return compare(max(width, gain), tolerance, evidence)

    def _noise_test(self) -> Finding | None:
        """Measured noise accounts for the members' spread, and for what their median still gains."""
        blocks = self.blocks
        spread = self.step.spread
        if not self.step.scatter or spread is None:
            return None
        # The lesser of the latest and the usual estimate, since noise may fall with the level.
        usual = median(filter(None, blocks.scatters.full[len(blocks.scatters.full) // 2 :]))
        noise = min(self.step.scatter, usual)
        is_flat = blocks.top - blocks.level_at(1) < FLAT_START_SIGMAS * noise
        waiting = wait_for_steps(blocks, LONG_WAIT_GENERATIONS / 2, self.caution)
        if is_flat and waiting:
            return waiting
        gain = self._recent_gain()
        evidence = (
            f"The noise is {noise:.3g}. The better members lie within {spread:.3g} of the median, which "
            f"gained {gain:.3g} in the last {round(RECENT_SHARE_OF_RUN * blocks.n_steps)} steps."
        )
        # Caution applies to the gain alone, since no wait narrows the spread that noise gives.
        noise_needed = max(spread / NOISY_SPREAD_SIGMAS, self.caution * gain / NOISY_GAIN_SIGMAS)
        return compare(noise_needed, max(noise, self.facts.min_gain / NOISY_GAIN_SIGMAS), evidence)

    def _plateau_test(self) -> Finding | None:
        """With no repeats: after a long wait, the median gains no more than luck would at this spread."""
        if self.step.spread is None:
            return Finding(evidence="The members have not gathered in one basin yet.")
        if self.step.scatter is not None:
            return None
        if waiting := wait_for_steps(self.blocks, LONG_WAIT_GENERATIONS, self.caution):
            return waiting
        gain = self.blocks.level_at(0.5) - self.blocks.level_at(1)
        tolerance = LUCKY_GAIN_OVER_SPREAD * self.step.spread / self.caution
        text = f"The median gained {gain:.3g} in the last half of the run; the tolerance is {tolerance:.3g}."
        return compare(gain, tolerance, text)
