"""The one place that decides whether a run stops."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from . import _checks
from ._observation import Observation, is_finite, objective, read_signal
from ._options import checked, documented
from ._report import History, Reason, Report, View
from ._rules import RULES, Facts, Pace, Reader
from ._schedules import DROP, NO_SCHEDULE, RATE_CHANGE, Outlook, Schedule, checked_schedule
from ._showing.progress import Progress
from ._state import Stateful
from .detectors import Detector, Plateau, State
from .detectors._base import fresh_copy

# An overflow in mixed precision can spoil a step or two and heal. Five in a row have not.
NON_FINITE_RUN = 5
UNITS = {"population": "generations", "trials": "trials"}
FEWEST_SKIMMED, MOST_SKIMMED = 16, 2048  # steps at once: numpy takes longer over fewer than `update` does
LARGEST_SKIMMED = 1e150  # sums of larger values could overflow
VARIED = -1  # in place of the count of opening repeats
LUCK = 3.0  # the best of many noisy values is about this many deviations too good


@documented
class Monitor(Stateful):
    """Watch a run's objective and say when to stop.

    Parameters
    ----------
    kind : {"curve", "solver", "population", "trials", "hops"}, optional
        The kind of run, which chooses the rule and says what `update` takes. "curve": a training metric.
        "solver": a local solver's objective. "population": the values of a whole generation. "trials":
        one value a trial or restart, in no order of merit, or a list of them if there are several
        objectives. "hops": the minima that a global search such as basin hopping visits. By default
        "solver" for observations that count their parameters, and otherwise "curve".
    mode : {"min", "max"}
        Whether lower or higher values are better.
    name, unit : str
        What to call the objective in a plot, and the steps in a forecast, such as "epochs".
    likely_ideal : float, optional
        A guess at `ideal`, such as 0 for a loss that might go below it. It can delay a stop, and never
        hastens one. Once a value reaches it, it is ignored.
    average : bool
        Whether the values are those of a running average of a network's weights. Such a curve needs less
        evidence, and does not wait for a smooth decay of the learning rate.
    ...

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

    _options = (
        "kind",
        "mode",
        "name",
        "unit",
        "budget",
        "ideal",
        "min_gain",
        "warmup",
        "likely_ideal",
        "average",
    )
    _kept = ("detector", "verbose")
    _fields: ClassVar = {
        "detector": "detector",
        "reason": "_reason",
        "best_step": "_best_step",
        "best_loss": "_best_loss",
        "best_label": "_best_label",
        "extra_evals": "_extra_evals",
        "non_finite": "_non_finite",
        "opening": "_opening",
        "repeats": "_repeats",
        "history": "_history",
        "schedule": "_schedule",
        "reader": "_reader",
    }
    # For a subclass that pickled its own attributes before these existed.
    likely_ideal: float | None = None
    average = False
    _best_label = ""

    def __init__(
        self,
        *,
        kind: str | None = None,
        mode: str = "min",
        name: str = "",
        unit: str = "",
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
        likely_ideal: float | None = None,
        average: bool = False,
    ) -> None:
        shared = checked(locals())  # the options that the adapters take too, as listed in _options.py
        self.detector = _own_detector(shared["detector"], shared["caution"])
        self.warmup: int = shared["warmup"]
        self.verbose: bool = shared["verbose"]
        self.kind = None if kind is None else _checks.choice("kind", kind, tuple(RULES))
        self.mode = _checks.choice("mode", mode, ("min", "max"))
        self.name = _checks.text("name", name)
        self.unit = _checks.text("unit", unit) or UNITS.get(self.kind or "", "steps")
        self._sign = 1.0 if mode == "min" else -1.0
        self.ideal: float | None = shared["ideal"]
        self.min_gain: float | None = shared["min_gain"]
        self._facts = Facts(self.kind, shared["budget"], self.min_gain or 0.0)
        self.average = self._facts.average = _checks.flag("average", average)
        self.likely_ideal = None if likely_ideal is None else _checks.number("likely_ideal", likely_ideal)
        if self.likely_ideal is not None:
            self._facts.likely_ideal = self._sign * self.likely_ideal
        self.reset()

    def reset(self) -> None:
        """Forget the run. Reports already taken stay as they are."""
        self._reason = Reason.RUNNING
        self._best_step = -1
        self._best_loss = math.inf
        self._best_label = ""
        self._extra_evals = 0
        self._non_finite = 0
        self._opening = 0.0  # the first draw, and
        self._repeats = 0  # how often it has come so far; VARIED once another has
        self._history = History()
        self._schedule = Schedule()
        self._progress = Progress()
        self._reader = RULES[self.kind].reader() if self.kind else Reader()
        self.detector.reset()
        self._after_load()

    def _after_load(self) -> None:
        facts = self._facts
        ideal = None if self.ideal is None else self._sign * self.ideal
        facts.n_steps = len(self._history.values)
        facts.ideal = None if ideal is None or self._disproves(ideal) else ideal
        self.detector.take_facts(facts)

    @property
    def budget(self) -> int | None:
        """The most steps that the run may take. It can be set in mid-run."""
        return self._facts.budget

    @budget.setter
    def budget(self, budget: int | None) -> None:
        self._facts.budget = checked({"budget": budget})["budget"]

    def resume(self, *, afresh: bool = False) -> None:
        """Lift a stop, so that the next step is judged again.

        With `afresh` the evidence so far is set aside, because the run has changed. The best value stays.
        """
        self._reason = Reason.RUNNING
        if _checks.flag("afresh", afresh):
            self.detector.restart_evidence()

    def update(
        self,
        value: Any,
        *,
        lr: Any = None,
        hold: bool | str = False,
        reducible: bool = False,
        point: Any = None,
        signal: Any = None,
        label: str = "",
    ) -> bool:
        """Take one step's value or `Observation`. True means stop, and stays True until `reset` or `resume`.

        Parameters
        ----------
        lr : float, optional
            The learning rate that gave this value. A warm-up or a sudden change restarts the evidence.
        hold : bool or str
            True while a drop of the rate is still ahead: a plateau then waits, and a clear rise does not. Or
            words for whatever else the run waits for: only NaN or infinite values can then stop it.
        reducible : bool
            True if a scheduler will answer a plateau by cutting `lr`. The run then goes on while cuts help.
        point : dict or array, optional
            For trials: each parameter as a share of its range. Trials next to the best one show the noise.
            For a population: one row a member. A rugged objective is then not mistaken for a noisy one.
        signal : Observation or sequence of float, optional
            For a search: what a signal observed at the best point so far, or repeated evaluations there.
        label : str, optional
            What your own log calls this step, such as "epoch 3". The printed report then uses that.
        """
        _checks.text("label", label)
        plain = lr is None and hold is False and reducible is False
        outlook = NO_SCHEDULE if plain else Outlook.checked(lr, hold, reducible)
        if self._reason is not Reason.RUNNING:
            return True
        if isinstance(value, float) and point is None and signal is None and not self._reader.searching:
            loss: float | Observation = self._sign * float(value)  # the same as below, only faster
        else:
            loss = self._reader.observe(value, self._sign, point, read_signal(signal, self._sign))
        best_before = self._best_step
        self._reason = self._advance(loss, outlook)
        if self._best_step != best_before:
            self._best_label = label
        stopped = self._reason is not Reason.RUNNING
        if self.verbose:
            self._progress.show(lambda: self.report, stopped)
        return stopped

    def run(self, values: Any, *, lr: Any = None, hold: Any = None) -> bool:
        """Take a recorded curve as `update` would, value by value, until it says stop. It is far quicker.

        Parameters
        ----------
        values : sequence of float
            The objective at each step.
        lr, hold : sequence, optional
            The learning rate at each step, and whether a change of it is still ahead.

        Examples
        --------
        >>> Monitor(ideal=0).run([3.0, 1.0, 0.0, 0.5])
        True
        """
        values = _checks.series("values", values)
        rates, holds = checked_schedule(lr, hold, len(values))
        done = 0
        while done < len(values):
            singles = range(done, min(done + FEWEST_SKIMMED, len(values)))
            for index in singles:
                rate = None if rates is None else rates[index]
                if self.update(values[index], lr=rate, hold=bool(holds[index])):
                    return True
            done = singles.stop
            is_held = holds[done - 1]
            ahead = slice(done, min(done + MOST_SKIMMED, len(values) - 1))  # the last step is never skimmed
            is_same_hold = holds[ahead] == is_held
            if is_held or not self._schedule.waiting_for:
                done += self._skim(values[ahead], None if rates is None else rates[ahead], is_same_hold)
        return self._reason is not Reason.RUNNING

    def _skim(self, values: _checks.Floats, rates: _checks.Floats | None, allowed: Any) -> int:
        """Take at once the first values that cannot change the verdict, and return how many those are."""
        if self._repeats != VARIED or self._best_step < self.warmup or self._reader.searching or self.verbose:
            return 0
        losses = self._sign * values
        is_idle = allowed & (np.abs(losses) < LARGEST_SKIMMED)
        if self._facts.ideal is not None:
            is_idle &= losses > self._facts.ideal + self._facts.min_gain
        if rates is not None:
            is_idle &= self._schedule.is_smooth(rates)
        n = len(values) if is_idle.all() else int(is_idle.argmin())
        n = self.detector.skim(losses[:n]) if n >= FEWEST_SKIMMED else 0
        if n:
            best = int(losses[:n].argmin())
            self._follow_rates(rates, 0, best + 1)
            if self._note_level(len(self._history.values) + best, float(losses[best])):
                self._best_label = ""
            self._follow_rates(rates, best + 1, n)
            self._history.extend(values[:n], self._statistic(self.detector.state))
            self._facts.n_steps += n
        return n

    def _follow_rates(self, rates: _checks.Floats | None, start: int, stop: int) -> None:
        if rates is not None and start < stop:
            self._schedule.glide(rates[start:stop])

    def _advance(self, loss: float | Observation, outlook: Outlook) -> Reason:
        """Take a step, and return the verdict on it."""
        if outlook.lr is not None and self._schedule.restarts(outlook, self._best_loss, self._history.values):
            self.detector.restart_evidence()
        level = self._level_of(loss)
        self._facts.n_steps = len(self._history.values) + 1
        state = State.UNDECIDED if math.isnan(level) else self._ask_detector(loss)
        self._record(level, state)
        is_held = self._ask_schedule(outlook)

        if self._facts.n_steps > self.warmup and self._non_finite >= NON_FINITE_RUN:
            return Reason.NON_FINITE
        is_firm = outlook.hold not in ("", RATE_CHANGE, DROP)  # the caller waits for something else
        if not is_firm and self._is_ideal(loss):
            return Reason.STEADY
        if state is State.STEADY:
            return self._weigh_stop(is_held, is_firm)
        return Reason.RUNNING

    def _level_of(self, loss: float | Observation) -> float:
        """The step's objective, or NaN if it is not finite. A signal's evaluations are counted here."""
        if isinstance(loss, Observation):
            self._extra_evals += loss.n_evals
            return objective(loss) if is_finite(loss) else math.nan
        return loss if math.isfinite(loss) else math.nan

    def _ask_detector(self, loss: float | Observation) -> State:
        """The warm-up is no evidence, and nor is an opening run of one value."""
        is_warm = self._facts.n_steps > self.warmup
        if self._repeats != VARIED and (is_warm or self._reader.searching) and not self._take_opening(loss):
            return State.UNDECIDED
        return self.detector.update(loss) if is_warm else State.UNDECIDED

    def _record(self, level: float, state: State) -> None:
        """Keep the history, the best step, and the count of values in a row that were not finite."""
        index = len(self._history.values)
        self._history.values.append(self._sign * level)
        self._history.statistics.append(self._statistic(state))
        if math.isnan(level):
            self._non_finite = 0 if self._reader.searching else self._non_finite + 1
        else:
            self._note_level(index, level)

    def _statistic(self, state: State) -> float:
        return math.nan if state is State.UNDECIDED else self.detector.statistic

    def _note_level(self, index: int, level: float) -> bool:
        """Take a step's finite level, and return whether it is the best so far."""
        self._non_finite = 0
        # The best of the warm-up does not count.
        ends_warm_up = self._best_step < self.warmup <= index and not self._reader.searching
        if level >= self._best_loss and not ends_warm_up:
            return False
        self._best_step = index
        self._best_loss = level
        self._schedule.note_best()
        if self._facts.ideal is not None and self._disproves(self._facts.ideal):
            self._facts.ideal = None
        return True

    def _ask_schedule(self, outlook: Outlook) -> bool:
        """Whether a plateau must wait for the learning rate."""
        if outlook is NO_SCHEDULE:
            self._schedule.waiting_for = ""
            return False
        return self._schedule.holds(outlook, self._best_loss, self._facts.n_steps, self.average)

    def _weigh_stop(self, held: bool, firm: bool) -> Reason:
        """The verdict on a step that the detector calls steady."""
        said = self.detector.explain_verdict()
        if said.worsening and not firm and self._schedule.excuses_rise(len(self._history.values)):
            self._schedule.waiting_for = "the learning rate to come down again"
            return Reason.RUNNING
        if firm or (held and not said.despite_schedule):
            return Reason.RUNNING
        self._schedule.waiting_for = ""
        return Reason.WORSENING if said.worsening else Reason.STEADY

    def _take_opening(self, loss: float | Observation) -> bool:
        """Return whether the step is evidence. Opening repeats of one value, as of a penalty, are not."""
        draw = float(loss)
        if isinstance(loss, Observation) and loss.leaders is not None:
            draw = draw / 2 + loss.leaders / 2  # a search has moved if either has
        if self._repeats and draw != self._opening:
            self._repeats = VARIED
            return True
        self._opening = draw
        self._repeats += 1
        if self._repeats > 1:
            self.detector.reset()
        return self._repeats == 1

    def _disproves(self, ideal: float) -> bool:
        """A value beyond the ideal shows that it was none. For a study it is a goal, which may be passed."""
        return self._best_loss < ideal and self.kind != "trials"

    def _is_ideal(self, loss: float | Observation | None = None) -> bool:
        """Whether the best value is the ideal, or so near it that the rest is nothing to the user."""
        ideal = self._facts.ideal
        if ideal is None or (self._best_step < self.warmup and not self._reader.searching):
            return False
        luck = LUCK * (getattr(loss, "scatter", None) or 0.0)
        return self._best_loss <= ideal or self._best_loss + luck <= ideal + self._facts.min_gain

    @property
    def report(self) -> Report:
        """The verdict so far."""
        found = self._best_step >= 0
        said = self.detector.explain_verdict()
        n = len(self._history.values)
        budget = self._facts.budget
        left = None if budget is None or n > budget else budget - n
        expected, bound = self._forecast(said.pace, n if left is None else left)
        scale = said.statistic, said.threshold
        return Report(
            reason=self._reason,
            n_steps=n,
            best_step=self._best_step if found else None,
            best_value=self._sign * self._best_loss if found else None,
            extra_evals=self._extra_evals,
            evidence=self._evidence(said.text),
            expected_gain=expected,
            gain_bound=bound,
            _view=View(
                self._history,
                self._best_step,
                self.mode,
                scale,
                self.name,
                self.unit,
                left,
                self.average,
                self._best_label,
            ),
        )

    def _forecast(self, pace: Pace | None, steps: int) -> tuple[float, float] | tuple[None, None]:
        """The expected gain in so many more steps, and its bound."""
        if self._reason is Reason.NON_FINITE or pace is None or self._schedule.expects_jump:
            return None, None
        room = math.inf if self._facts.ideal is None else max(self._best_loss - self._facts.ideal, 0.0)
        expected, bound = min(pace.gain_in(steps), room), min(pace.bound_in(steps), room)
        return (expected, bound) if math.isfinite(bound) else (None, None)

    def _evidence(self, verdict: str) -> str:
        if self._reason is Reason.NON_FINITE:
            return f"The last {self._non_finite} values were not finite."
        if self._reason is Reason.STEADY and self._is_ideal():
            near = "is" if self._best_loss == self._facts.ideal else "is within min_gain of"
            if self._facts.ideal is not None and self._best_loss < self._facts.ideal:
                near = "has passed"
            return f"The best value {near} the ideal, {self.ideal:g}."
        if self.warmup and len(self._history.values) <= self.warmup:
            return f"The first {self.warmup} steps are warm-up, and no evidence."
        if self._repeats > 1:
            return "Every value so far is the same, which is no evidence of convergence."
        waiting = self._schedule.waiting_for
        return verdict + (f" A stop waits for {waiting}." if waiting else "")


def _own_detector(detector: Detector | None, caution: float) -> Detector:
    if detector is None:
        return Plateau(caution=caution)
    own = fresh_copy(detector)
    if caution != 1:
        if not isinstance(own, Plateau) or own.caution not in (1, caution):
            raise ValueError(
                f"caution={caution:g} is short for detector=Plateau(caution={caution:g}), and does not fit "
                f"detector={detector!r}; leave one of them out"
            )
        own.caution = caution
    return own
