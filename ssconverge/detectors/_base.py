"""The interface that every detector shares."""

import abc
import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .. import _checks
from .._options import Validator
from .._saving.stateful import Stateful
from .._stopping.observation import Observation, read
from .._stopping.rules.base import Facts
from .._stopping.state import STATES, Explanation, State
from ._trace import Trace
from ._types import Samples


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

    def reset(self) -> None:
        """Forget every sample."""
        self.state = State.UNDECIDED
        self.statistic = 0.0

    @abc.abstractmethod
    def update(self, x: Any) -> State:
        """Take one sample and return the verdict. For most detectors that is a number or an `Observation`."""

    def run(self, values: Samples) -> Trace:
        """Take many samples, exactly as `update` would one by one, going on from the present state."""
        samples = self._samples(values)
        codes = np.empty(len(samples), np.int8)
        statistics = np.empty(len(samples))
        steps: Any = values if _observed(values) else samples.tolist()
        for index, sample in enumerate(steps):
            codes[index] = STATES.index(self.update(sample))
            statistics[index] = self.statistic
        return Trace(codes, statistics, samples)

    def _samples(self, values: Samples) -> _checks.Floats:
        """Check the input of `run`."""
        return plain_values(values)

    # A monitor uses `reset`, `update`, `state`, `statistic`, and these four.

    def take_facts(self, facts: Facts) -> None:
        """Hear what the monitor knows of the run, such as its kind. Most detectors have no use for it."""

    def restart_evidence(self) -> None:
        """Forget the evidence, because the process has changed in mid-run."""
        self.reset()

    def skim(self, losses: _checks.Floats) -> int:
        """A batch update: take the first of these samples that leave the verdict as it is.

        Return how many were taken. This only saves `Monitor.run` time, and by default takes none.
        """
        return 0

    def explain_verdict(self) -> Explanation:
        """The evidence for the present verdict as a sentence, and the statistic's name and threshold."""
        name = type(self).__name__
        if self.state is State.UNDECIDED:
            return Explanation(f"{name} has too little evidence yet.")
        return Explanation(f"{name} says {self.state.value}, with a statistic of {self.statistic:.3g}.")


def _observed(values: object) -> bool:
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


def one_row(x: object) -> _checks.Floats:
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


def checked_detector(name: str, detector: D) -> D:
    """Return the detector, or raise an error if it is none."""
    if not isinstance(detector, Detector):
        hint = f"; write {detector.__name__}()" if isinstance(detector, type) else ""
        raise TypeError(f"{name} must be a detector such as RFilter(), got {_checks.shown(detector)}{hint}")
    return detector


def fresh_copy(detector: D) -> D:
    """Return an unused detector with the same options, so that no two owners share one's state."""
    result = copy.deepcopy(checked_detector("detector", detector))
    result.reset()
    return result


def copy_or(default: Callable[[], Detector]) -> Validator:
    """Return the validator of a `detector` option. It gives a fresh copy, or for None the default."""

    def validate(name: str, detector: Detector | None) -> Detector:
        return default() if detector is None else fresh_copy(detector)

    return validate
