"""Turns the evidence on a run into the reason for a stop.

The judge says whether the run has stopped improving. This adds what needs no rule: values that are not
finite, an ideal that has been reached, the user's patience, and the caller's or the schedule's request to
wait.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import ClassVar

from .._saving.codec import Part
from .judge import DetectorJudge
from .level import level_under_noise
from .observation import Observation
from .record import OpeningRepeats, RunRecord
from .report import Reason, Report
from .rules.curve import ENOUGH_SHARE_OF_BUDGET, MIN_EARLY_RISES, MIN_STEPS_FOR_NOISE
from .rules.slope import SLOW_START_STEPS
from .schedules import NO_SCHEDULE, Outlook, Wait, in_words
from .state import State

# It takes so many in a row, since an overflow in mixed precision can spoil a step or two and then heal.
MAX_NON_FINITE_STEPS = 5
LUCKY_BEST_SIGMAS = 3.0  # The best of many noisy values is about this much too good.
# With this hold an adapter records steps that follow the optimizer's end. They overrule no detector.
AFTER_THE_STOP = "the end of our own steps"


def decide(run: RunRecord, step: float | Observation, outlook: Outlook, label: str) -> Reason:
    """Add a step to the run, and return the verdict on it."""
    judge = run.judge
    schedule = run.schedule
    values = run.history.values
    if outlook.lr is not None and schedule.add(outlook.lr, outlook, run.best_loss, values):
        judge.restart_evidence()
    run.facts.n_steps = len(values) + 1
    loss = run.loss_of(step)
    state = judge.update(step) if _is_evidence(run, step, loss) else State.UNDECIDED
    run.add(loss, math.nan if state is State.UNDECIDED else judge.statistic, label)
    schedule.waiting_for = None if outlook is NO_SCHEDULE else _pending(run, outlook)

    # No veto keeps a run going that has diverged.
    if run.n_non_finite >= MAX_NON_FINITE_STEPS and run.facts.n_steps > run.warmup:
        return Reason.NON_FINITE
    is_held_by_caller = isinstance(outlook.hold, str)
    if not is_held_by_caller:
        if run.facts.ideal is not None and has_reached_ideal(run, step):
            return Reason.STEADY
        if state is State.STEADY and (reason := _unless_schedule_vetoes(run)):
            return reason
        if _is_out_of_patience(run):
            run.is_out_of_patience = True
            return Reason.WORSENING if _has_kept_rising(run) else Reason.STEADY
    if not run.overruled_at and isinstance(judge, DetectorJudge) and outlook.hold != AFTER_THE_STOP:
        _note_if_overruled(run, judge)
    return Reason.RUNNING


def _note_if_overruled(run: RunRecord, judge: DetectorJudge) -> None:
    """Keep the step and the reason, if the run goes on although its detector says STEADY."""
    if judge.detector.state is not State.STEADY:
        return
    run.overruled_at = run.facts.n_steps
    if judge.state is State.STEADY and run.schedule.waiting_for is not None:
        run.overruled_by = f"The stop waited for {in_words(run.schedule.waiting_for)}."
    else:
        run.overruled_by = judge.evidence


def _is_out_of_patience(run: RunRecord) -> bool:
    if run.patience is None:
        return False
    n_stale_steps = run.facts.n_steps - max(run.best_step + 1, run.warmup)
    return n_stale_steps >= max(run.patience, 1)


def _has_kept_rising(run: RunRecord) -> bool:
    """Return whether the loss rose at each of its last steps since the best one."""
    latest = run.history.values[max(run.best_step, run.facts.n_steps - 1 - MIN_EARLY_RISES) :]
    return all(run.sign * before < run.sign * after for before, after in pairwise(latest))


def _is_evidence(run: RunRecord, step: float | Observation, loss: float) -> bool:
    """Return False for NaN, the warm-up and a repeat of the opening value. A repeat also resets the judge."""
    if math.isnan(loss):
        return False
    is_warm = run.facts.n_steps > run.warmup
    may_repeat = run.opening.count != OpeningRepeats.OVER and (is_warm or run.reader.is_search)
    if may_repeat and run.opening.add(step):
        run.judge.reset()  # It has seen the first of the repeats.
        return False
    return is_warm


def _pending(run: RunRecord, outlook: Outlook) -> Wait | str | None:
    """Return what a plateau at this step has to wait for: the caller's words, or a change of the rate."""
    if isinstance(outlook.hold, str):
        return outlook.hold
    return run.schedule.change_ahead(outlook, run.best_loss, run.facts.n_steps, run.facts.average)


