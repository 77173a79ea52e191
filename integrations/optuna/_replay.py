"""Feeds a study's stored trials to a monitor, in an order that every worker agrees on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from typing import ClassVar

from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FixedTrial, FrozenTrial, TrialState

from ssconverge import Monitor, Observation, Report
from ssconverge._saving.codec import Part
from ssconverge._stopping.verdict import Ending

from ._space import Space, scaled_params

NOISY = (
    "The leading trials look noisy, so the best may be the luckiest; confirm_best(study, objective) looks "
    "for a better answer."
)


def is_complete_and_feasible(trial: FrozenTrial) -> bool:
    """Its values must be finite, too."""
    return trial.state is TrialState.COMPLETE and all(map(math.isfinite, trial.values)) and is_feasible(trial)


def is_evidence(trial: FrozenTrial) -> bool:
    """A trial that was pruned for its values counts too. One that has none was merely skipped."""
    return is_complete_and_feasible(trial) or (
        trial.state is TrialState.PRUNED and bool(trial.intermediate_values)
    )


def is_feasible(trial: FrozenTrial) -> bool:
    return all(value <= 0 for value in constraints_of(trial))


def constraints_of(trial: FrozenTrial | FixedTrial) -> list[float]:
    named = getattr(trial, "constraints", None)
    if named is not None:
        return list(named.values())
    return list(trial.system_attrs.get("constraints") or ())  # where samplers keep them before Optuna 5


def signs_of(study: Study) -> list[float]:
    return [-1.0 if direction is StudyDirection.MAXIMIZE else 1.0 for direction in study.directions]


def finishing_order(trial: FrozenTrial) -> tuple[datetime, int]:
    return _local(trial.datetime_complete or datetime.min), trial.number


def ended_before(trial: FrozenTrial, other: FrozenTrial) -> bool:
    """Whether a trial had ended when the other began."""
    began = _local(other.datetime_start or datetime.max)
    return trial.number < other.number and trial.state.is_finished() and finishing_order(trial)[0] <= began


def _local(moment: datetime) -> datetime:
    """Optuna 4 gives a time zone with the trials that Optuna 5 has stored, and none with its own."""
    return moment.astimezone().replace(tzinfo=None) if moment.tzinfo else moment


class Replay(Part):
    """The verdict on a sequence of trials, extended one trial at a time.

    A stop stands against trials that were already running when it came, so that all workers leave
    together. A trial begun later can lift it: somebody has gone on with the study.
    """

    # Only what a report needs is saved. The rest is read from the study again.
    _fields: ClassVar = {
        "monitor": "monitor",
        "best_trial": "_best_trial",
        "stop_stands": "_stop_stands",
        "note": "_note",
        "waiting_for": "waiting_for",
        "looks_noisy": "looks_noisy",
    }

    def __init__(self, signs: list[float], new_monitor: Callable[..., Monitor]) -> None:
        # A front's hypervolume is to be maximized, so each of its objectives is turned that way.
        mode = "min" if signs == [1.0] else "max"
        likely_ideal = 0.0 if len(signs) == 1 else None  # a loss can fall by orders of magnitude
        self.monitor = new_monitor(kind="trials", mode=mode, likely_ideal=likely_ideal)
        self._signs = [-sign for sign in signs] if len(signs) > 1 else [1.0]
        self.budget = self.monitor.budget
        self._space = Space()
        self._note = ""  # evidence that the monitor does not have
        self.waiting_for = ""  # what holds a stop back
        self.looks_noisy = False  # as it was judged at a stop
        self.noise_judged_at = 0  # trials
        self.trials: list[FrozenTrial] = []
        self._leading: list[list[float]] = []  # the values of the two best trials
        self._best_trial = -1
        self._stop_stands = False
        self._stopped_at = datetime.min

    def add(self, trial: FrozenTrial, draws: Observation | None = None) -> None:
        """Take the next trial to finish, and the signal's draws after it if there are any."""
        if trial.state is TrialState.COMPLETE:
            values = [sign * value for sign, value in zip(self._signs, trial.values)]
            point = scaled_params(trial)
            self._leading = sorted([*self._leading, values], reverse=self.monitor.mode == "max")[:2]
        elif self._leading:  # a pruned trial found nothing better, so it ties with the runner-up
            values = self._leading[-1]
            point = None
        else:
            return
        self.trials.append(trial)
        if self.budget is not None:  # it counts failed trials too, and the monitor does not
            self.monitor.budget = math.ceil(
                self.budget * len(self.trials) / max(trial.number + 1, len(self.trials))
            )
        changed = self._space.add(trial)
        self.monitor.resume(afresh=changed)
        stop = self.monitor.update(values if len(values) > 1 else values[0], point=point, signal=draws)
        exhausted = self._space.is_exhausted and len(self.trials) > self.monitor.warmup
        self._note = (
            f"Every one of the {self._space.size} points of the space has been tried." if exhausted else ""
        )
        if stop or exhausted:
            if not self._stop_stands:
                self._stop_stands = True
                self._stopped_at = finishing_order(trial)[0]
        elif changed or _local(trial.datetime_start or datetime.max) >= self._stopped_at:
            self._stop_stands = False
        self._best_trial = self.trials[self.monitor.report.best_step or 0].number

    @property
    def has_reached_ideal(self) -> bool:
        best = self.monitor.report.best_value
        ideal = self.monitor.ideal
        if best is None or ideal is None:
            return False
        return best <= ideal if self.monitor.mode == "min" else best >= ideal

    @property
    def report(self) -> Report:
        """The monitor's report, with the best trial's number as the best step."""
        ending = Ending(self._note, is_done=self._stop_stands, is_vetoed=bool(self.waiting_for))
        report = ending.apply_to(self.monitor.report)
        if self.waiting_for:
            report = replace(report, evidence=f"{report.evidence} A stop waits for {self.waiting_for}.")
        if self.looks_noisy and report.stopped:
            report = replace(report, evidence=f"{report.evidence} {NOISY}")
        return replace(report, best_step=None if report.best_step is None else self._best_trial)
