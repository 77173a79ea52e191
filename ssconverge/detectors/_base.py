"""The interface that every detector shares."""

from __future__ import annotations

import abc
import copy
import enum
import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._observation import Observation, read
from .._state import Stateful

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class State(enum.Enum):
    """A detector's verdict. UNDECIDED means that there is too little evidence yet."""

    UNDECIDED = "undecided"
    TRANSIENT = "transient"
    STEADY = "steady"


# Recursions work with a state's place in this tuple.
STATES = (State.UNDECIDED, State.TRANSIENT, State.STEADY)
UNDECIDED, TRANSIENT, STEADY = range(3)
# The mean absolute second difference of white noise, in deviations: sqrt(6) * sqrt(2 / pi).
BEND = math.sqrt(12 / math.pi)


class Trace:
    """What `Detector.run` found at each sample.

    Attributes
    ----------
    states : numpy.ndarray of State
        The verdict after each sample.
    statistics : numpy.ndarray of float
        The detector's statistic after each sample.
    first_steady : int or None
        The index of the first STEADY verdict.
    filtered, segment_lengths : numpy.ndarray of float, or None
        From a Bayesian detector: its `filtered` and `segment_length` after each sample.
    change_points : list of int, or None
        From a Bayesian detector: the first index of each segment after the first, on the likeliest path.
    """

    filtered: _checks.Floats | None = None
    segment_lengths: _checks.Floats | None = None
    change_points: list[int] | None = None

    def __init__(self, codes: NDArray[np.int8], statistics: _checks.Floats, values: _checks.Floats) -> None:
        self._values = values.copy()  # the caller may reuse its array
        self._codes = codes
        self.statistics = statistics

    @cached_property
    def states(self) -> NDArray[np.object_]:
        return np.array(STATES, dtype=object)[self._codes]

    @cached_property
    def first_steady(self) -> int | None:
        steady = self._codes == STEADY
        return int(steady.argmax()) if steady.any() else None

    def plot(self, ax: Any = None) -> Axes:
        """Draw the signal with its steady and transient stretches, and any change points."""
        from .._plots import plot_trace

        return plot_trace(self, ax)

    def __len__(self) -> int:
        return len(self._codes)

    def __repr__(self) -> str:
        return f"Trace({len(self)} samples, first_steady={self.first_steady})"


class Detector(Stateful, abc.ABC):
    """The base of all detectors. None latches: a verdict follows the stream both ways.

    A NaN or infinite sample is passed over, and the verdict stays as it was.

    Attributes
    ----------
    state : State
        The present verdict.
    statistic : float
        The number behind the verdict. It is always finite, and 0 until there is one.
    """

    state: State
    statistic: float
    # Set by a detector whose STEADY also covers a stream that is rising.
    _worsening = False

    def reset(self) -> None:
        """Forget every sample."""
        self.state = State.UNDECIDED
        self.statistic = 0.0

    def _restart(self) -> None:
        """Forget the evidence, because the process has changed in mid-run."""
        self.reset()

    @abc.abstractmethod
    def update(self, x: Any) -> State:
        """Take one sample and return the verdict."""

    def run(self, values: Any) -> Trace:
        """Take many samples, exactly as `update` would one by one, going on from the present state."""
        samples = self._samples(values)
        codes, statistics = np.empty(len(samples), np.int8), np.empty(len(samples))
        for index, sample in enumerate(values if _observed(values) else samples.tolist()):
            codes[index] = STATES.index(self.update(sample))
            statistics[index] = self.statistic
        return Trace(codes, statistics, samples)

    def _samples(self, values: Any) -> _checks.Floats:
        """Check the input of `run`."""
        return plain_values(values)

    def _scale(self) -> tuple[str, float]:
        """For a picture: the statistic's name, and its threshold for steady state or NaN."""
        return "statistic", math.nan

    def _explain(self) -> str:
        """The evidence for the present verdict, as one sentence."""
        if self.state is State.UNDECIDED:
            return f"{type(self).__name__} has too little evidence yet."
        return f"{type(self).__name__} says {self.state.value}, with a statistic of {self.statistic:.3g}."


def _observed(values: Any) -> bool:
    return isinstance(values, list | tuple) and bool(values) and isinstance(values[0], Observation)


def plain_values(values: Any) -> _checks.Floats:
    """One signal as a contiguous array, from numbers or from the draws of observations."""
    if _observed(values):
        values = [float(read(x)) for x in values]
    return np.require(_checks.series("values", values), requirements=["C", "W"])


def rows(name: str, values: Any) -> _checks.Floats:
    """Several signals as a contiguous array with one row a sample. One signal gives one column."""
    if not hasattr(values, "__len__") and hasattr(values, "__iter__"):
        values = list(values)
    if _observed(values):
        values = plain_values(values)
    result = _checks.array(name, values)
    if result.ndim not in (1, 2) or result.shape[1:] == (0,):
        raise ValueError(
            f"{name} must have one row a sample and one column a variable, got shape {result.shape}"
        )
    return np.require(result[:, None] if result.ndim == 1 else result, requirements=["C", "W"])


def one_row(x: Any) -> _checks.Floats:
    """One sample of one or several signals, shaped as `rows` would."""
    if isinstance(x, Observation | bool):
        x = float(read(x))
    result = _checks.array("the sample", x)
    if result.size == 0 or result.size != max(result.shape, default=1):
        raise ValueError(
            f"the sample must be one number a variable, got shape {result.shape}; for many use run"
        )
    return np.require(result.reshape(1, -1), requirements=["C", "W"])


D = TypeVar("D", bound=Detector)


def fresh_copy(detector: D) -> D:
    """An unused detector with the same options, so that no two owners share one's state."""
    if not isinstance(detector, Detector):
        hint = f"; write {detector.__name__}()" if isinstance(detector, type) else ""
        raise TypeError(f"detector must be a detector such as RFilter(), got {_checks.shown(detector)}{hint}")
    result = copy.deepcopy(detector)
    result.reset()
    return result
