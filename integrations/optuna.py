"""Steady-state stopping for Optuna studies."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from ssconverge import Detector, Observation, Report
from ssconverge._observation import from_replicates, is_finite

from ._adapter import Signal, SignalAdapter
from ._optuna_replay import Replay, finishing_order, is_usable, signs_of

__all__ = ["SteadyStateCallback"]

# A signal's draws are kept in the study's user attributes under this prefix and the trial's number.
_DRAWS = "ssconverge:v1:"


class SteadyStateCallback(SignalAdapter):
    """Stop a study when its best trials, or its Pareto front, no longer improve.

    The verdict comes from the stored trials, so a loaded study and all workers on one storage agree.
    Only complete, finite, feasible trials are evidence, and the sampler's random start-up is left out.
    In the report a step is one such trial, and ``best_step`` is the best trial's number.

    Parameters
    ----------
    signal : callable, optional
        Called with the best trial's parameters after each trial, for example a `WorstOfN`. Its draws
        are stored in the study's user attributes. Single-objective studies only.
    detector : Detector, optional
        The test for steady state; `Plateau` by default.
    warmup : int
        How many opening trials to leave out, if that is more than the sampler's start-up.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    """

    _fields = (*SignalAdapter._fields, "_best_number", "_best_value")

    def __init__(
        self,
        *,
        signal: Signal | None = None,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        super().__init__(signal=signal, detector=detector, warmup=warmup, verbose=verbose)
        self._best_number, self._best_value = -1, 0.0
        self._forget_study()

    def _forget_study(self) -> None:
        self._lock = threading.RLock()
        self._study: tuple[Any, ...] = ()
        self._replay: Replay | None = None
        self._n_read = 0
        self._waiting: list[int] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_lock": None, "_replay": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._forget_study()

    @property
    def report(self) -> Report:
        """The verdict on the study as it was last seen."""
        with self._lock:
            report = self._monitor.report
            if self._best_number < 0:
                return report
            return replace(report, best_step=self._best_number, best_value=self._best_value)

    def __call__(self, study: Study, trial: FrozenTrial) -> None:
        if self._decide(study, trial):
            study.stop()

    def should_stop(self, study: Study) -> bool:
        """Whether the study is finished, for ask-and-tell loops. It never calls ``study.stop()``."""
        return self._decide(study, None)

    def _decide(self, study: Study, finished: FrozenTrial | None) -> bool:
        if not isinstance(study, Study):
            raise TypeError(f"study must be an optuna.Study, got {type(study).__name__}")
        if self.signal is not None:
            self._store_draws(study, finished)
        with self._lock:
            self._catch_up(study)
            return self._tell()

    def _store_draws(self, study: Study, finished: FrozenTrial | None) -> None:
        """Put the best parameters through the signal, once for each trial that ends."""
        if len(study.directions) > 1:
            raise ValueError(
                "signal= needs one best trial, which a multi-objective study lacks; leave it out"
            )
        usable = [trial for trial in study.get_trials(deepcopy=False) if is_usable(trial)]
        finished = finished or max(usable, key=finishing_order, default=None)
        if finished is None or not is_usable(finished) or f"{_DRAWS}{finished.number}" in study.user_attrs:
            return
        sign = signs_of(study)[0]
        step = self._measure(dict(min(usable, key=lambda trial: sign * trial.values[0]).params))
        draws = list(step.replicates or [step.value]) if is_finite(step) else []
        study.set_user_attr(f"{_DRAWS}{finished.number}", {"draws": draws, "n_evals": step.n_evals})

    def _catch_up(self, study: Study) -> None:
        """Feed the trials that ended since the last look, or start over if one belongs further back."""
        trials = study.get_trials(deepcopy=False)
        identity = (study.study_name, trials[0].datetime_complete if trials else None, _startup(study))
        if self._replay is None or identity != self._study or len(trials) < self._n_read:
            self._study, self._n_read, self._waiting = identity, 0, []
            self._replay = self._new_replay(study)
        stored = study.user_attrs if self.signal is not None else {}
        unread = [*(trials[number] for number in self._waiting), *trials[self._n_read :]]
        self._n_read = len(trials)
        self._waiting = [trial.number for trial in unread if not trial.state.is_finished()]
        new = sorted(filter(is_usable, unread), key=finishing_order)
        fed = self._replay.trials
        late_draws = [number for number in self._undrawn if f"{_DRAWS}{number}" in stored]
        if late_draws or (new and fed and finishing_order(new[0]) < finishing_order(fed[-1])):
            new = sorted([*fed, *new], key=finishing_order)
            self._replay = self._new_replay(study)
        for trial in new:
            self._replay.add(trial, self._stored_draws(stored, trial))
        best = self._replay.best
        if best is not None:
            self._best_number, self._best_value = best.number, self._replay.best_value

    def _stored_draws(self, stored: dict[str, Any], trial: FrozenTrial) -> Observation | None:
        entry = stored.get(f"{_DRAWS}{trial.number}")
        if entry is None and self.signal is not None:
            self._undrawn.append(trial.number)  # another worker may be measuring it now
        if not entry or not entry["draws"]:
            return None
        return from_replicates(entry["draws"], n_evals=entry["n_evals"])

    def _new_replay(self, study: Study) -> Replay:
        replay = Replay(signs_of(study), self.detector, max(self.warmup, _startup(study)))
        self._monitor, self._best_number = replay.monitor, -1
        self._undrawn: list[int] = []
        return replay


def _startup(study: Study) -> int:
    """How many trials the sampler draws at random first. Optuna has no public way to ask."""
    sampler = getattr(study.sampler, "_base_sampler", study.sampler)
    return getattr(sampler, "_n_startup_trials", None) or getattr(sampler, "population_size", None) or 0
