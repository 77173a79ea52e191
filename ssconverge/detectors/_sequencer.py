"""Steps an experiment along: a change, then steady state, then the next change."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

from numpy.typing import ArrayLike

from .. import _checks
from .._options import Configurable, integer_from, optional
from .._stopping.observation import Observation
from .._stopping.state import Explanation, State
from ._base import Detector, copy_or
from ._fourpoint import FourPoint
from ._types import Samples


class Sequencer(Configurable, Detector):
    """Rhinehart's sequencing of experiments: wait for a transient, then for steady state, or a time limit.

    Just after new conditions are set, a process still looks steady at the old ones. So a run ends
    only once a transient has been seen. The next sample begins the next run. The verdict is
    UNDECIDED until the first transient, and from then on the detector's.

    Parameters
    ----------
    detector : Detector, optional
        `FourPoint` by default. Use a `Vote` or a `BayesianPartition` for many variables.
    time_limit : int, optional
        The most samples in one run.

    Attributes
    ----------
    ended : str or None
        Set on the sample that ends a run: "steady", or at the time limit "no change" or "not settled".

    References
    ----------
    Rhinehart (2013). Automated steady and transient state identification in noisy processes. American
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section XI of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> import numpy as np
    >>> sequencer, rng, level = Sequencer(time_limit=300), np.random.default_rng(0), 0.0
    >>> for setpoint in (10, 10, 20):
    ...     while True:
    ...         level += (setpoint - level) / 30
    ...         _ = sequencer.update(rng.normal(level, 0.1))
    ...         if sequencer.ended:
    ...             print(setpoint, sequencer.ended)
    ...             break
    10 steady
    10 no change
    20 steady
    """

    _fields: ClassVar = {
        "state": "state",
        "statistic": "statistic",
        "detector": "detector",
        "elapsed": "_elapsed",
        "changed": "_changed",
        "ended": "_ended",
    }
    _validators: ClassVar = {
        "detector": copy_or(FourPoint),
        "time_limit": optional(integer_from(1)),
    }

    def __init__(self, *, detector: Detector | None = None, time_limit: int | None = None) -> None:
        self.detector = FourPoint() if detector is None else detector
        self.time_limit = time_limit
        self.reset()
        self._is_built = True

    def reset(self) -> None:
        super().reset()
        self.detector.reset()
        self._elapsed = 0
        self._changed = False
        self._ended = ""

    @property
    def ended(self) -> str | None:
        return self._ended or None

    def _samples(self, values: Samples) -> _checks.Floats:
        return self.detector._samples(values)

    def update(self, x: ArrayLike | Mapping[str, float] | Observation) -> State:
        """Take one sample and return the verdict. `ended` says whether a run ended with it."""
        state = self.detector.update(x)
        if self.time_limit is not None:
            self._elapsed += 1  # time passes during a NaN too
        self._changed = self._changed or state is State.TRANSIENT
        self._ended = ""
        if self._changed or self.state is not State.UNDECIDED:
            self.state = state
            self.statistic = self.detector.statistic
        if self._changed and state is State.STEADY:
            self._ended = "steady"
        elif self.time_limit is not None and self._elapsed >= self.time_limit:
            self._ended = "not settled" if self._changed else "no change"
        if self._ended:
            self._elapsed = 0
            self._changed = False
        return self.state

    def explain_verdict(self) -> Explanation:
        inner = self.detector.explain_verdict()._replace(worsening=False, despite_schedule=False, pace=None)
        if self.state is State.UNDECIDED:
            return inner._replace(text="No transient has been seen yet.")
        return inner
