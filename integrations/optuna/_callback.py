"""The callback for Optuna studies."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

from ssconverge import Report

from .._common.adapter import Signal, SignalAdapter, measure
from .._common.runs import Start
from ._confirm import look_noisy
from ._replay import Replay, ended_before, finishing_order, is_complete_and_feasible, is_evidence, signs_of
from ._stored import Draws, Sampling, merge_sampling, sampling_of

# Reading other workers' draws costs as much as the study is long, so between reads it grows by this factor.
GROWTH_BETWEEN_READS = 1.05


class SteadyStateCallback(SignalAdapter):
    """Stop a study when its best trials, or its Pareto front, no longer improve.

    The verdict comes from the stored trials, so a loaded study and all workers on one storage agree.
    Complete, finite, feasible trials are evidence, and pruned ones count as tries that found nothing
    better. The sampler's random start-up is left out.
    In the report a step is one such trial, and ``best_step`` is the best trial's number.

    Parameters
    ----------
    signal : callable, optional
        Called with the best trial's parameters after each trial, for example a `WorstOfN`. Its draws
        are stored in the study's user attributes. Single-objective studies only.
    budget : int, optional
        The ``n_trials`` of the call of ``optimize``, summed over all workers. Optuna tells no callback of
        it, and a short study stops far sooner if you do. For `should_stop` it is the whole study's.
    warmup : int
        How many opening trials to leave out, if that is more than 10 and the sampler's start-up.
    ideal : float, optional
        The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. If
        a value is better still, it is ignored from then on.
    min_gain : float, optional
        A remaining gain under this, in the objective's units, is nothing to you.
    caution : float
        More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier
        stop.
    detector : Detector, optional
        Another test for steady state than `Plateau`. The waits, the stop on a rise and the vetoes still
        apply, unless you wrote the detector yourself. Each run works on a fresh copy of it.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    """

    _fields: ClassVar = {**SignalAdapter._fields, "replay": "_replay"}

    def _forget(self) -> None:
        super()._forget()
        self._replay = Replay([1.0], self._new_monitor)
        self._draws = Draws()
        self._sampling = Sampling()
        self._unfinished: list[FrozenTrial] = []  # trials that had not ended at the last look,
        self._pending: list[FrozenTrial] = []  # those that have and are not in the replay yet,
        self._without_draws: list[int] = []  # and those that went into it without their signal's draws
        self._best: FrozenTrial | None = None
        self._read_at = 0  # the study's length when the draws were last read
        self._earlier = 0  # trials from before the present call of `optimize`, which the budget leaves out
        self._next_call = 0  # a trial with this number or a higher one belongs to another call

    def _hand_to_monitors(self, name: str, value: object) -> None:
        self._forget()  # the study holds all the evidence, and is read again

    @property
    def report(self) -> Report:
        """The verdict on the study as it was last seen."""
        with self._guard.lock:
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
        for name in ("signal", "ideal", "min_gain"):
            if getattr(self, name) is not None and len(study.directions) > 1:
                raise ValueError(
                    f"{name}= needs one best value, which a multi-objective study lacks; leave it out"
                )
        if self.signal is not None:
            self._store_draws(self.signal, study, finished)
        with self._guard.lock:
            self._read_trials(study, is_optimizing=finished is not None)
            if finished is not None and self.budget is not None and finished.number >= self._next_call:
                self._begin_call(study, finished, self.budget)
            self._feed(study, at_once=finished is None)
            self._replay.waiting_for = self._waiting_for()
            stopped = self.report.stopped
            if stopped and len(study.directions) == 1:
                self._judge_noise(signs_of(study)[0])
            if stopped:
                self._next_call = self._run.position + 1
            self._tell(stopped)
            return stopped

    def _judge_noise(self, sign: float) -> None:
        """That fits a model, so a study that goes on beyond its stop has it done only now and then."""
        replay = self._replay
        if len(replay.trials) >= GROWTH_BETWEEN_READS * replay.noise_judged_at:
            complete = [trial for trial in replay.trials if trial.state is TrialState.COMPLETE]
            replay.looks_noisy = look_noisy(complete, sign)
            replay.noise_judged_at = len(replay.trials)

    def _begin_call(self, study: Study, first: FrozenTrial, budget: int) -> None:
        """Count the budget from here, so that a study that is given more trials can use them."""
        trials = study.get_trials(deepcopy=False)
        earlier = sum(ended_before(trial, first) for trial in trials)
        if self._next_call and earlier < first.number:  # other threads of the same call were still at work
            return
        self._next_call = earlier + budget
        if earlier != self._earlier:
            self._earlier = earlier
            self._pending = [*self._replay.trials, *self._pending]
            self._replay = self._new_replay(study)

    def _read_trials(self, study: Study, is_optimizing: bool) -> None:
        """Find the trials that have ended since the last look."""
        # A study holds all its evidence, so reading it again from its first trial loses nothing.
        own = sampling_of(study)
        start = Start((study,), mark=str(own))
        left_grid = is_optimizing and self._sampling.exhaustive and not own.exhaustive
        if not self._run.is_about(study) or self._run.is_other(start) or left_grid:
            self._forget()
            self._sampling = merge_sampling(study, is_optimizing)
            self._run.follow(start)
            self._replay = self._new_replay(study)
        trials = study.get_trials(deepcopy=False)
        unread = [*(trials[trial.number] for trial in self._unfinished), *trials[self._run.position + 1 :]]
        self._run.position = len(trials) - 1
        self._unfinished = [trial for trial in unread if not trial.state.is_finished()]
        ended = list(filter(is_complete_and_feasible, unread))
        sign = signs_of(study)[0]
        self._pending += filter(is_evidence, unread)
        self._best = min(filter(None, [self._best, *ended]), key=lambda t: sign * t.values[0], default=None)

    def _store_draws(self, signal: Signal, study: Study, finished: FrozenTrial | None) -> None:
        """Put the best parameters through the signal, once for each trial that ends."""
        with self._guard.lock:
            self._read_trials(study, is_optimizing=finished is not None)
            if finished is None and (len(self._pending) > 1 or not self._replay.trials):
                self._draws.read(study)  # others have been at work, and may have measured the last trial
            finished = finished or max(
                filter(is_complete_and_feasible, self._pending), key=finishing_order, default=None
            )
            best = self._best
            draws = self._draws
        if (
            best is not None
            and finished is not None
            and is_complete_and_feasible(finished)
            and finished.number not in draws
        ):
            draws.store(study, finished.number, measure(signal, dict(best.params)))

    def _feed(self, study: Study, at_once: bool) -> None:
        """Give the replay the new trials, or start it over if one of them belongs further back."""
        new = sorted(self._pending, key=finishing_order)
        fed = self._replay.trials
        size = self._run.position + 1
        if self.signal is not None:
            due = size >= GROWTH_BETWEEN_READS * self._read_at
            foreign = any(map(self._lacks_draws, new))
            if foreign and not (due or at_once):
                return
            if foreign or (self._without_draws and due):
                self._draws.read(study)
                self._read_at = size
        late_draws = any(number in self._draws for number in self._without_draws)
        if late_draws or (new and fed and finishing_order(new[0]) < finishing_order(fed[-1])):
            new = sorted([*fed, *new], key=finishing_order)
            self._replay = self._new_replay(study)
        self._pending = []
        for trial in new:
            self._replay.add(trial, self._draws.get(trial.number))
            if self.signal is not None and self._lacks_draws(trial):
                self._without_draws.append(trial.number)

    def _lacks_draws(self, trial: FrozenTrial) -> bool:
        return trial.state is TrialState.COMPLETE and trial.number not in self._draws

    def _new_replay(self, study: Study) -> Replay:
        self._without_draws = []
        warmup = max(self.warmup, self._sampling.start_up)
        replay = Replay(signs_of(study), partial(self._new_monitor, warmup=warmup))
        replay.budget = None if self.budget is None else self._earlier + self.budget
        return replay

    def _waiting_for(self) -> str:
        if any(trial.state is TrialState.WAITING for trial in self._unfinished):
            return "the queued trials"
        is_asked = self.budget is not None or self.min_gain is not None or self._replay.has_reached_ideal
        if self._sampling.exhaustive and not is_asked:
            return "the end of the grid, unless budget= or min_gain= is given"
        return ""
