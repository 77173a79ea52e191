"""The rule for basin hopping and annealing. They find a better basin by luck, so their stalls are long."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import ClassVar

from ..observation import Observation, objective, read
from .base import Finding, Reader, Rule, compare
from .leaderboard import Leaderboard, with_signal
from .slope import VISIBLE_SIGMAS, wait_for_steps

MIN_HOPS = 400
MIN_HOPS_PER_PARAM = 50  # five times a local solver's wait
# The best value must date from this first share of the run. After a tenth, 4% of them are still beaten.
FOUND_BY_SHARE = 0.05
SAME_MINIMUM_SHARE_OF_GAP = 1e-7  # two minima this close are one


class Hops(Reader):
    is_search = True
    _fields: ClassVar = {"board": "_board"}

    def __init__(self) -> None:
        self._board = Leaderboard()

    def observe(
        self, value: object, sign: float, point: object, signal: Observation | None
    ) -> float | Observation:
        loss = sign * objective(read(value))
        n_params = getattr(value, "n_params", 0)
        if not math.isfinite(loss):
            return loss
        return with_signal(replace(self._board.observe(loss, n_params), leaders=None), signal)


class HopsRule(Rule):
    """It has no pace, and so no forecast."""

    reader = Hops

    def wait(self) -> Finding | None:
        needed = max(MIN_HOPS_PER_PARAM * self.step.n_params, MIN_HOPS)
        return wait_for_steps(self.blocks, needed, self.caution)

    def tests(self) -> list[Finding | None]:
        """The best value has stood for nearly the whole run."""
        gain = self.blocks.level_at(FOUND_BY_SHARE) - objective(self.step)
        same_minimum = SAME_MINIMUM_SHARE_OF_GAP * self.step.start_up_gap
        unseen = VISIBLE_SIGMAS * (self.step.scatter or 0.0)
        tolerance = max(same_minimum, unseen, self.facts.min_gain) / self.caution
        steps = round((1 - FOUND_BY_SHARE) * self.blocks.n_steps)
        evidence = f"The last {steps} steps gained {gain:.3g}; the tolerance is {tolerance:.3g}."
        return [compare(gain, tolerance, evidence)]
