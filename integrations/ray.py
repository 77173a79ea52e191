"""Steady-state stopping for Ray Tune."""

from __future__ import annotations

import weakref
from typing import Any

from ssconverge import Detector, Monitor, Report, _checks
from ssconverge._extras import needs
from ssconverge._observation import as_loss, read
from ssconverge._schedule import Outlook
from ssconverge._search import Leaderboard

with needs("ray"):
    from ray.tune import Stopper
    from ray.tune.execution.tune_controller import TuneController
    from ray.tune.utils import flatten_dict

from ._callers import caller_locals
from ._training import PARAMETERS, TrainingAdapter

__all__ = ["SteadyStateCallback"]


class SteadyStateCallback(TrainingAdapter, Stopper):
    __doc__ = f"""A Tune ``Stopper``: pass it as ``RunConfig(stop=...)``.

    It stops each trial on steady state. A trial may report "lr" and "hold", which mean what they do in
    `Monitor.update`.

    Parameters
    ----------
    monitor : str, optional
        The reported metric to watch; by default the validation loss, such as "val_loss", or else "loss".
    experiment : bool
        Whether also to stop the whole experiment, once its best finished trials no longer improve.
    {PARAMETERS}
    """

    _options = (*TrainingAdapter._options, "experiment")
    _fields = (*TrainingAdapter._fields, "_board", "_count", "_ids", "_trials", "_finished")

    def __init__(
        self,
        *,
        monitor: str | None = None,
        experiment: bool = False,
        mode: str | None = None,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        super().__init__(monitor=monitor, mode=mode, detector=detector, warmup=warmup, verbose=verbose)
        self.experiment = _checks.flag("experiment", experiment)
        self._controller: Any = None

    def _forget(self) -> None:
        super()._forget()
        self._board, self._count = Leaderboard(), 0
        self._ids: list[str] = []
        self._trials: list[Monitor] = []
        self._finished: list[bool] = []

    def _template(self, name: str) -> Any:
        item = {"_ids": "", "_trials": self._monitor, "_finished": False}.get(name)
        return getattr(self, name) if item is None else [item] * self._count

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_controller": None}

    @property
    def reports(self) -> dict[str, Report]:
        """Each trial's report, by its id."""
        return {trial_id: trial.report for trial_id, trial in zip(self._ids, self._trials)}

    @property
    def report(self) -> Report:
        """The best trial's report. With `experiment` it is the experiment's, in which a step is a trial."""
        best = min(self._trials, key=lambda trial: trial._best_loss, default=self._monitor)
        return (self._monitor if self.experiment else best).report

    def _notice_experiment(self) -> None:
        """Start afresh in a new experiment. Tune does not tell a stopper when one begins."""
        controller = caller_locals(TuneController).get("self")
        if controller is not None and (self._controller is None or self._controller() is not controller):
            self._resumed = self._resumed or controller.resumed
            self._begin()
            self._controller = weakref.ref(controller)

    def stop_all(self) -> bool:
        self._notice_experiment()
        return self.experiment and self._stopped

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        self._notice_experiment()
        metrics = {key: value for key, value in flatten_dict(result).items() if not key.startswith("config/")}
        name = self._wanted(metrics) or "loss"
        if name not in metrics:
            raise self._missing(metrics)
        step, ahead = read(metrics[name]), Outlook.from_user(metrics.get("lr"), metrics.get("hold", False))
        if not self._name:
            self._watch(name)
            self._monitor.warmup = 0  # warm-up is for the trials
        if trial_id not in self._ids:
            self._ids.append(trial_id)
            self._trials.append(Monitor(mode=self._monitor.mode, detector=self.detector, warmup=self.warmup))
            self._finished.append(False)
            self._count += 1
        index = self._ids.index(trial_id)
        trial = self._trials[index]
        # Tune repeats a trial's last result to say that it is done, and results after a restored checkpoint.
        fresh = result.get("training_iteration", float("inf")) > trial._n_steps
        stop = trial._update(step, ahead) if fresh else trial._stopped
        if (stop or result.get("done")) and not self._finished[index] and trial._best_step >= 0:
            self._finished[index] = True
            # Which entries of a config are searched is not told, so a long one counts as five.
            n_params = min(len(flatten_dict(result.get("config", {}))), 5) or 1
            seen = self._board.observe(trial._best_loss, n_params)
            self._monitor.update(as_loss(seen, self._monitor._sign))
        if self.verbose:
            self._progress.show(
                lambda: self.report if self.experiment else trial.report,
                self._stopped if self.experiment else stop,
            )
        return stop
