"""All that a monitor remembers of its run. Nothing here makes or refuses a stop."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from .judge import DetectorJudge, Judge
from .observation import Observation, is_finite, objective
from .report import History, Reason
from .rules.base import Facts, Reader
from .schedules import Schedule

if TYPE_CHECKING:
    from ..detectors import Detector


class OpeningRepeats:
    """Counts how often a run gives its first value before any other, as it does with a penalty."""

    OVER = -1  # in place of the count, once another value has come

    def __init__(self) -> None:
        self.value = 0.0
        self.count = 0

    def add(self, step: float | Observation) -> bool:
        """Take a step, and return whether it is one more repeat."""
        value = float(step)
        if isinstance(step, Observation) and step.leaders is not None:
            value = value / 2 + step.leaders / 2  # one number that changes when either does
        if self.count and value != self.value:
            self.count = self.OVER
            return False
        self.value = value
        self.count += 1
        return self.count > 1


class RunRecord:
    """A *loss* is a value times `sign`, so that lower is better."""

    # These are set here, since a subclass of Monitor may have pickled a record that lacks them.
    patience: int | None = None
    is_out_of_patience = False  # Whether that is what has stopped the run.
    overruled_at = 0  # After so many steps the run first went on although its detector said STEADY.
    overruled_by = ""  # This is the evidence that made it go on.

    def __init__(self, judge: Judge | Detector, reader: Reader, sign: float) -> None:
        self.judge = judge
        self.reader = reader
        self.sign = sign
        self.facts = Facts()
        self.warmup = 0
        self.ideal_is_guess = False  # from a metric's name
        self.reason = Reason.RUNNING
        self.history = History()
        self.schedule = Schedule()
        self.opening = OpeningRepeats()
        self.best_step = -1
        self.best_loss = math.inf
        self.best_label = ""  # what the user's own log calls that step
        self.extra_evals = 0
        self.n_non_finite = 0  # in a row

    @property
    def own_judge(self) -> DetectorJudge | None:
        """The judge, if it must be saved with the run. Any other is saved with the detector."""
        return self.judge if isinstance(self.judge, DetectorJudge) else None

    @own_judge.setter
    def own_judge(self, judge: DetectorJudge | None) -> None:
        self.judge = judge or self.judge

    def loss_of(self, step: float | Observation) -> float:
        """The step's objective, or NaN if it is not finite. A signal's evaluations are counted here."""
        if isinstance(step, Observation):
            self.extra_evals += step.n_evals
            return objective(step) if is_finite(step) else math.nan
        return step if math.isfinite(step) else math.nan

    def add(self, loss: float, statistic: float, label: str) -> None:
        """Keep a step's loss, and the detector's statistic there."""
        index = len(self.history.values)
        self.history.values.append(self.sign * loss)
        self.history.statistics.append(statistic)
        if not math.isnan(loss):
            self.note_finite(index, loss, label)
        elif not self.reader.is_search:
            self.n_non_finite += 1

    def note_finite(self, index: int, loss: float, label: str) -> None:
        self.n_non_finite = 0
        if loss < self.best_loss or (index >= self.warmup and self.best_is_from_warm_up()):
            self.best_step = index
            self.best_loss = loss
            self.best_label = label
            self.schedule.note_best()
            self.drop_beaten_ideal()

    def best_is_from_warm_up(self) -> bool:
        """Such a best value does not count, except in a search."""
        return self.best_step < self.warmup and not self.reader.is_search

    def drop_beaten_ideal(self) -> None:
        """A value beyond the ideal shows that it was none. For a study it is a goal, which may be passed."""
        facts = self.facts
        if facts.ideal is not None and self.best_loss < facts.ideal and facts.kind != "trials":
            facts.ideal = None
