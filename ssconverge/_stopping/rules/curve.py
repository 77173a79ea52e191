"""The rule for a learning curve: early stopping, with tolerances that come from the curve itself.

Its tests are relatives of those in Prechelt (1998), doi:10.1007/3-540-49430-8_3: the rise test of his
generalization loss, and the test of no improvement of the usual patience. "Sigmas" are standard deviations
of the noise from step to step.
"""

from __future__ import annotations

import math
from itertools import pairwise
from statistics import median

from ..observation import Step
from .base import Facts, Finding, Rule, Trend, compare, known_floor, wait_for
from .blocks import Blocks
from .forecast import Pace
from .slope import (
    MARGIN_STDERRS,
    MAX_SLOWING_RATIO,
    MIN_STEPS,
    SIGNIFICANT_SIGMAS,
    SLOW_START_STEPS,
    VISIBLE_SIGMAS,
    SlopeTest,
)
from .stream import Stream

# Waits
MIN_STEPS_FOR_NOISE = 8
OPENING_SHARE_OF_BUDGET = 0.15  # object detectors, and boosters with class weights, get worse at first
MAX_OPENING_STEPS = 40
ENOUGH_SHARE_OF_BUDGET = 0.35  # a forecast from less of the budget reaches too far
# A score that has stayed under this share of its ideal, as an F1 on a rare class may, is a slow start.
UNLEARNT_SHARE_OF_IDEAL = 1 / 3

LUCKY_GAIN_SIGMAS = 0.15  # counts as gained, since noise alone goes on giving new best values

# Gains in half a run. The distance is from the best value to the ideal.
SMALL_SHARE_OF_DISTANCE = 0.015  # not worth going on for
LARGE_SHARE_OF_DISTANCE = 0.05  # worth going on for, whatever the noise
SMALL_SHARE_OF_PROGRESS = 0.005  # where there is no ideal
SMALL_GAIN_SIGMAS = 0.5  # likewise

MIN_RISE_SHARE_OF_PROGRESS = 0.1  # a drop of the learning rate often wins a smaller rise back
# A loss is coming back from a bump only if it has lately lost this share of the bump's height.
MIN_RECOVERED_SHARE = 0.1

# A rise in the first steps
MIN_EARLY_RISES = 3
MIN_EARLY_RISE_SHARE = 0.05  # of the distance, in all
MAX_EARLY_STEP_RATIO = 1.5  # a run that leaps has diverged, and may recover

# The recent pace is that of the last sixth of the run, or of these steps if they are more.
MIN_RECENT_STEPS = 10
MIN_RECENT_STEPS_AVERAGED = 4  # averaging the weights takes out most of the noise
STEEP_SHARE = 0.2  # of the distance or the progress, in half a run: such a fall may pause and go on


