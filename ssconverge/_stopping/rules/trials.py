"""The rule for a study: one value a trial, in no order of merit.

It judges the mean of the leading trials, or with several objectives the hypervolume of the Pareto front.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar

from ... import _checks
from ..observation import Observation, objective
from .base import Finding, Reader, Rule, compare, known_floor
from .forecast import LARGE_FORECAST_SHARE, Pace
from .front import Front
from .leaderboard import N_LEADERS, Leaderboard, Neighbours, with_signal
from .slope import VISIBLE_SIGMAS, search_slope_test, wait_for_steps

MIN_TRIALS_PER_PARAM = 10  # more parameters mean longer waits for a better trial
# But few of many parameters matter, and a study of 100 trials must be able to stop. So it may from this
# trial on, by a stricter test.
MAX_WAIT_TRIALS = 50
SHORT_STUDY_CAUTION = 4.0

# Each doubling of a study gains about this share of the gap from its leaders' mean to its best value, plus
# this share of the start-up gap. Both are fitted to recorded studies.
GAIN_SHARE_OF_LEAD = 0.3
GAIN_SHARE_OF_GAP = 0.03

RANGE_OVER_GAP = 2.0  # The median splits the range of the start-up trials in about two.

# Where values span orders of magnitude the start-up gap is no scale for gains, and a likely ideal gives one.
MIN_GAP_OVER_DISTANCE = 100.0

SMALL_SHARE_OF_GAP = 0.021  # a smaller gain is not worth the rest of the budget
USUAL_BUDGET = 100  # who plans for more trials wants a finer answer, so that share shrinks in proportion


class Trials(Reader):
    is_search = True
    _fields: ClassVar = {
        "board": "_board",
        "neighbours": "_neighbours",
        "front": "_front",
        "n_params": "_n_params",
    }

    def __init__(self) -> None:
        self._board = Leaderboard()
        self._neighbours = Neighbours()
        self._front = Front()
        self._n_params = 0

    def observe(
        self, value: object, sign: float, point: object, signal: Observation | None
    ) -> float | Observation:
        losses = self._losses(value, sign)
        shares = _named_shares(point)
        if not all(map(math.isfinite, losses)):
            return math.nan
        self._n_params = max(self._n_params, len(shares), getattr(value, "n_params", 0))
        if len(losses) > 1:
            volume = self._front.add(losses)
            return Observation(-volume, level=-volume, n_params=self._n_params)
        step = self._board.observe(losses[0], self._n_params, self._neighbours.add(losses[0], shares))
        return with_signal(step, signal)

    def _losses(self, value: object, sign: float) -> list[float]:
        if isinstance(value, Observation | float):
            values = [objective(value)]
        elif hasattr(value, "__len__") and _checks.array("the value", value).size > 1:
            values = _checks.series("the value", value).tolist()
        else:
            values = [_checks.scalar("the value", value)]
        before = len(self._front.start_up[0]) if self._front.start_up else int(self._board.has_begun)
        if before not in (0, len(values)):
            raise ValueError(f"each trial must have {before} objective(s), as before, got {len(values)}")
        return [sign * float(item) for item in values]


def _named_shares(point: object) -> dict[str, float]:
    if point is None:
        return {}
    named = point.items() if isinstance(point, Mapping) else enumerate(_checks.series("point", point))
    return {str(name): _checks.scalar(f"point[{name!r}]", share) for name, share in named}


class TrialsRule(Rule):
    """Each test has a wait of its own."""

    reader = Trials

    def tests(self) -> list[Finding | None]:
        return [self._plateau_test(), self._budget_test()]

    def veto(self, finding: Finding) -> Finding | None:
        """The leaders' last half has covered much of the distance that is left to the ideal."""
        step = self.step
        if step.leaders is None or step.level is None:
            return None
        floor = known_floor(self.facts, step.level)
        if floor is None:
            return None
        gain = self.blocks.level_at(0.5) - step.leaders
        distance = step.level - floor
        if self.facts.ideal is None and step.start_up_gap < MIN_GAP_OVER_DISTANCE * distance:
            return None
        tolerance = max(LARGE_FORECAST_SHARE * distance, step.scatter or 0.0, self.facts.min_gain)
        if gain <= tolerance:
            return None
        evidence = f"The leading values have lately gained {gain:.3g}, much of what is left."
        return compare(gain, tolerance, evidence)

    def problem_scale(self) -> float:
        """Return the range of values that a random trial has, or the hypervolume of a front."""
        if self.step.leaders is None:
            return -objective(self.step)
        return RANGE_OVER_GAP * self.step.start_up_gap

    def floor(self) -> float | None:
        """A study's forecast rests on its start-up gap, which would dwarf the distance to a likely ideal."""
        return self.facts.ideal

    def pace(self) -> Pace | None:
        """While the leaders lie far apart, a new best is likely."""
        step = self.step
        if step.leaders is None or step.level is None or self.blocks.n_steps < N_LEADERS:
            return None
        gap = step.start_up_gap
        if self.facts.ideal is not None:  # no find can be larger than what is left
            gap = min(gap, step.level - self.facts.ideal)
        lead = step.leaders - step.level
        return Pace(GAIN_SHARE_OF_LEAD * lead + GAIN_SHARE_OF_GAP * gap, self.facts.n_steps)

    def _plateau_test(self) -> Finding:
        """The leaders, or the front, have levelled off."""
        blocks = self.blocks
        step = self.step
        full_wait = MIN_TRIALS_PER_PARAM * step.n_params
        is_front = step.leaders is None  # which grows in every direction that a parameter opens
        needed = full_wait if is_front else min(full_wait, MAX_WAIT_TRIALS)
        if waiting := wait_for_steps(blocks, needed, self.caution):
            return waiting
        if blocks.level_at(0.5) == step.leaders == step.level:  # as at the ceiling of a score
            evidence = f"The {N_LEADERS} best values have been tied for {blocks.n_steps // 2} steps."
            return compare(0.0, 0.0, evidence)
        caution = self.caution
        if blocks.n_steps < caution * full_wait:
            caution *= SHORT_STUDY_CAUTION
        return search_slope_test(self, caution)

    def _budget_test(self) -> Finding | None:
        """The rest of the budget would gain little."""
        budget = self.facts.budget
        if budget is None or self.facts.n_steps >= budget or self.blocks.n_steps < self.caution * N_LEADERS:
            return None
        pace = self.pace()
        gap = self.step.start_up_gap
        if pace is None or gap == 0:  # start-up trials that tie give no scale
            return None
        gain = pace.gain_in(budget - self.facts.n_steps)
        small_gain = SMALL_SHARE_OF_GAP * (gap * min(USUAL_BUDGET / budget, 1))
        unseen = VISIBLE_SIGMAS * (self.step.scatter or 0.0)  # in a noisy study, such a gain is mostly luck
        tolerance = max(small_gain, unseen, self.facts.min_gain) / self.caution
        verb = "is not" if gain <= tolerance else "is"
        evidence = f"The rest of the budget {verb} worth running, which needs a gain of {tolerance:.3g}."
        return compare(gain, tolerance, evidence)
