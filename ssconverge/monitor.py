"""The one place that decides whether a run stops."""

from __future__ import annotations

import math
from typing import Any

from . import _checks
from ._observation import Observation, as_loss, is_finite, objective, read
from ._progress import Progress
from ._report import History, Reason, Report, View
from ._schedule import NO_SCHEDULE, Outlook, Schedule
from ._state import Stateful
from .detectors import Detector, Plateau, State
from .detectors._base import fresh_copy

# An overflow in mixed precision can spoil a step or two and heal. Five in a row have not.
NON_FINITE_RUN = 5


class Monitor(Stateful):
    """Watch a run's objective and say when to stop.

    Parameters
    ----------
    mode : {"min", "max"}
        Whether lower or higher values are better.
    detector : Detector, optional
        The test for steady state; `Plateau` by default. The monitor works on its own fresh copy,
        which is ``monitor.detector``.
    warmup : int
        How many opening steps to leave out. They are no evidence, cannot stop the run, and give
        up the best value to the first finite one that follows.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.

    Examples
    --------
    >>> import math
    >>> monitor = Monitor()
    >>> for epoch in range(1000):
    ...     if monitor.update(1 + math.exp(-epoch / 10)):
    ...         break
    >>> monitor.report.reason
    <Reason.STEADY: 'steady'>
    """

    _options = ("mode", "warmup")
    _kept = ("detector", "verbose")
    _fields = (
        "detector",
        "_reason",
        "_best_step",
        "_best_loss",
        "_extra_evals",
        "_non_finite",
        "_opening",
        "_repeats",
        "_history",
        "_schedule",
    )

    def __init__(
        self, *, mode: str = "min", detector: Detector | None = None, warmup: int = 0, verbose: bool = False
    ) -> None:
        self.mode = _checks.choice("mode", mode, ("min", "max"))
        self.warmup = _checks.integer("warmup", warmup, minimum=0)
        self.detector = Plateau() if detector is None else fresh_copy(detector)
        self.verbose = _checks.flag("verbose", verbose)
        self._sign = 1.0 if mode == "min" else -1.0
        self.reset()

    def reset(self) -> None:
        """Forget the run. Reports already taken stay as they are."""
        self._reason = Reason.RUNNING
        self._best_step = -1
        self._best_loss = math.inf
        self._extra_evals = 0
        self._non_finite = 0
        self._history = History()
        self._schedule = Schedule()
        self._progress = Progress()
        self.detector.reset()
        self._opening = 0.0  # the first draw, and
        self._repeats = 0  # how often it has come so far; -1 once another has

    def update(self, value: Any, *, lr: Any = None, hold: bool | str = False) -> bool:
        """Take one step's value or `Observation`. True means stop, and stays True until `reset`.

        Parameters
        ----------
        lr : float, optional
            The learning rate that gave this value. A change of over 1% restarts the evidence.
        hold : bool or str
            True while a drop of the rate is still ahead, or words for whatever else the run waits
            for. Only NaN or infinite values can then stop it.
        """
        plain = lr is None and hold is False
        return self._update(read(value), NO_SCHEDULE if plain else Outlook.from_user(lr, hold))

    def _update(self, step: float | Observation, outlook: Outlook) -> bool:
        if self._reason is Reason.RUNNING:
            self._reason = self._advance(step, outlook)
            if self.verbose:
                self._progress.show(lambda: self.report, self._reason is not Reason.RUNNING)
        return self._reason is not Reason.RUNNING

    def _advance(self, step: float | Observation, outlook: Outlook = NO_SCHEDULE) -> Reason:
        """Record a step and return the verdict on it."""
        if self._schedule.restarts(outlook, self._best_loss, self._history.values):
            self.detector._restart()
        index = len(self._history.values)
        finite = is_finite(step)
        loss = as_loss(step, self._sign)
        level = objective(loss)
        counts = index >= self.warmup
        state = self._detect(loss) if finite and counts else State.UNDECIDED

        self._history.values.append(self._sign * level if finite else math.nan)
        self._history.statistics.append(math.nan if state is State.UNDECIDED else self.detector.statistic)
        if isinstance(step, Observation):
            self._extra_evals += step.n_evals
        if finite and (level < self._best_loss or (counts and self._best_step < self.warmup)):
            self._best_step, self._best_loss = index, level
        self._non_finite = 0 if finite else self._non_finite + 1

        self._schedule.waiting_for = ""
        if counts and self._non_finite >= NON_FINITE_RUN:
            return Reason.NON_FINITE
        if not self._schedule.holds(outlook, self._best_loss) and state is State.STEADY:
            return Reason.WORSENING if self.detector._worsening else Reason.STEADY
        return Reason.RUNNING

    def _detect(self, loss: float | Observation) -> State:
        """Ask the detector, but keep from it an opening run of one value, which is a penalty or a stall."""
        if self._repeats >= 0:
            draw = float(loss)
            if self._repeats == 0 or draw == self._opening:
                self._opening = draw
                self._repeats += 1
                if self._repeats > 1:
                    self.detector.reset()
                    return State.UNDECIDED
            else:
                self._repeats = -1
        return self.detector.update(loss)

    # For callers at every step, since a report formats its evidence each time.
    @property
    def _stopped(self) -> bool:
        return self._reason is not Reason.RUNNING

    @property
    def _n_steps(self) -> int:
        return len(self._history.values)

    @property
    def report(self) -> Report:
        """The verdict so far."""
        found = self._best_step >= 0
        return Report(
            reason=self._reason,
            n_steps=self._n_steps,
            best_step=self._best_step if found else None,
            best_value=self._sign * self._best_loss if found else None,
            extra_evals=self._extra_evals,
            evidence=self._evidence(),
            _view=View(self._history, self._best_step, self.mode, self.detector._scale()),
        )

    def _evidence(self) -> str:
        if self._reason is Reason.NON_FINITE:
            return f"The last {self._non_finite} values were not finite."
        if self.warmup and self._n_steps <= self.warmup:
            return f"The first {self.warmup} steps are warm-up, and no evidence."
        if self._repeats > 1:
            return "Every value so far is the same, which is no evidence of convergence."
        waiting = self._schedule.waiting_for
        return self.detector._explain() + (f" A stop waits for {waiting}." if waiting else "")
