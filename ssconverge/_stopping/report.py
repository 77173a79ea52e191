"""Whether a run stopped, and why."""

import enum
import html
import math
from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from .._checks import Floats, Mode
from .._saving.codec import Part, encode
from .._saving.stateful import FORMAT_VERSION
from .._showing.text import singular

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Reason(enum.Enum):
    """Why a monitor stopped a run."""

    RUNNING = "running"
    STEADY = "steady"
    WORSENING = "worsening"
    NON_FINITE = "non_finite"


class History(Part):
    """Each step's objective and statistic. It only grows, so reports can share it without a copy."""

    _fields: ClassVar = {"values": "values", "statistics": "statistics"}

    def __init__(self) -> None:
        self.values = array("d")
        self.statistics = array("d")  # NaN where the detector had no verdict

    def extend(self, values: Floats, statistic: float) -> None:
        self.values.frombytes(values.tobytes())
        self.statistics.extend(array("d", [statistic]) * len(values))


@dataclass(frozen=True)
class View:
    """What a picture of a report needs."""

    history: History
    best_index: int
    mode: Mode
    statistic: tuple[str, float]  # its name, and its threshold for steady state
    name: str = ""  # the objective's
    unit: str = "steps"
    left: int | None = None  # steps in the budget
    average: bool = False  # whether the values are those of averaged weights
    best_label: str = ""  # what the user's own log calls the best step
    overruled: str = ""  # The sentence of the evidence that says so, if the detector was overruled.
    has_levelled_off: bool = False
    is_out_of_patience: bool = False
    is_best_luck: bool = False
    # At the budget's end, these are the gain of a run as long again, and its bound.
    longer_run: Sequence[float | None] = (None, None)


WAITS_FOR = " A stop waits for "
_WHY = {
    Reason.STEADY: "the objective is steady",
    Reason.WORSENING: "the objective is getting worse",
    Reason.NON_FINITE: "the objective is NaN or infinite",
}


@dataclass(frozen=True, kw_only=True)
class Report:
    """A snapshot of a monitor's verdict. ``print(report)`` says it in plain words.

    Attributes
    ----------
    reason : Reason
        Why the run stopped, or ``Reason.RUNNING``.
    n_steps : int
        How many values the monitor has seen, warm-up and non-finite ones included.
    best_step : int or None
        Where the best value came, counting from 0. None before any finite value.
    best_value : float or None
        The best finite value after the warm-up.
    extra_evals : int
        Evaluations that the signal made on top of the optimizer's own.
    evidence : str
        What the verdict rests on, in a sentence or two. Like these attributes it counts in steps; the printed
        report counts in the run's own unit, such as epochs or trials.
    expected_gain : float or None
        By how much the rest of the budget would still improve the best value. With no budget, by how much
        as many steps again would. None while there is too little evidence.
    gain_bound : float or None
        Its 90% upper bound.
    """

    reason: Reason
    n_steps: int
    best_step: int | None
    best_value: float | None
    extra_evals: int
    evidence: str
    expected_gain: float | None = field(default=None, compare=False)
    gain_bound: float | None = field(default=None, compare=False)
    _view: View = field(repr=False, compare=False)

    @property
    def stopped(self) -> bool:
        """Whether the monitor has told the run to stop."""
        return self.reason is not Reason.RUNNING

    def __str__(self) -> str:
        if self.stopped:
            verdict = f"Stopped after {self._count()}: {self._why()}."
        elif self._view.left == 0:
            verdict = f"Not stopped after {self._count()}: it ran to its budget."
        else:
            verdict = f"Not stopped after {self._count()}."
        best = "No finite value yet."
        if self.best_value is not None:
            weights = ", with the average of the weights" if self._view.average else ""
            best = f"Best value {self.best_value:.6g} at {self._best_place()}{weights}."
        if self.extra_evals:
            best += f" The signal made {self.extra_evals} extra evaluation{'s' * (self.extra_evals > 1)}."
        return f"{verdict}\n{best}{self._forecast()}\n{self._evidence_in_unit()}"

    def _why(self) -> str:
        return "the patience has run out" if self._view.is_out_of_patience else _WHY[self.reason]

    def _evidence_in_unit(self) -> str:
        ours, separator, callers_words = self.evidence.partition(WAITS_FOR)
        return ours.replace(" steps", f" {self._view.unit}") + separator + callers_words

    def _count(self) -> str:
        return f"1 {singular(self._view.unit)}" if self.n_steps == 1 else f"{self.n_steps} {self._view.unit}"

    def _best_place(self) -> str:
        return self._view.best_label or f"{singular(self._view.unit)} {self.best_step}"

    def _forecast(self) -> str:
        left = self._view.left
        gain, bound = self._view.longer_run if left == 0 else (self.expected_gain, self.gain_bound)
        if gain is None:
            return ""
        if not left:
            steps = f"Another {self._count()}"
        elif left == 1:
            steps = "The last one"
        else:
            steps = f"The other {left} {self._view.unit}"
        return f" {steps} would gain about {gain:.2g}, at most {bound:.2g}."

    def __getstate__(self) -> dict[str, Any]:
        view = self._view
        shown = {name: item for name, item in vars(view).items() if name not in ("history", "statistic")}
        shown["scale"] = view.statistic
        shown["values"] = view.history.values[: self.n_steps]
        shown["statistics"] = view.history.statistics[: self.n_steps]
        public = {name: item for name, item in vars(self).items() if name != "_view"}
        return public | {
            "version": FORMAT_VERSION,
            "reason": self.reason.value,
            "view": encode(shown),
        }

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        saved = dict(pickled)
        if "version" not in saved:
            from .._saving.old_pickles import read_report

            saved = read_report(saved)
        saved.pop("version", None)
        shown = saved.pop("view")
        history = History()
        history._take_fields(shown)
        name, threshold = shown["scale"]
        scale = name, math.nan if threshold is None else threshold
        rest = {key: item for key, item in shown.items() if key not in ("scale", "values", "statistics")}
        view = View(history, statistic=scale, **rest)
        vars(self).update(saved, reason=Reason(saved["reason"]), _view=view)

    def _one_line(self) -> str:
        best = (
            "no finite value"
            if self.best_value is None
            else f"best {self.best_value:.6g} at {self._best_place()}"
        )
        if self.stopped:
            return f"stopped after {self._count()}, {self._why()}; {best}"
        now = f"step {self.n_steps - 1}" if self._view.unit == "steps" else f"after {self._count()}"
        return f"{now}, {best}. {self._evidence_in_unit()}"

    def _repr_html_(self) -> str:
        verdict, best, evidence = map(html.escape, str(self).split("\n", 2))
        color = {Reason.RUNNING: "#888", Reason.STEADY: "#009E73"}.get(self.reason, "#D55E00")
        # These two classes keep MathJax from reading dollar signs in a name.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore" '
            f'style="border-left:4px solid {color};padding:2px 10px">'
            f"<b>{verdict}</b><br>{best}<br>{evidence}</div>"
        )

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "Axes":
        """Draw the objective, its noise, the best step and the stop, with the evidence below.

        Parameters
        ----------
        ax : matplotlib Axes, or a pair of them, optional
            Where to draw. A single one is split in two.

        Returns
        -------
        Axes
            The upper panel.
        """
        from .._showing.plots import plot_report

        return plot_report(self, ax)