class Curve:
    """The measurements of a curve that the tests use.

    A *level* is the mean of a block of steps, with single spikes taken out; `Blocks` keeps them. `progress`
    counts from the first value, and `progress_since_early` leaves out the steep opening. `distance` is what
    is left to the ideal. `likely_distance` falls back on the likely ideal, which may only delay a stop.
    """

    def __init__(self, blocks: Blocks, facts: Facts) -> None:
        self.blocks = blocks
        self.levels = blocks.levels.full
        self.n_steps = blocks.n_steps
        self.latest = blocks.latest if blocks.size == 1 else self.levels[-1]
        self.blocks_in_quarter = max(math.ceil(len(self.levels) / 4), 3)
        self.slope_test = SlopeTest(blocks)
        self.step_noise = self.slope_test.step_noise
        self.significant = SIGNIFICANT_SIGMAS * self.step_noise

        # The levels stand in for the best values where these are a lone spike, or the luckiest of very many.
        is_spike = min(*self.levels, self.latest) - blocks.best_value > self.significant
        values = self.levels if is_spike or blocks.size > 1 else blocks.best_values
        self.best = min(values)
        self.progress = values[0] - self.best
        self.progress_since_early = blocks.early - min(self.levels)
        self.gain_in_last_half = min(values[: len(values) // 2]) - self.best
        block_noise = max(self.step_noise / math.sqrt(blocks.size), self.slope_test.residual_noise)
        self.gain_with_luck = self.gain_in_last_half + LUCKY_GAIN_SIGMAS * block_noise

        self.distance = None if facts.ideal is None else blocks.distance(self.best, facts.ideal)
        floor = _likely_floor(blocks, facts)
        self.likely_distance = math.inf if floor is None else blocks.distance(self.best, floor)
        self.is_averaged = facts.average
        self.stream = Stream(blocks, self.slope_test, facts, self.best, self.likely_distance)

        # A score's sign has been turned, so its ideal is negative. For any other ideal this is False.
        farthest_from_zero = max(abs(blocks.top), abs(self.best))
        self.is_unlearnt_score = farthest_from_zero < -UNLEARNT_SHARE_OF_IDEAL * (facts.ideal or 0.0)

    def gain_at_recent_pace(self) -> float | None:
        """What half the run would gain at the pace of its last sixth, or None if that pace says little.

        In a short run the window is longer than a sixth, which overstates the pace: the safe side.
        """
        if not self.is_averaged and (self.distance is None or self.n_steps < MIN_STEPS):
            return None
        if self.gain_in_last_half > STEEP_SHARE * min(self.likely_distance, self.progress):
            return None
        fewest = MIN_RECENT_STEPS_AVERAGED if self.is_averaged else MIN_RECENT_STEPS
        n_blocks = round(max(self.n_steps / 6, fewest) / self.blocks.size)
        gained = max(self.blocks.best_values[-1 - n_blocks] - self.blocks.latest, 0.0)
        sixths_in_a_half = math.log(1 / 2) / math.log(5 / 6)
        return sixths_in_a_half * (gained + VISIBLE_SIGMAS * self.step_noise)

    def small_gain(self) -> float:
        """A gain in half the run that is not worth going on for, however little the noise."""
        if self.distance is not None:
            return SMALL_SHARE_OF_DISTANCE * self.distance
        return SMALL_SHARE_OF_PROGRESS * self.progress_since_early

    def small_gain_early_in_budget(self) -> float:
        """Where most of a loss can never be removed, the distance says little, and the progress more."""
        return min(self.small_gain(), LARGE_SHARE_OF_DISTANCE * self.progress)

    def large_gain(self) -> float:
        """A gain in half the run that is worth going on for, even if a spike tilts the slope test's line."""
        steep = max(STEEP_SHARE * self.progress, self.significant)
        return min(LARGE_SHARE_OF_DISTANCE * self.likely_distance, steep)

    def is_slowing(self) -> bool:
        """A network that is leaving a saddle gains little, but more in each quarter than in the last."""
        at_half = min(self.levels[: len(self.levels) // 2 + 1])
        at_three_quarters = min(self.levels[: -self.blocks_in_quarter])
        last_quarter = at_three_quarters - min(self.levels)
        return last_quarter <= max(MAX_SLOWING_RATIO * (at_half - at_three_quarters), self.significant)

    def is_recovering(self) -> bool:
        """After a warm-up, a warm restart or an instability, a loss falls fast from above its best."""
        peak = max(self.levels[-self.blocks_in_quarter :])
        earlier_best = min(self.levels[: -self.blocks_in_quarter])
        least_fall = max(self.significant, MIN_RECOVERED_SHARE * (peak - earlier_best))
        return peak - max(self.latest, earlier_best) > least_fall


def _best_of_run(blocks: Blocks) -> float:
    """Return the whole run's best value, or its best level once that value is the luckiest of very many."""
    whole = blocks.whole
    return whole.best_value if whole.size == 1 else min(whole.levels.full)


def _likely_floor(blocks: Blocks, facts: Facts) -> float | None:
    """Return the ideal or the likely ideal. With neither, a positive loss may be heading for 0."""
    best = _best_of_run(blocks)
    floor = known_floor(facts, best)
    if floor is None and facts._assumes_zero and best > 0:
        return 0.0
    return floor


class CurveRule(Rule):
    """A change of the learning rate restarts the evidence. A rise is judged on the whole run all the same."""

    def __init__(self, blocks: Blocks, step: Step, facts: Facts, caution: float) -> None:
        super().__init__(blocks, step, facts, caution)
        self._curves: dict[Blocks, Curve] = {}

    def wait(self) -> Finding | None:
        return None if self._early_rise_test() else self._opening_wait(self.blocks.whole)

    def tests(self) -> list[Finding | None]:
        if risen := self._early_rise_test():
            return [risen]
        if risen := self._rise_test(self._curve(self.blocks.whole)):
            return [risen]
        if waiting := self._opening_wait(self.blocks):
            return [waiting]
        curve = self._curve(self.blocks)
        return [self._slope_test(curve), self._no_improvement_test(curve), self._recent_pace_test(curve)]

    def veto(self, finding: Finding) -> Finding | None:
        if self._early_rise_test():  # of which no veto could tell anything yet
            return None
        if finding.trend is not Trend.FAR_ABOVE_BEST:
            curve = self._curve(self.blocks)
            if large_gain := self._hidden_gain(curve, finding) or self._large_gain(curve):
                return large_gain
            if (
                self._gain_if_never_slowing(curve) > self.facts.min_gain / self.caution
                and not curve.is_slowing()
            ):
                return Finding(evidence="The gains are small, but they are not slowing down.")
        if self._curve(self.blocks.whole).is_recovering():
            return Finding(evidence="The objective is coming back from a bump.")
        return None

    def latest_rise(self) -> Finding | None:
        # In a rise, each step's median of three is the value of the step before it.
        latest = [*self.blocks.levels.full[-MIN_EARLY_RISES:], self.blocks.latest]
        rise = latest[-1] - latest[0]
        if rise <= self._curve(self.blocks).significant or any(b <= a for a, b in pairwise(latest)):
            return None
        return Finding(Trend.RISING, 0.0, f"It has little to gain, and has lately risen by {rise:.3g}.")

    def best(self) -> float:
        return _best_of_run(self.blocks)

    def floor(self) -> float | None:
        return _likely_floor(self.blocks, self.facts)

    def pace(self) -> Pace | None:
        """Each doubling of a run gains about half of what the one before did."""
        if self.blocks.n_steps < MIN_STEPS_FOR_NOISE or not math.isfinite(self.blocks.span):
            return None
        curve = self._curve(self.blocks)
        gain = curve.gain_with_luck
        recent_gain = curve.gain_at_recent_pace()
        if recent_gain is not None:
            gain = min(gain, recent_gain)
        return Pace(gain / 2, curve.n_steps, luck=MARGIN_STDERRS * curve.step_noise, fades=True)

    def _curve(self, blocks: Blocks) -> Curve:
        if blocks not in self._curves:
            self._curves[blocks] = Curve(blocks, self.facts)
        return self._curves[blocks]

    # Waits

    def _share_of_budget_wait(self) -> Finding | None:
        opening = min(OPENING_SHARE_OF_BUDGET * (self.facts.budget or 0), MAX_OPENING_STEPS)
        return wait_for(self.caution * opening, self.facts.n_steps)

    def _opening_wait(self, blocks: Blocks) -> Finding | None:
        if waiting := self._share_of_budget_wait():
            return waiting
        if waiting := wait_for(MIN_STEPS_FOR_NOISE * max(self.caution, 1), blocks.n_steps):
            return waiting
        return None if 0 < blocks.span < math.inf else Finding()

    def _slow_start_wait(self, curve: Curve) -> Finding | None:
        needed = SLOW_START_STEPS if curve.is_unlearnt_score else curve.slope_test.slow_start_steps()
        return wait_for(self.caution * min(needed, self._enough_steps(curve)), curve.n_steps)

    def _enough_steps(self, curve: Curve) -> float:
        """A share of the steps that the present evidence can come to within the budget."""
        budget = self.facts.budget
        if budget is None or self.facts.n_steps >= budget:
            return math.inf
        return ENOUGH_SHARE_OF_BUDGET * (curve.n_steps + budget - self.facts.n_steps)

    # Tests

    def _early_rise_test(self) -> Finding | None:
        """A fine-tuning may overfit before its noise can be told: it rises at each step, and never leaps."""
        blocks = self.blocks.whole
        if blocks.n_steps > MIN_STEPS_FOR_NOISE or self.facts.budget is None or self._share_of_budget_wait():
            return None
        best = blocks.best_value
        floor = known_floor(self.facts, best)
        if floor is None or not blocks.best_values:
            return None
        # In a rise, each step's median of three is the value of the step before it.
        if blocks.levels.full[-1] != blocks.previous:
            return None
        since_best = [best, *blocks.levels.full[blocks.best_values.index(best) + 2 :], blocks.latest]
        distances = [value - floor for value in since_best]
        n_rises = len(distances) - 1
        is_rising = all(
            before < after < MAX_EARLY_STEP_RATIO * before for before, after in pairwise(distances)
        )
        is_large = distances[-1] > (1 + self.caution * MIN_EARLY_RISE_SHARE) * distances[0]
        if not (is_rising and is_large and n_rises >= MIN_EARLY_RISES * max(self.caution, 1)):
            return None
        text = f"It has got worse at each of the last {n_rises} steps, by {blocks.latest - best:.3g} in all."
        return Finding(Trend.FAR_ABOVE_BEST, 0.0, text)

    def _rise_test(self, curve: Curve) -> Finding | None:
        """No new best value for half the run, and its last quarter is clearly above the best."""
        late_level = min(median(curve.levels[-curve.blocks_in_quarter :]), curve.latest)
        rise = late_level - curve.best
        tolerance = self.caution * max(curve.significant, MIN_RISE_SHARE_OF_PROGRESS * curve.progress)
        if curve.gain_in_last_half > 0 or rise <= tolerance:
            return None
        if curve.stream.may_be_luck(late_level - min(curve.levels)):
            return None
        is_large = curve.distance is not None and rise > SMALL_SHARE_OF_DISTANCE * curve.distance
        # A slow start wanders up as well as down.
        if (curve.is_unlearnt_score or not is_large) and self._slow_start_wait(curve):
            return None
        steps = curve.blocks_in_quarter * curve.blocks.size
        text = (
            f"The last {steps} steps are {rise:.3g} worse than the best; the noise is {curve.step_noise:.3g}."
        )
        return Finding(Trend.FAR_ABOVE_BEST, 0.0, text)

    def _no_improvement_test(self, curve: Curve) -> Finding | None:
        """Enough of the budget is used, and the last half of the run has hardly improved the best value."""
        if curve.n_steps < self.caution * self._enough_steps(curve):
            return None
        tolerance = curve.small_gain()
        if curve.distance is None:
            tolerance = max(tolerance, SMALL_GAIN_SIGMAS * curve.step_noise)
        return self._compare(f"The last {curve.n_steps // 2} steps gained", curve.gain_with_luck, tolerance)

    def _recent_pace_test(self, curve: Curve) -> Finding | None:
        """The noise is so low that the last sixth of the run shows how little it gains."""
        gain = curve.gain_at_recent_pace()
        needed = MIN_STEPS_FOR_NOISE if curve.is_averaged else MIN_STEPS
        if gain is None or curve.n_steps < self.caution * needed or self._slow_start_wait(curve):
            return None
        if not curve.is_averaged:
            tolerance = curve.small_gain_early_in_budget()
        elif curve.distance is not None:
            tolerance = curve.small_gain()
        else:  # an average soon covers most of its way, so a larger share of the progress is little
            tolerance = min(
                LARGE_SHARE_OF_DISTANCE * curve.progress_since_early,
                SMALL_SHARE_OF_DISTANCE * curve.likely_distance,
            )
        return self._compare("At the latest pace, half the run would gain", gain, tolerance)

    def _slope_test(self, curve: Curve) -> Finding:
        if waiting := wait_for(self.caution * MIN_STEPS, curve.n_steps) or self._slow_start_wait(curve):
            return waiting
        if curve.stream.is_certain:
            return curve.stream.test(self.caution)
        test = curve.slope_test
        scatter = VISIBLE_SIGMAS * (self.step.scatter or 0.0)
        unseen = max(test.gain_hidden_by_noise(VISIBLE_SIGMAS), test.residual_noise, scatter)
        return test.finding(
            max(curve.small_gain_early_in_budget(), unseen, self.facts.min_gain) / self.caution
        )

    def _compare(self, words: str, gain: float, tolerance: float) -> Finding:
        tolerance = max(tolerance, self.facts.min_gain) / self.caution
        return compare(gain, tolerance, f"{words} {gain:.3g}; the tolerance for a gain is {tolerance:.3g}.")

    # Vetoes

    def _gain_if_never_slowing(self, curve: Curve) -> float:
        """In the rest of the budget, or in as many steps again."""
        steps_left = (self.facts.budget or 0) - self.facts.n_steps
        if steps_left <= 0:
            steps_left = curve.n_steps
        return curve.gain_with_luck * steps_left / (curve.n_steps / 2)

    def _hidden_gain(self, curve: Curve, finding: Finding) -> Finding | None:
        """Return a veto if a stream's noise may hide a large gain."""
        stream = curve.stream
        is_sure_rise = finding.trend is Trend.RISING and not stream.may_be_luck(-curve.slope_test.most_fall)
        if is_sure_rise or not stream.may_hide_gains():
            return None
        finding = stream.test(self.caution)
        return finding if finding.trend is Trend.IMPROVING else None

    def _large_gain(self, curve: Curve) -> Finding | None:
        """Return a veto if the last half of the run gained much of what is left."""
        recent_pace = self._recent_pace_test(curve)
        are_gains_over = recent_pace is not None and recent_pace.is_reason_to_stop
        if are_gains_over or curve.stream.is_certain:
            return None
        words = f"Large gains are still recent: the last {curve.n_steps // 2} steps gained"
        finding = self._compare(words, curve.gain_with_luck, curve.large_gain())
        return finding if finding.trend is Trend.IMPROVING else None
