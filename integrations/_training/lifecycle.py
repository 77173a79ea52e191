"""The life cycle that every training adapter shares: begin or resume, take evaluations, end."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from ssconverge import Detector, Monitor, Report, _checks
from ssconverge._options import PATIENCE, Validator, optional
from ssconverge._stopping import metric_names
from ssconverge._stopping.metric_names import FilledIn
from ssconverge._stopping.schedules import NO_SCHEDULE, Outlook
from ssconverge.detectors._judging import has_last_word

from .._common.adapter import Adapter
from .._common.runs import Start
from .scores import OtherScores
from .their_arguments import taking_their_arguments

MIN_STEPS_FOR_A_STOP = 5  # the best value, three rises, and one that the stop saves


def _mode(name: str, value: str | None) -> str | None:
    # Keras's own stopper has "auto" for what we do by default.
    if value is None or value == "auto":
        return None
    return _checks.choice(name, value, ("min", "max"))


class TrainingAdapter(Adapter):
    """Watches one named metric. A position is the framework's own count of epochs, steps or rounds."""

    _fields: ClassVar[Mapping[str, str]] = {
        **Adapter._fields,
        "monitor": "_monitor",
        "metric": "_metric",
        "best_position": "_best_position",
    }
    _validators: ClassVar[Mapping[str, Validator]] = {
        **Adapter._validators,
        "monitor": optional(_checks.text),
        "mode": _mode,
        "restore_best": _checks.flag,
        "wait_for_schedule": _checks.flag,
        "patience": PATIENCE,
    }
    monitor: str | None = None
    mode: str | None
    restore_best: bool = True
    wait_for_schedule: bool = True
    patience: int | None = None
    _unit = "evaluations"

    @taking_their_arguments
    def __init__(
        self,
        *,
        monitor: str | None = None,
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
        patience: int | None = None,
    ) -> None:
        self.patience = patience
        self.monitor = monitor
        self.mode = mode
        self.restore_best = restore_best
        self.wait_for_schedule = wait_for_schedule
        super().__init__(
            budget=budget,
            ideal=ideal,
            min_gain=min_gain,
            caution=caution,
            detector=detector,
            warmup=warmup,
            verbose=verbose,
        )

    def _new_monitor(self, **settings: Any) -> Monitor:
        if settings["kind"] == "curve":
            # Most losses end above 0, even where nothing shows that they must.
            settings |= {"likely_ideal": 0, "patience": self.patience}
        return super()._new_monitor(**settings)

    def _forget(self) -> None:
        super()._forget()
        self._monitor = self._new_monitor(kind="curve")
        self._metric = ""  # settled at the first evaluation, with the direction
        self._best_position = -1
        self._best_before = -1  # the best position when this training began, until the user is told of it
        self._other_scores = OtherScores()
        self._first_seen: tuple[int, float] | None = None  # an evaluation's count, and the progress then

    def _hand_to_monitors(self, name: str, value: object) -> None:
        setattr(self._monitor, name, value)

    def _begin_training(self, holder: Any, start: Start, fit: Any = None) -> None:
        """Take the stopper for the training that `holder` stands for, afresh unless it is the same run.

        `fit` is an object that this training's callbacks share.
        """
        self._guard.join(self, fit)
        with self._guard.lock:
            self._guard.take(holder)
            if self._begin(start) and self.report.stopped:
                warnings.warn(
                    "this run was saved after it had stopped, so it stays stopped and trains no further; to "
                    "train on, use a SteadyStateCallback that has not loaded that state",
                    stacklevel=2,
                )
            self._best_before = -1 if self.report.stopped else self._best_position

    @property
    def report(self) -> Report:
        """The verdict on the present training, or on the last one."""
        return self._monitor.report

    def _wanted(self, names: Iterable[str]) -> str | None:
        """The name to watch. It may be missing from `names`."""
        return self._metric or self.monitor or metric_names.validation_loss(names)

    def _missing(self, names: Iterable[str], wanted: str | None = None) -> ValueError:
        wanted = wanted or self._metric or self.monitor
        what = f"the metric {wanted!r} is missing" if wanted else "no metric is clearly the validation loss"
        if wanted and wanted in names:
            what = f"the metric {wanted!r} has not been logged again"
        return ValueError(f"{what}; the metrics present are {sorted(names)}. Name one with monitor=")

    def _direction(self, name: str, framework_mode: str | None = None) -> str:
        return self.mode or framework_mode or metric_names.choose_direction(name)

    def _watch(self, name: str, framework_mode: str | None = None, ideal: FilledIn | None = None) -> None:
        """Settle the metric, its direction and its ideal, if this is the first evaluation."""
        if not self._metric:
            mode = self._direction(name, framework_mode)
            self._monitor = self._curve_monitor(name, mode, ideal)
            self._metric = name

    def _curve_monitor(self, name: str, mode: str, ideal: FilledIn | None = None) -> Monitor:
        if ideal is None or mode == "max":
            ideal = metric_names.guess_ideal(name, mode)
        return self._new_monitor(kind="curve", mode=mode, name=name, unit=self._unit, ideal=ideal)

    def _update_budget(self, done: float, total: float | None) -> None:
        """Before an evaluation, turn the progress in epochs or steps into a budget of evaluations."""
        n = self.report.n_steps + 1
        if self._first_seen is None:
            self._first_seen = n, done
            if n == 1 and self.budget is None and total is not None and 0 < done <= total < math.inf:
                self._warn_if_too_short(math.ceil(total / done - 1e-6))
        first_n, first_done = self._first_seen
        if self.budget is None and n > first_n and done > first_done:
            spacing = (done - first_done) / (n - first_n)
            if total is not None and done <= total < math.inf:
                self._monitor.budget = n + int((total - done) / spacing + 1e-6)
            else:
                self._monitor.budget = None

    def _step(
        self,
        value: Any,
        position: int,
        outlook: Outlook = NO_SCHEDULE,
        label: str = "",
        logged: Mapping[str, Any] | None = None,
    ) -> bool:
        """Take an evaluation, unless it repeats one at the same position. True means stop.

        `label` is what the framework's own log calls the position, and `logged` has its other metrics.
        """
        before = self.report
        if before.stopped or position <= self._run.position:
            return before.stopped
        hold = outlook.hold or ""  # with False and no rate, a monitor would forget the decay that it awaits
        stopped = self._monitor.update(
            value, lr=outlook.lr, hold=hold, reducible=outlook.reducible, label=label
        )
        self._run.position = position
        is_best = self.report.best_step != before.best_step
        if is_best:
            self._best_position = position
        if logged and self._monitor.mode == "min":
            self._other_scores.add(position, logged)
        if before.n_steps == 0:
            self._warn_if_too_short(self.budget)
        self._after_evaluation(is_best)
        self._tell(stopped)
        return stopped

    def _warn_if_too_short(self, budget: int | None) -> None:
        # A single epoch is often a trial run, unless it is the one pass that a signal was meant to watch.
        fewest = 2 if self.signal is None else 1
        is_short = budget is not None and fewest <= budget < MIN_STEPS_FOR_A_STOP
        if is_short and self.patience is None and not has_last_word(self._monitor.detector):
            warnings.warn(
                f"a run of {budget} evaluations is too short to be stopped early, which takes at least "
                f"{MIN_STEPS_FOR_A_STOP}; evaluate more often",
                stacklevel=2,
            )

    def _after_evaluation(self, is_best: bool) -> None:
        """Called when an evaluation has been taken."""

    @property
    def _restores(self) -> bool:
        return self.restore_best

    def _place_in_fit(self) -> str:
        """What sets this stopper's files and keys apart from those of the fit's other stoppers."""
        place = self._guard.siblings(self).index(self)
        return str(place) if place else ""

    def _restoring_sibling(self) -> TrainingAdapter:
        """Of a fit's stoppers, the one whose best model comes back: that which stopped it, or the first."""
        rivals = [sibling for sibling in self._guard.siblings(self) if sibling._restores or sibling is self]
        return next((sibling for sibling in rivals if sibling.report.stopped), rivals[0])  # type: ignore[no-any-return]

    def _may_restore(self) -> bool:
        """Whether to bring back our best model. What a user may not expect of that is said aloud."""
        leader = self._restoring_sibling()
        if leader is not self and leader._best_position != self._best_position:
            warnings.warn(
                f"the model that comes back is the best by {leader._metric!r}, which another stopper "
                f"watches, and not the best by {self._metric!r}",
                stacklevel=3,
            )
        if leader is self and 0 <= self._best_before == self._best_position:
            self._best_before = -1
            warnings.warn(
                f"this training went on from an earlier one and never beat its best {self._metric!r}, so "
                "that model comes back; if the data or the task is new, use a new SteadyStateCallback",
                stacklevel=3,
            )
        if leader is self:
            self._tell_of_better_score()
        return leader is self

    def _tell_of_better_score(self) -> None:
        if advice := self._other_scores.better_later(self._best_position):
            self._other_scores = OtherScores()
            warnings.warn(advice, stacklevel=4)
