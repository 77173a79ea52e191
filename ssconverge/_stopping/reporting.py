"""Makes the `Report` of a run: its forecast, and its evidence in words."""

from __future__ import annotations

import math

from .level import level_under_noise
from .record import RunRecord
from .report import WAITS_FOR, Reason, Report, View
from .rules.forecast import Pace
from .schedules import Wait, in_words
from .state import State
from .verdict import has_reached_ideal

# A shorter run is likely to be a validation curve, whose best value belongs to a better model.
MIN_STEPS_FOR_LUCK = 200


def make_report(run: RunRecord, name: str, unit: str) -> Report:
    explanation = run.judge.explain_verdict()
    n_steps = len(run.history.values)
    budget = run.facts.budget
    steps_left = None if budget is None or n_steps > budget else budget - n_steps
    level = level_under_noise(run) if n_steps >= MIN_STEPS_FOR_LUCK else None
    loss = run.best_loss if level is None else run.sign * level
    steps_ahead = n_steps if steps_left is None else steps_left
    expected_gain, gain_bound = _forecast(run, explanation.pace, loss, steps_ahead)
    longer_run = _forecast(run, explanation.pace, loss, n_steps) if steps_left == 0 else (None, None)
    overruled = _overruled(run)
    sentences = overruled, _luck(level), _evidence(run, explanation.text)
    has_best = run.best_step >= 0
    view = View(
        run.history,
        run.best_step,
        mode="min" if run.sign > 0 else "max",
        statistic=(explanation.statistic, explanation.threshold),
        name=name,
        unit=unit,
        left=steps_left,
        average=run.facts.average,
        best_label=run.best_label,
        overruled=overruled,
        is_out_of_patience=run.is_out_of_patience,
        is_best_luck=level is not None,
        has_levelled_off=run.judge.state is State.STEADY,
        longer_run=longer_run,
    )
    return Report(
        reason=run.reason,
        n_steps=n_steps,
        best_step=run.best_step if has_best else None,
        best_value=run.sign * run.best_loss if has_best else None,
        extra_evals=run.extra_evals,
        evidence=" ".join(filter(None, sentences)),
        expected_gain=expected_gain,
        gain_bound=gain_bound,
        _view=view,
    )


def _forecast(
    run: RunRecord, pace: Pace | None, loss: float, steps: int
) -> tuple[float, float] | tuple[None, None]:
    """Return the gain expected from this loss in so many more steps, and its bound."""
    # No forecast sees past a jump of the rate.
    is_jump_ahead = run.schedule.waiting_for in (Wait.RATE_CHANGE, Wait.RATE_DROP)
    if pace is None or is_jump_ahead or run.reason is Reason.NON_FINITE:
        return None, None
    distance = math.inf if run.facts.ideal is None else max(loss - run.facts.ideal, 0.0)
    bound = min(pace.bound_in(steps), distance)
    if not math.isfinite(bound):
        return None, None
    return min(pace.gain_in(steps), distance), bound


def _overruled(run: RunRecord) -> str:
    """Return the sentence that says when the detector was first overruled, or "" if it never was."""
    if not run.overruled_at or run.own_judge is None:
        return ""
    name = type(run.own_judge.detector).__name__
    said = f"{name} first said steady after {run.overruled_at} steps, but a wait or a veto overruled that"
    return f"{said}. ({run.overruled_by})" if run.overruled_by else f"{said}."


def _luck(level: float | None) -> str:
    """Return the sentence that gives the level of a stream, or "" if the run is none."""
    if level is None:
        return ""
    return f"The values are so noisy that the best one is luck: their level is about {level:.4g}."


def _evidence(run: RunRecord, from_detector: str) -> str:
    if run.reason is Reason.NON_FINITE:
        return f"The last {run.n_non_finite} values were not finite."
    if run.is_out_of_patience:
        return f"Nothing beat the best value within the patience of {run.patience}."
    ideal = run.facts.ideal
    if ideal is not None and run.reason is Reason.STEADY and has_reached_ideal(run):
        if run.best_loss > ideal:
            return f"The best value is within min_gain of the ideal, {run.sign * ideal:g}."
        verb = "is" if run.best_loss == ideal else "has passed"
        return f"The best value {verb} the ideal, {run.sign * ideal:g}."
    if run.warmup and len(run.history.values) <= run.warmup:
        return f"The first {run.warmup} steps are warm-up, and no evidence."
    if run.opening.count > 1:
        return "Every value so far is the same, which is no evidence of convergence."
    if len(run.history.values) == run.facts.budget and run.judge.state is State.UNDECIDED:
        return "The budget ended before it was clear whether the objective had settled."
    wait = run.schedule.waiting_for
    if wait is None:
        return from_detector
    return f"{from_detector}{WAITS_FOR}{in_words(wait)}."
