"""The callback for Optuna studies."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

from optuna import Study
from optuna.trial import FrozenTrial

from ssconverge import Observation, Report
from ssconverge._observation import from_replicates, is_finite

from .._common.adapter import Signal, SignalAdapter, measure
from .._common.options import documented
from .._common.runs import Start
from ._replay import Replay, finishing_order, is_usable, signs_of

# A signal's draws are kept in the study's user attributes under this prefix and the trial's number.
_DRAWS = "ssconverge:v1:"


@documented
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
    warmup : int
        How many opening trials to leave out, if that is more than the sampler's start-up.
    ...
    """

    _framework = "optuna"
    _fields: ClassVar = {**SignalAdapter._fields, "replay": "_replay"}

    def _forget(self) -> None:
        super()._forget()
        self._replay = Replay([1.0], self._new_monitor)
        self._waiting: list[int] = []  # trials that had not ended at the last look
        self._undrawn: list[int] = []  # and those whose signal another worker may be measuring

    @property
    def report(self) -> Report:
        """The verdict on the study as it was last seen."""
        with self._claim.lock:
            return self._replay.report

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
            self._store_draws(self.signal, study, finished)
        with self._claim.lock:
            self._catch_up(study)
            stopped = self.report.stopped
            self._tell(stopped)
            return stopped

    def _store_draws(self, signal: Signal, study: Study, finished: FrozenTrial | None) -> None:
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
        step = measure(signal, dict(min(usable, key=lambda trial: sign * trial.values[0]).params))
        draws = list(step.replicates or [step.value]) if is_finite(step) else []
        study.set_user_attr(f"{_DRAWS}{finished.number}", {"draws": draws, "n_evals": step.n_evals})

    def _catch_up(self, study: Study) -> None:
        """Feed the trials that ended since the last look, or start over if one belongs further back."""
        trials = study.get_trials(deepcopy=False)
        # A study holds all its evidence, so reading it again from its first trial loses nothing.
        start = Start((study,), mark=str(_startup(study)))
        if not self._replay.trials or self._run.is_other(start):
            self._forget()
            self._run.follow(start)
            self._replay = self._new_replay(study)
        stored = study.user_attrs if self.signal is not None else {}
        unread = [*(trials[number] for number in self._waiting), *trials[self._run.position + 1 :]]
        self._run.position = len(trials) - 1
        self._waiting = [trial.number for trial in unread if not trial.state.is_finished()]
        new = sorted(filter(is_usable, unread), key=finishing_order)
        fed = self._replay.trials
        late_draws = [number for number in self._undrawn if f"{_DRAWS}{number}" in stored]
        if late_draws or (new and fed and finishing_order(new[0]) < finishing_order(fed[-1])):
            new = sorted([*fed, *new], key=finishing_order)
            self._replay = self._new_replay(study)
        for trial in new:
            self._replay.add(trial, self._stored_draws(stored, trial))

    def _stored_draws(self, stored: dict[str, Any], trial: FrozenTrial) -> Observation | None:
        entry = stored.get(f"{_DRAWS}{trial.number}")
        if entry is None and self.signal is not None:
            self._undrawn.append(trial.number)
        if not entry or not entry["draws"]:
            return None
        return from_replicates(entry["draws"], n_evals=entry["n_evals"])

    def _new_replay(self, study: Study) -> Replay:
        self._undrawn = []
        return Replay(signs_of(study), partial(self._new_monitor, warmup=max(self.warmup, _startup(study))))


def _startup(study: Study) -> int:
    """How many trials the sampler draws at random first. Optuna has no public way to ask."""
    sampler = getattr(study.sampler, "_base_sampler", study.sampler)
    return getattr(sampler, "_n_startup_trials", None) or getattr(sampler, "population_size", None) or 0
