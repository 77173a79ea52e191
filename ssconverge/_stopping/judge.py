"""Weighs the evidence on a run, always in the same order: wait, test, veto.

The rule for the kind of run supplies the parts. A wait holds until there is enough evidence. A test looks for
a reason to stop: a rising loss, or a small gain. A veto refuses a stop while the run still gains much.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, ClassVar

from .._checks import Floats
from .._saving.codec import Part
from .observation import Observation, Step, as_step, objective
from .rules import rule_for
from .rules.base import Facts, Finding, Rule, Trend, compare, known_floor
from .rules.blocks import Blocks
from .rules.forecast import LARGE_FORECAST_SHARE
from .rules.slope import SlopeTest
from .state import Explanation, State

if TYPE_CHECKING:
    from ..detectors import Detector

# This stands for a step that is a bare number, which says nothing of its noise or its parameters.
PLAIN_STEP = Step(0.0)
# This evidence is filled in by the detector when a report is made, so that it is never out of date.
ASK_THE_DETECTOR = ""
# A detector has no state for a rising loss. That is a reason to stop too, so it counts as STEADY.
STATE_OF = {
    Trend.UNKNOWN: State.UNDECIDED,
    Trend.IMPROVING: State.TRANSIENT,
    Trend.STEADY: State.STEADY,
    Trend.RISING: State.STEADY,
    Trend.FAR_ABOVE_BEST: State.STEADY,
}
TREND_OF = {State.UNDECIDED: Trend.UNKNOWN, State.TRANSIENT: Trend.IMPROVING, State.STEADY: Trend.STEADY}


class Judge(Part):
    """Keeps a run as blocks of steps, and weighs it whenever a block is full."""

    _fields: ClassVar = {
        "state": "state",
        "statistic": "statistic",
        "evidence": "evidence",
        "worsening": "is_rising",
        "despite_schedule": "is_far_above_best",
        "blocks": "blocks",
        "last_step": "_saved_step",
    }

    def __init__(self) -> None:
        self.facts = Facts()
        self.caution = 1.0
        self.reset()

    def reset(self) -> None:
        """Forget every step."""
        self.blocks = Blocks()
        self.last_step = PLAIN_STEP
        self._keep(Finding())

    def restart_evidence(self) -> None:
        """Set the evidence aside, but remember how far the run has come."""
        self.blocks = self.blocks.restarted()
        self._keep(Finding())

    def update(self, step: float | Observation) -> State:
        """Take a finite step, and return the verdict."""
        if isinstance(step, float):
            if self.blocks.add(step, 0.0):
                self._weigh(PLAIN_STEP)
        elif self.blocks.add(_level(step), step.scatter or 0.0, objective(step)):
            self._weigh(step)
        return self.state

    def skim(self, losses: Floats) -> int:
        """Take at once the first of these losses that cannot change the verdict, and return their number."""
        # A rise that has not stopped the run is waiting for the learning rate, which can change at any step.
        if self.is_rising:
            return 0
        taken = losses[: self.blocks.room]
        if len(taken):
            self.blocks.extend(taken)
        return len(taken)

    def explain_verdict(self) -> Explanation:
        """Return the evidence for the verdict, and the pace for a forecast."""
        pace = self._rule().pace()
        # The size of a rise is no promise of a gain.
        if pace is not None and self.is_rising:
            pace = pace._replace(per_doubling=0.0)
        return Explanation(
            self.evidence,
            statistic="gain / tolerance",
            threshold=1.0,
            worsening=self.is_rising,
            despite_schedule=self.is_far_above_best,
            pace=pace,
        )

    def _rule(self) -> Rule:
        return rule_for(self.blocks, self.last_step, self.facts, self.caution)

    def _weigh(self, step: Observation) -> None:
        """Wait, test and veto, and keep the finding. A steady loss that has just risen is called a rise."""
        self.last_step = as_step(step)
        rule = self._rule()
        finding = rule.wait() or self._test(rule)
        if finding.is_reason_to_stop:
            finding = rule.veto(finding) or _forecast_veto(rule, finding) or finding
        if finding.trend is Trend.STEADY:
            finding = rule.latest_rise() or finding
        self._keep(finding)

    def _test(self, rule: Rule) -> Finding:
        return _nearest_to_a_stop(rule.tests())

    def _keep(self, finding: Finding) -> None:
        self.state = STATE_OF[finding.trend]
        self.statistic = finding.statistic
        self.evidence = finding.evidence
        self.is_far_above_best = finding.trend is Trend.FAR_ABOVE_BEST
        self.is_rising = self.is_far_above_best or finding.trend is Trend.RISING

    @property
    def _saved_step(self) -> dict[str, float]:
        """The parts of the last step that a forecast needs."""
        names = "level", "noise", "scatter", "leaders", "n_params", "start_up_gap", "spread"
        parts = {name: getattr(self.last_step, name) for name in names}
        return {name: float(part) for name, part in parts.items() if part is not None}

    @_saved_step.setter
    def _saved_step(self, parts: dict[str, Any]) -> None:
        parts = parts | {"n_params": int(parts.get("n_params", 0))}
        self.last_step = Step(0.0, **parts)


class DetectorJudge(Judge):
    """Puts a detector's verdict in the place of the rule's tests for a small gain, and keeps the rest."""

    def __init__(self, detector: Detector) -> None:
        self.detector = detector
        self.facts = Facts()
        self.caution = 1.0
        # The detector may have been loaded with its evidence, so only the blocks begin afresh.
        super().reset()

    def reset(self) -> None:
        self.detector.reset()
        super().reset()

    def restart_evidence(self) -> None:
        self.detector.restart_evidence()
        super().restart_evidence()

    def update(self, step: float | Observation) -> State:
        """Give a finite step to the detector and to the blocks, and return the verdict of both."""
        said_before = self.detector.state
        said = self.detector.update(step)
        super().update(step)
        # A run is weighed when a block is full, but the detector's verdict may change at any step.
        if said is not said_before:
            self._weigh(step if isinstance(step, Observation) else PLAIN_STEP)
        if said is State.UNDECIDED:
            self.statistic = math.nan
            return self.state
        self.statistic = self.detector.statistic
        if self.state is State.UNDECIDED:  # A wait or a veto must not hide the detector's statistic.
            self.state = State.TRANSIENT
        return self.state

    def skim(self, losses: Floats) -> int:
        """Take none, since the detector's verdict can change at any step."""
        return 0

    def explain_verdict(self) -> Explanation:
        ours = super().explain_verdict()
        theirs = self.detector.explain_verdict()
        return ours._replace(
            text=ours.text or theirs.text, statistic=theirs.statistic, threshold=theirs.threshold
        )

    def _test(self, rule: Rule) -> Finding:
        """Return the rule's finding if that is a wait or a rise, and otherwise the detector's."""
        findings = rule.tests()
        nearest = _nearest_to_a_stop(findings)
        if nearest.trend not in (Trend.IMPROVING, Trend.STEADY):
            return nearest
        # Where the rule's own tests would go on, so do the waits within them, and a large gain is a veto.
        if nearest.trend is Trend.IMPROVING and self.detector.state is State.STEADY:
            waits = [finding for finding in findings if finding and finding.trend is Trend.UNKNOWN]
            if objection := next(iter(waits), None) or _large_fall_veto(rule.blocks, rule.facts):
                return objection
        return Finding(TREND_OF[self.detector.state], evidence=ASK_THE_DETECTOR)


