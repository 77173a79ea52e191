"""The monitor: it takes a run's values one at a time, and says when to stop."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from numpy.typing import ArrayLike

from . import _checks
from ._options import PATIENCE, STOPPING_OPTIONS, Configurable, one_of, optional, too_late
from ._showing.progress import Progress
from ._showing.text import singular
from ._stopping.batch import MIN_BATCH_STEPS, RecordedCurve, take_batch
from ._stopping.judge import DetectorJudge
from ._stopping.metric_names import FilledIn
from ._stopping.observation import Observation, objective, read_signal
from ._stopping.record import RunRecord
from ._stopping.report import Reason, Report
from ._stopping.reporting import make_report
from ._stopping.rules import RULES
from ._stopping.schedules import NO_SCHEDULE, Outlook, Wait
from ._stopping.verdict import decide
from .detectors import Detector, Plateau
from .detectors._base import copy_or
from .detectors._judging import judge_for

__all__ = ["Monitor"]

Kind = Literal["curve", "solver", "population", "trials", "hops"]
UNITS: dict[str | None, str] = {"population": "generations", "trials": "trials"}


class Monitor(Configurable):
    """Watch a run's objective and say when to stop.

    Each option is also an attribute, which you may set later. Only `kind` and `mode` are fixed once the run
    has begun.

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
        What to call the objective in a plot, and the steps in a report, such as "epochs".
    budget : int, optional
        The most steps that the run may take. It may stop once the rest of them would gain little. A curve is
        not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their framework knows
        it.
    ideal : float, optional
        The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. If a
        value is better still, it is ignored from then on.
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
    likely_ideal : float, optional
        A guess at `ideal`. A loss that is closing in on it goes on, and a rise in the first 8 steps is
        measured against it. Once reached, it is ignored. If you give none, a curve may still be heading for
        0, which can only delay its stop.
    average : bool
        Whether the values are those of a running average of a network's weights. Such a curve needs less
        evidence, and does not wait for a smooth decay of the learning rate.
    patience : int, optional
        An upper limit: the run stops at the latest this many steps after its best one, even if a drop of the
        learning rate is ahead. It stops sooner if it is steady.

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

    _fields: ClassVar = {
        "detector": "detector",
        "reason": "_run.reason",
        "best_step": "_run.best_step",
        "best_loss": "_run.best_loss",
        "best_label": "_run.best_label",
        "extra_evals": "_run.extra_evals",
        "non_finite": "_run.n_non_finite",
        "opening": "_run.opening.value",
        "repeats": "_run.opening.count",
        "history": "_run.history",
        "schedule": "_run.schedule",
        "ideal_is_guess": "_ideal_is_guess",
        "reader": "_run.reader",
        "judge": "_run.own_judge",
        "overruled_at": "_run.overruled_at",
        "overruled_by": "_run.overruled_by",
        "is_out_of_patience": "_run.is_out_of_patience",
    }
    _validators: ClassVar = {
        **STOPPING_OPTIONS,
        "kind": optional(one_of(*RULES)),
        "mode": one_of("min", "max"),
        "name": _checks.text,
        "unit": _checks.text,
        "detector": copy_or(Plateau),
        "verbose": _checks.flag,
        "likely_ideal": optional(_checks.number),
        "average": _checks.flag,
        "patience": PATIENCE,
    }
    likely_ideal: float | None
    average: bool
    patience: int | None = None

    def __init__(
        self,
        *,
        kind: Kind | None = None,
        mode: _checks.Mode = "min",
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
        patience: int | None = None,
    ) -> None:
        self.kind = kind
        self.mode = mode
        self.name = name
        self.unit = _checks.text("unit", unit) or UNITS.get(kind, "steps")
        self._budget = STOPPING_OPTIONS["budget"]("budget", budget)
        self._ideal_is_filled_in = False  # This is not saved, since it matters only at the first step.
        self._ideal_is_guess = False
        if isinstance(ideal, FilledIn):
            self._ideal_is_filled_in = True
            self._ideal_is_guess = ideal.is_guess
            ideal = ideal.value
        self.ideal = ideal
        self.min_gain = min_gain
        self.detector = Plateau() if detector is None else detector
        check_caution(_checks.real("caution", caution), detector)
        if caution != 1:
            self.caution = caution
        self.warmup = warmup
        self.verbose = verbose
        self.likely_ideal = likely_ideal
        self.average = average
        self.patience = patience
        self.reset()
        self._is_built = True

    @property
    def budget(self) -> int | None:
        """The most steps that the run may take. It can be set in mid-run."""
        return self._budget

    @budget.setter
    def budget(self, budget: int | None) -> None:
        self._budget = budget
        self._run.facts.budget = self._budget

    @property
    def caution(self) -> float:
        """That of the `Plateau` detector, which keeps it."""
        return self.detector.caution if isinstance(self.detector, Plateau) else 1.0

    @caution.setter
    def caution(self, caution: float) -> None:
        if isinstance(self.detector, Plateau):
            self.detector.caution = caution
        elif caution != 1:
            raise AttributeError(f"caution is an option of Plateau, and the detector is {self.detector!r}")

    def _arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super()._arguments().items() if name != "caution"}

    def _change_option(self, name: str, value: object) -> None:
        if name in ("kind", "mode"):
            if self._run.facts.n_steps:
                raise too_late(name, "call reset() first")
            is_usual_unit = self.unit == UNITS.get(self.kind, "steps")
            super()._change_option(name, value)
            if is_usual_unit:
                vars(self)["unit"] = UNITS.get(self.kind, "steps")
            self.reset()
            return
        if name == "unit":
            value = value or UNITS.get(self.kind, "steps")
        if name == "ideal":
            self._ideal_is_guess = False
            self._ideal_is_filled_in = False
        super()._change_option(name, value)
        self._apply_options()

    def reset(self) -> None:
        """Forget the run. Reports already taken stay as they are."""
        self.detector.reset()
        reader = RULES[self.kind or "curve"].reader()
        self._run = RunRecord(judge_for(self.detector), reader, sign=1.0 if self.mode == "min" else -1.0)
        self._progress = Progress()
        self._apply_options()

    def _apply_options(self) -> None:
        """Hand the options to the record of the run, and through its facts to the detector."""
        run = self._run
        run.judge = judge_for(self.detector, run.judge)
        if isinstance(run.judge, DetectorJudge):
            run.judge.facts = run.facts
        run.warmup = self.warmup
        run.patience = self.patience
        run.ideal_is_guess = self._ideal_is_guess
        run.facts.kind = self.kind
        run.facts.budget = self.budget
        run.facts.min_gain = self.min_gain or 0.0
        run.facts.ideal = None if self.ideal is None else run.sign * self.ideal
        run.facts.likely_ideal = None if self.likely_ideal is None else run.sign * self.likely_ideal
        run.facts._assumes_zero = self.likely_ideal is None and self.kind in (None, "curve")
        run.facts.average = self.average
        run.facts.n_steps = len(run.history.values)
        run.drop_beaten_ideal()
        self.detector.take_facts(run.facts)

    def _after_load(self) -> None:
        self._apply_options()

    def resume(self, *, afresh: bool = False) -> None:
        """Lift a stop, so that the next step is judged again.

        With `afresh` the evidence so far is set aside, because the run has changed. The best value stays.
        """
        if _checks.flag("afresh", afresh):
            self._run.judge.restart_evidence()
        self._run.reason = Reason.RUNNING
        self._run.is_out_of_patience = False

    def update(
        self,
        value: ArrayLike | Observation,
        *,
        lr: ArrayLike | None = None,
        hold: bool | str | Wait = False,
        reducible: bool = False,
        point: ArrayLike | Mapping[str, float] | None = None,
        signal: ArrayLike | Observation | None = None,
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
        run = self._run
        _checks.text("label", label)
        has_schedule = lr is not None or hold is not False or reducible is not False
        outlook = Outlook.checked(lr, hold, reducible) if has_schedule else NO_SCHEDULE
        if run.reason is not Reason.RUNNING:
            return True
        if isinstance(value, float) and point is None and signal is None and not run.reader.is_search:
            step: float | Observation = run.sign * float(value)  # the same as below, only faster
        else:
            step = self._read(value, point, signal)
        if run.best_step < 0:
            self._check_ideal(objective(step))
        run.reason = decide(run, step, outlook, label)
        stopped = run.reason is not Reason.RUNNING
        if self.verbose:
            self._progress.show(lambda: self.report, stopped)
        return stopped

    def _read(self, value: object, point: object, signal: object) -> float | Observation:
        run = self._run
        is_list = self.kind == "trials" and hasattr(value, "__len__")
        if self.ideal is not None and is_list and _checks.array("the value", value).size > 1:
            raise ValueError("ideal= needs one best value, which a trial with several objectives lacks")
        return run.reader.observe(value, run.sign, point, read_signal(signal, run.sign))

    def _check_ideal(self, first_loss: float) -> None:
        """A run that begins at its ideal, or beyond, has most likely been given the wrong `mode` or scale."""
        ideal = self._run.facts.ideal
        if ideal is None or self._ideal_is_filled_in or not -math.inf < first_loss <= ideal:
            return
        better = "lower" if self.mode == "min" else "higher"
        warnings.warn(
            f"The first {singular(self.unit)} has reached ideal={self.ideal:g} already, with "
            f"{self._run.sign * first_loss:g}. Is {better} really better, and is that the right scale?",
            RuntimeWarning,
            stacklevel=3,
        )

    def run(self, values: ArrayLike, *, lr: ArrayLike | None = None, hold: ArrayLike | None = None) -> bool:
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
        curve = RecordedCurve(values, lr, hold)
        n_singles = 0  # since the last batch
        index = 0
        while index < len(curve.values):
            rate = None if curve.rates is None else curve.rates[index]
            if self.update(curve.values[index], lr=rate, hold=bool(curve.holds[index])):
                return True
            index += 1
            n_singles += 1
            if n_singles == MIN_BATCH_STEPS and not self.verbose:
                index += take_batch(self._run, curve, index)
                n_singles = 0
        return self._run.reason is not Reason.RUNNING

    @property
    def report(self) -> Report:
        """The verdict so far."""
        return make_report(self._run, self.name, self.unit)


def check_caution(caution: float, detector: Detector | None) -> None:
    """Raise an error if a `caution` is given beside a detector that cannot take it."""
    if detector is None or caution == 1:
        return
    if not isinstance(detector, Plateau) or detector.caution not in (1, caution):
        raise ValueError(
            f"caution={caution:g} is short for detector=Plateau(caution={caution:g}), and does not fit "
            f"detector={detector!r}; leave one of them out"
        )
