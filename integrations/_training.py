"""The life cycle that every training adapter shares: begin or resume, take evaluations, end."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

from ssconverge import Detector, Monitor, Observation, Report, _checks, _metrics
from ssconverge._schedule import NO_SCHEDULE, Outlook

from ._adapter import Adapter

PARAMETERS = """mode : {"min", "max"}, optional
        Whether lower or higher is better. By default the framework or a clear name says which.
    detector : Detector, optional
        The test for steady state; `Plateau` by default.
    warmup : int
        How many opening evaluations to leave out.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop."""


class TrainingAdapter(Adapter):
    """Watches one named metric. A position is the framework's own count of epochs, steps or rounds."""

    _options: ClassVar[tuple[str, ...]] = ("monitor", "mode", "warmup")
    _fields: ClassVar[tuple[str, ...]] = ("_monitor", "_name", "_position", "_best_position")

    def __init__(
        self,
        *,
        monitor: str | None = None,
        mode: str | None = None,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        if monitor is not None and not isinstance(monitor, str):
            raise TypeError(f"monitor must be the name of a metric, got {_checks.shown(monitor)}")
        Adapter.__init__(self, detector=detector, warmup=warmup, verbose=verbose)
        self.monitor = monitor
        self.mode = None if mode is None else _checks.choice("mode", mode, ("min", "max"))
        self._forget()

    def _forget(self) -> None:
        self._monitor = Monitor(detector=self.detector, warmup=self.warmup)
        self._name = ""  # settled at the first evaluation, with the direction
        self._position = self._best_position = -1

    def _begin(self, position: int = 0) -> None:
        """Start afresh, unless state was loaded or the training takes up where the last one left off."""
        if not self._resumed and not 0 < position == self._position + 1:
            self._forget()
        self._resumed = False

    @property
    def report(self) -> Report:
        """The verdict on the present training, or on the last one."""
        return self._monitor.report._named(self._name)

    def _wanted(self, names: Iterable[str]) -> str | None:
        """The name to watch. It may be missing from `names`."""
        return self._name or self.monitor or _metrics.validation_loss(names)

    def _missing(self, names: Iterable[str], wanted: str | None = None) -> ValueError:
        wanted = wanted or self._name or self.monitor
        what = f"the metric {wanted!r} is missing" if wanted else "no metric is clearly the validation loss"
        return ValueError(f"{what}; the metrics present are {sorted(names)}. Name one with monitor=")

    def _watch(self, name: str, framework_mode: str | None = None) -> None:
        """Settle the metric and its direction, if this is the first evaluation."""
        if self._name:
            return
        mode = self.mode or framework_mode or _metrics.direction(name)
        if mode is None:
            raise ValueError(
                f"the name {name!r} does not say whether lower is better; pass mode='min' or 'max'"
            )
        self._name, self._monitor = name, Monitor(mode=mode, detector=self.detector, warmup=self.warmup)

    def _step(self, step: float | Observation, position: int, outlook: Outlook = NO_SCHEDULE) -> bool:
        """Take an evaluation, unless it repeats one from before a checkpoint. True means stop."""
        if position > self._position and not self._stopped:
            self._position, best = position, self._monitor._best_step
            self._monitor._update(step, outlook)
            if self._monitor._best_step != best:
                self._best_position = position
                self._keep_best()
            self._tell()
        return self._stopped

    def _keep_best(self) -> None:
        """Called when the evaluation just taken is the best so far."""