def _large_fall_veto(blocks: Blocks, facts: Facts) -> Finding | None:
    """Refuse a stop while the last half of the run has surely fallen by much of its span or of its level.

    The level counts from the ideal, or else from 0.
    """
    line = SlopeTest(blocks)
    least_fall = line.most_fall - 2 * line.margin
    level = blocks.level_at(1)
    floor = known_floor(facts, level) or 0.0
    tolerance = LARGE_FORECAST_SHARE * min(blocks.span, abs(level - floor))
    if least_fall <= tolerance:
        return None
    return compare(least_fall, tolerance, f"The last half of the run gained at least {least_fall:.3g}.")


def _level(step: Observation) -> float:
    """Return the steadiest measure of progress that an observation offers."""
    if step.leaders is not None:
        return step.leaders
    if step.level is None and step.replicates:
        return sum(item / len(step.replicates) for item in step.replicates)
    return objective(step)


def _nearest_to_a_stop(findings: list[Finding | None]) -> Finding:
    """Return the finding with the lowest statistic, or the first wait if every test is waiting."""
    given = [finding for finding in findings if finding is not None]
    known = [finding for finding in given if finding.trend is not Trend.UNKNOWN]
    return min(known, key=lambda finding: finding.statistic) if known else given[0]


def _forecast_veto(rule: Rule, finding: Finding) -> Finding | None:
    """Refuse to call a run steady while as many steps again are expected to gain much.

    It ignores the budget, so that a very high one delays no stop. It ignores `caution` too, since it is only
    a last guard behind the tests, whose tolerances are far smaller.
    """
    pace = None if finding.trend is Trend.FAR_ABOVE_BEST else rule.pace()
    if pace is None:
        return None
    best = rule.best()
    floor = rule.floor()
    gain = pace.per_doubling
    progress = rule.blocks.top - rule.blocks.whole.best_value
    scale = max(progress, rule.problem_scale())
    if floor is not None:
        distance = rule.blocks.distance(best, floor)
        # The distance to a floor that is only likely may lower the tolerance, and never raise it.
        scale = min(scale, distance) if rule.facts.ideal is None else distance
        gain = min(gain, best - floor)
    tolerance = max(LARGE_FORECAST_SHARE * scale, rule.step.scatter or 0.0, rule.facts.min_gain)
    if gain <= tolerance:
        return None
    return compare(
        gain, tolerance, f"As many steps again would gain about {gain:.3g}, which is too much to leave."
    )
