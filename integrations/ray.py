"""Steady-state stopping for Ray Tune."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from ssconverge import Detector, Monitor, Observation, Report, _checks
from ssconverge._extras import needs
from ssconverge._saving.codec import Part
from ssconverge._stopping import metric_names
from ssconverge._stopping.rules.pruning import N_RUNNERS_UP, Reports, reason_to_prune

from ._training.their_arguments import taking_their_arguments

with needs("ray"):
    from ray.tune import Stopper
    from ray.tune.execution.tune_controller import TuneController
    from ray.tune.utils import flatten_dict

from ._common.callers import calling_object, frames_in, warn_not_found
from ._common.runs import Start
from ._training.lifecycle import TrainingAdapter

__all__ = ["SteadyStateCallback"]

LONGEST_WAIT = 30  # results without the metric, before it counts as missing


class Course(Part):
    """What a trial has reported, for pruning."""

    _fields: ClassVar = {"steps": "steps", "values": "values", "why_pruned": "why_pruned"}

    def __init__(self) -> None:
        self.steps: list[float] = []
        self.values: list[float] = []
        self.why_pruned = ""

    def best_loss(self, sign: float) -> float:
        return min((sign * value for value in self.values if math.isfinite(value)), default=math.inf)

    def reports(self, sign: float) -> Reports:
        return Reports(dict(zip(self.steps, self.values)), sign)


class SteadyStateCallback(TrainingAdapter, Stopper):
    """A Tune ``Stopper``: pass it as ``RunConfig(stop=...)``.

    It stops each trial on steady state. A trial may report "lr" and "hold", which mean what they do in
    `Monitor.update`.

    Parameters
    ----------
    monitor : str, optional
        The reported metric to watch; by default the validation loss, such as "val_loss", or else the
        experiment's own ``metric``, or else "loss". Results without it are passed over.
    experiment : bool
        Whether also to stop the whole experiment, once its best finished trials no longer improve.
    prune : bool
        Whether also to stop each trial that cannot catch up with the best finished one, by the rule of
        Optuna's `SteadyStatePruner`.
    restore_best : bool
        It has no effect here, since a trial keeps its own model.
    mode : {"min", "max"}, optional
        Whether lower or higher is better. By default the framework or a clear name says which.
    budget : int, optional
        The most steps that the run may take. It may stop once the rest of them would gain little. A curve
        is not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their framework
        knows it.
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
    warmup : int
        How many opening steps to leave out. They are no evidence and cannot stop the run. Unless they are
        trials, they give up the best value to the first finite one that follows.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    wait_for_schedule : bool
        Whether a plateau waits while the learning rate has a change ahead, or cuts that still help.
    patience : int, optional
        An upper limit: the run stops at the latest this many steps after its best one, even if a drop of the
        learning rate is ahead. It stops sooner if it is steady.
    """

    _fields: ClassVar = {
        **TrainingAdapter._fields,
        "trials": "_trials",
        "finished": "_finished",
        "iterations": "_iterations",
        "courses": "_courses",
    }
    _validators: ClassVar = {
        **TrainingAdapter._validators,
        "prune": _checks.flag,
        "experiment": _checks.flag,
    }

    @taking_their_arguments
    def __init__(
        self,
        *,
        monitor: str | None = None,
        experiment: bool = False,
        mode: str | None = None,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
        restore_best: bool = True,
        wait_for_schedule: bool = True,
        prune: bool = False,
        patience: int | None = None,
    ) -> None:
        self.prune = prune
        self.experiment = experiment
        super().__init__(
            monitor=monitor,
            mode=mode,
            restore_best=restore_best,
            wait_for_schedule=wait_for_schedule,
            budget=budget,
            ideal=ideal,
            min_gain=min_gain,
            caution=caution,
            detector=detector,
            warmup=warmup,
            verbose=verbose,
            patience=patience,
        )

    def _forget(self) -> None:
        super()._forget()
        self._trials: dict[str, Monitor] = {}
        self._iterations: dict[str, float] = {}  # each trial's last that had the metric
        self._courses: dict[str, Course] = {}
        self._n_without = 0  # results before the metric first came
        self._finished: list[str] = []
        self._first_config: dict[str, Any] = {}
        self._searched: set[str] = set()  # the entries of the config that have been seen to vary

    def _hand_to_monitors(self, name: str, value: object) -> None:
        for monitor in self._trials.values():
            setattr(monitor, name, value)
        if name not in ("budget", "warmup", "patience"):  # which are for each trial
            super()._hand_to_monitors(name, value)

    def _item(self, name: str) -> object:
        if name == "trials":
            return self._new_monitor(kind="curve")
        return {"finished": "", "courses": Course()}.get(name, 0.0)

    @property
    def pruned(self) -> dict[str, str]:
        """Why each pruned trial was stopped, by its id."""
        return {name: course.why_pruned for name, course in self._courses.items() if course.why_pruned}

    @property
    def reports(self) -> dict[str, Report]:
        """Each trial's report, by its id."""
        return {trial_id: trial.report for trial_id, trial in self._trials.items()}

    @property
    def report(self) -> Report:
        """The best trial's report. With `experiment` it is the experiment's, in which a step is a trial."""
        if self.experiment:
            return self._monitor.report
        reports = list(self.reports.values())
        pick = min if self._monitor.mode == "min" else max
        valued = [report for report in reports if report.best_value is not None]
        if not valued:
            return reports[0] if reports else self._monitor.report
        return pick(valued, key=lambda report: report.best_value or 0.0)

    def _notice_experiment(self) -> Any:
        """Return the experiment's controller, if it is found. Tune tells no stopper of a beginning."""
        controller = calling_object("ray", TuneController)
        if controller is None and any(frames_in("ray.tune")):
            warn_not_found(
                "the experiment's controller", "trials are stopped, but never the whole experiment"
            )
        if controller is not None:
            with self._guard.turn(controller):
                if not self._run.is_about(controller):
                    if controller.resumed:  # a restored experiment has a new controller
                        self._run.follow(Start())
                        self._run.loaded = True
                    self._guard.take(controller)
                    self._begin(Start((controller,)))
        return controller

    def stop_all(self) -> bool:
        # Called by a Tune whose controller cannot be found, the evidence may be an earlier experiment's.
        known = self._notice_experiment() is not None or not any(frames_in("ray"))
        return self.experiment and known and self._monitor.report.stopped

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        with self._guard.lock:
            self._notice_experiment()
            return self._on_result(trial_id, result)

    def _on_result(self, trial_id: str, result: dict[str, Any]) -> bool:
        metrics = {key: value for key, value in flatten_dict(result).items() if not key.startswith("config/")}
        self._settle_metric(metrics)
        trial = self._trials.get(trial_id)
        # Tune repeats a trial's last result to say that it is done, and results after a restored checkpoint.
        iteration = float(result.get("training_iteration", math.inf))
        if metrics.get(self._metric) is not None and iteration > self._iterations.get(trial_id, 0):
            trial = trial or self._curve_monitor(self._metric, self._monitor.mode)
            schedule = {"lr": metrics.get("lr"), "hold": metrics.get("hold", False)}
            if not self.wait_for_schedule:
                schedule = {}
            label = f"iteration {iteration:.0f}" if iteration < math.inf else ""
            trial.update(metrics[self._metric], **schedule, label=label)
            self._trials[trial_id] = trial
            self._iterations[trial_id] = iteration if iteration < math.inf else 0.0
            if self.prune:
                self._weigh_pruning(trial_id, iteration, metrics[self._metric], trial.report.stopped)
        if trial is None:
            return False
        report = trial.report
        is_pruned = trial_id in self._courses and bool(self._courses[trial_id].why_pruned)
        ended = report.stopped or is_pruned or result.get("done")
        if ended and trial_id not in self._finished and report.best_value is not None:
            self._finished.append(trial_id)
            self._monitor.update(Observation(report.best_value, n_params=self._count_searched(result)))
        if self.verbose:
            shown = self.report if self.experiment else report
            self._progress.show(lambda: shown, shown.stopped)
        return report.stopped or is_pruned

    def _weigh_pruning(self, trial_id: str, iteration: float, value: Any, has_stopped: bool) -> None:
        course = self._courses.setdefault(trial_id, Course())
        course.steps.append(iteration if iteration < math.inf else len(course.steps) + 1.0)
        course.values.append(_checks.scalar("the metric", value))
        sign = 1.0 if self._monitor.mode == "min" else -1.0
        finished = [self._courses[name] for name in self._finished if name in self._courses]
        complete = [other for other in finished if not other.why_pruned]
        if complete and not has_stopped and len(course.steps) > self.warmup:
            leader, *others = sorted(complete, key=lambda other: other.best_loss(sign))[: 1 + N_RUNNERS_UP]
            course.why_pruned = reason_to_prune(
                course.reports(sign),
                leader.reports(sign),
                lambda: [other.reports(sign) for other in others if other.best_loss(sign) < math.inf],
                self.caution,
            )

    def _settle_metric(self, metrics: dict[str, Any]) -> None:
        """A trial may validate only now and then, so a plain "loss" yields to a later validation loss."""
        guessed = self.monitor is None and self._metric == "loss" and not self._monitor.report.stopped
        if self._metric and not (guessed and metric_names.validation_loss(metrics)):
            return
        # The experiment's own metric and mode are known to no stopper.
        tuned = next(
            (f.f_locals for f in frames_in("ray") if f.f_code.co_name == "run" and "metric" in f.f_locals), {}
        )
        name = self.monitor or metric_names.validation_loss(metrics) or tuned.get("metric") or "loss"
        if name in metrics:
            mode = self._direction(name, tuned.get("mode") if name == tuned.get("metric") else None)
            # The warm-up and the budget are for each trial.
            self._monitor = self._new_monitor(kind="trials", mode=mode, name=name, warmup=0)
            self._metric = name
            self._monitor.budget = None
            self._trials = {}
            self._iterations = {}
            self._courses = {}
            self._finished = []
            return
        self._n_without += 1
        validated = metric_names.is_validation(name) and any(map(metric_names.is_validation, metrics))
        if validated or metrics.get("done") or self._n_without >= LONGEST_WAIT:
            raise self._missing(metrics)

    def _count_searched(self, result: dict[str, Any]) -> int:
        config = {key: repr(value) for key, value in flatten_dict(result.get("config", {})).items()}
        self._first_config = self._first_config or config
        self._searched |= {key for key, value in config.items() if self._first_config.get(key) != value}
        return len(self._searched)