def has_reached_ideal(run: RunRecord, step: float | Observation = 0.0) -> bool:
    """Return whether the best value is the ideal, or so near it that the rest is nothing to the user."""
    ideal = run.facts.ideal
    if ideal is None or run.best_is_from_warm_up():
        return False
    if run.ideal_is_guess and run.facts.n_steps - run.best_step <= _steps_to_trust_a_guess(run):
        return False
    noise = step.scatter if isinstance(step, Observation) and step.scatter else 0.0
    if run.best_loss > ideal and run.best_loss + LUCKY_BEST_SIGMAS * noise > ideal + run.facts.min_gain:
        return False
    # One perfect minibatch says nothing of the model.
    level = level_under_noise(run)
    return level is None or run.sign * level <= ideal + run.facts.min_gain


def _steps_to_trust_a_guess(run: RunRecord) -> float:
    """Return how many steps a guessed ideal must stay unbeaten, since an accuracy of 1 may mean 1%."""
    if run.best_step > 0:
        return MIN_STEPS_FOR_NOISE
    slow_start = min(SLOW_START_STEPS, ENOUGH_SHARE_OF_BUDGET * (run.facts.budget or math.inf))
    return max(slow_start, MIN_STEPS_FOR_NOISE)


def _unless_schedule_vetoes(run: RunRecord) -> Reason | None:
    """Return the reason to stop that the judge has found, or None if the schedule is to be waited for."""
    schedule = run.schedule
    found = run.judge.explain_verdict()
    if found.worsening and schedule.is_high_since_best(run.facts.n_steps):
        schedule.waiting_for = Wait.END_OF_HIGH_RATE
    elif found.despite_schedule:
        schedule.waiting_for = None
    if schedule.waiting_for is not None:
        return None
    return Reason.WORSENING if found.worsening else Reason.STEADY


def has_levelled_off(report: Report) -> bool:
    """Return whether the run would have stopped, if it were not waiting for a change of the learning rate."""
    return report._view.has_levelled_off


def is_best_luck(report: Report) -> bool:
    """Return whether the values are so noisy that the best of them says nothing of its model."""
    return report._view.is_best_luck


class Ending(Part):
    """What an adapter knows of a run that no step shows, such as that a study has tried every point."""

    _fields: ClassVar = {name: name for name in ("evidence", "is_done", "is_vetoed", "best_value")}

    def __init__(self, evidence: str = "", *, is_done: bool = False, is_vetoed: bool = False) -> None:
        self.evidence = evidence  # in place of the monitor's
        self.is_done = is_done
        self.is_vetoed = is_vetoed
        self.best_value = math.nan  # of the answer, where that is not the best step's

    def apply_to(self, report: Report) -> Report:
        """The monitor's report, with the verdict that follows from both."""
        if self.evidence and self.evidence != report.evidence:  # the forecast went with that evidence
            view = replace(report._view, longer_run=(None, None))
            evidence = self.evidence
            if view.overruled not in evidence:
                evidence = f"{view.overruled} {evidence}"
            report = replace(report, evidence=evidence, expected_gain=None, gain_bound=None, _view=view)
        if not math.isnan(self.best_value) and self.best_value != report.best_value and report.n_steps:
            view = replace(report._view, best_index=report.n_steps - 1)
            report = replace(report, best_value=self.best_value, best_step=report.n_steps - 1, _view=view)
        if self.is_vetoed:
            return replace(report, reason=Reason.RUNNING)
        if self.is_done:
            return replace(report, reason=Reason.STEADY)
        return report
