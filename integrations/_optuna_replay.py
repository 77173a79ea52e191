"""Feeds a study's stored trials to a monitor, in an order that every worker agrees on."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime

from optuna import Study
from optuna.distributions import FloatDistribution, IntDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from ssconverge import Detector, Monitor, Observation, Reason, Report
from ssconverge._observation import as_loss
from ssconverge._search import Front, Leaderboard, Neighbours

# A front's reference point is fixed from at least this many trials.
OPENING_TRIALS = 10


def is_usable(trial: FrozenTrial) -> bool:
    """Whether a trial is evidence: complete, finite and feasible."""
    return (
        trial.state is TrialState.COMPLETE
        and all(map(math.isfinite, trial.values))
        and all(value <= 0 for value in trial.constraints.values())
    )


def signs_of(study: Study) -> list[float]:
    return [-1.0 if direction is StudyDirection.MAXIMIZE else 1.0 for direction in study.directions]


def finishing_order(trial: FrozenTrial) -> tuple[datetime, int]:
    return trial.datetime_complete or datetime.min, trial.number


def _place(trial: FrozenTrial) -> dict[str, float]:
    """Each parameter as a share of its range. Two categories are a whole range apart."""
    place = {}
    for name, space in trial.distributions.items():
        value = space.to_internal_repr(trial.params[name])
        if isinstance(space, FloatDistribution | IntDistribution) and space.low < space.high:
            value = (
                math.log(value) / math.log(space.high / space.low)
                if space.log
                else value / (space.high - space.low)
            )
        place[name] = value
    return place


class Replay:
    """The verdict on a sequence of usable trials, extended one trial at a time.

    A stop stands against trials that were already running when it came, so that all workers leave
    together. A trial begun later can lift it: somebody has gone on with the study.
    """

    def __init__(self, signs: list[float], detector: Detector | None, warmup: int) -> None:
        # A front's hypervolume is to be maximized, whatever the objectives' own directions.
        self.monitor = Monitor(mode="min" if signs == [1.0] else "max", detector=detector, warmup=warmup)
        self.trials: list[FrozenTrial] = []
        self.best: FrozenTrial | None = None
        self._signs = signs
        self._board = Leaderboard()
        self._neighbours = Neighbours()
        self._front: Front | None = None
        self._n_params = 0
        self._best_loss = math.inf
        self._stopped_at: datetime | None = None

    def add(self, trial: FrozenTrial, draws: Observation | None) -> None:
        """Take the next trial to finish, and the signal's draws after it if there are any."""
        self.trials.append(trial)
        self._n_params = max(self._n_params, len(trial.params))
        step = self._observe(trial)
        if step.level is not None and step.level < self._best_loss:
            self.best, self._best_loss = trial, step.level
        step = as_loss(step, self.monitor._sign)  # its own inverse: back to the study's direction
        if draws is not None:
            step = replace(step, replicates=draws.replicates, scatter=draws.scatter, n_evals=draws.n_evals)
        # Around the monitor's latch: a stored study may go on past a stop.
        if self.monitor._advance(step) is not Reason.RUNNING:
            self._stopped_at = self._stopped_at or finishing_order(trial)[0]
        elif self._stopped_at and (trial.datetime_start or datetime.max) >= self._stopped_at:
            self._stopped_at = None
        self.monitor._reason = Reason.STEADY if self._stopped_at else Reason.RUNNING

    @property
    def best_value(self) -> float:
        return self.monitor._sign * self._best_loss

    @property
    def report(self) -> Report:
        """The monitor's report, with the best trial's number as the best step."""
        if self.best is None:
            return self.monitor.report
        return replace(self.monitor.report, best_step=self.best.number, best_value=self.best_value)

    def _observe(self, trial: FrozenTrial) -> Observation:
        losses = self._losses(trial)
        if len(losses) == 1:
            self._neighbours.add(losses[0], _place(trial))
            return self._board.observe(losses[0], self._n_params, self._neighbours.scatter)
        if self._front is not None:
            return self._front.observe(losses, self._n_params)
        if len(self.trials) >= OPENING_TRIALS:
            opening = [self._losses(item) for item in self.trials]
            if (
                all(min(column) < max(column) for column in zip(*opening))
                or len(opening) >= 10 * OPENING_TRIALS
            ):
                self._front = Front(opening)
        return Observation(0.0, level=0.0)

    def _losses(self, trial: FrozenTrial) -> list[float]:
        return [sign * value for sign, value in zip(self._signs, trial.values)]
