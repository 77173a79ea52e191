"""One verdict from a detector on each of many variables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks
from .._options import Configurable, one_of, optional, positive_below
from .._stopping.observation import Observation
from .._stopping.state import STATES, STEADY, TRANSIENT, UNDECIDED, Explanation, State
from ._base import Detector, copy_or, fresh_copy, one_row, rows
from ._calibration import thresholds
from ._fourpoint import FourPoint
from ._trace import Trace
from ._types import Samples


class Vote(Configurable, Detector):
    """Rhinehart's multivariable extension: a copy of one detector on each variable, and a vote among them.

    A sample is a sequence, a dict or a pandas row; `run` takes one row a sample, or a DataFrame.
    The statistic is the share of the variables that are steady.

    Parameters
    ----------
    detector : Detector, optional
        `FourPoint` by default.
    rule : {"all", "most"}
        "all": STEADY if all are steady, TRANSIENT if any is transient. "most": STEADY if at least
        90% are steady, and otherwise TRANSIENT if at least 10% are transient.
    false_alarm : float, optional
        The false-alarm rate for the whole process. Each of N variables then gets the `thresholds` for
        ``1 - (1 - false_alarm)**(1 / N)`` (the Sidak correction, equation 8). By default the detector
        keeps its own.

    References
    ----------
    Rhinehart (2013). Automated steady and transient state identification in noisy processes. American
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section IV of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> vote, rng = Vote(false_alarm=0.01), np.random.default_rng(0)
    >>> for minute in range(200):
    ...     state = vote.update({"flow": rng.normal(5, 0.1), "level": rng.normal(minute, 1)})
    >>> state, vote.holding_back
    (<State.TRANSIENT: 'transient'>, ['level'])
    """

    _fields: ClassVar = {
        "state": "state",
        "statistic": "statistic",
        "detector": "detector",
        "size": "_size",
        "named": "_named",
        "names": "_names",
        "voters": "_voters",
    }
    _validators: ClassVar = {
        "detector": copy_or(FourPoint),
        "rule": one_of("all", "most"),
        "false_alarm": optional(positive_below(0.5)),
    }

    def __init__(
        self,
        *,
        detector: Detector | None = None,
        rule: Literal["all", "most"] = "all",
        false_alarm: float | None = None,
    ) -> None:
        self.detector = FourPoint() if detector is None else detector
        self.rule = rule
        self.false_alarm = false_alarm
        self._check_combination(vars(self))
        self.reset()
        self._is_built = True

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        detector = options["detector"]
        if options["false_alarm"] is not None and not hasattr(detector, "upper"):
            raise TypeError(
                f"false_alarm must be left out for {type(detector).__name__}, which has no thresholds"
            )

    def _change_option(self, name: str, value: object) -> None:
        """What it has kept of the samples rests on the old value, so it starts afresh."""
        super()._change_option(name, value)
        if name != "rule":
            self.reset()

    def reset(self) -> None:
        super().reset()
        self._size = 0
        self._named = False
        self._names: list[str] = []
        self._voters: list[Detector] = []

    def _item(self, name: str) -> str | Detector:
        return "" if name == "names" else self.detector

    def _after_load(self) -> None:
        if not len(self._names) == len(self._voters) == self._size:
            raise ValueError(f"expected {self._size} names and as many detectors")

    @property
    def holding_back(self) -> list[str] | list[int]:
        """The variables that are not steady: their names if the samples had names, else their positions."""
        positions = [
            position for position, voter in enumerate(self._voters) if voter.state is not State.STEADY
        ]
        return [self._names[position] for position in positions] if self._named else positions

    def update(self, x: ArrayLike | Mapping[str, float] | Observation) -> State:
        """Take one value for each variable and return the verdict."""
        names = [str(name) for name in x.keys()] if hasattr(x, "keys") else None  # noqa: SIM118
        sample = self._aligned(one_row(list(x.values()) if names and isinstance(x, Mapping) else x), names)
        codes = [STATES.index(voter.update(value)) for voter, value in zip(self._voters, sample[0].tolist())]
        self._combine(np.array([codes]))
        return self.state

    def run(self, values: Samples) -> Trace:
        """Take many samples, exactly as `update` would one by one, going on from the present state."""
        samples = self._samples(values)
        if not len(samples):
            return Trace(np.empty(0, np.int8), np.empty(0), samples)
        samples = self._aligned(samples, [str(name) for name in getattr(values, "columns", ())] or None)
        traces = [voter.run(column) for voter, column in zip(self._voters, samples.T)]
        return Trace(*self._combine(np.column_stack([trace._codes for trace in traces])), samples)

    def _samples(self, values: Samples) -> _checks.Floats:
        return rows("values", values)

    def _aligned(self, samples: _checks.Floats, names: list[str] | None) -> _checks.Floats:
        """Check the variables against the first sample's, and put them in that order."""
        size = samples.shape[1]
        if not self._size:
            voter = self.detector
            if self.false_alarm is not None:
                rate_per_variable = -math.expm1(math.log1p(-self.false_alarm) / size)
                found = thresholds(voter, false_alarm=rate_per_variable)
                voter = type(voter)(**voter._arguments() | found)
            self._voters = [fresh_copy(voter) for _ in range(size)]
            self._size = size
            self._named = names is not None
            self._names = names or [""] * size
        if size != self._size:
            raise ValueError(f"each sample must have {self._size} variables, as before, got {size}")
        if names is None or not self._named or names == self._names:
            return samples
        if sorted(names) != sorted(self._names):
            raise ValueError(f"the variables must be {self._names}, as before, got {names}")
        return samples[:, [names.index(name) for name in self._names]]

    def _combine(self, codes: NDArray[np.integer]) -> tuple[NDArray[np.int8], _checks.Floats]:
        """Each row's verdict and share of steady variables. The last row's become the detector's own."""
        steady = (codes == STEADY).sum(axis=1)
        transient = (codes == TRANSIENT).sum(axis=1)
        if self.rule == "all":
            cases = [steady == self._size, transient > 0]
        else:
            cases = [10 * steady >= 9 * self._size, 10 * transient >= self._size]
        verdicts = np.select(cases, [STEADY, TRANSIENT], UNDECIDED).astype(np.int8)
        shares = steady / self._size
        self.state = STATES[verdicts[-1]]
        self.statistic = float(shares[-1])
        return verdicts, shares

    def explain_verdict(self) -> Explanation:
        waiting = self.holding_back
        steady = f"{self._size - len(waiting)} of {self._size} variables are steady"
        text = f"{steady}; not {', '.join(map(repr, waiting))}." if waiting else f"{steady}."
        return Explanation(text, "share steady", 1.0 if self.rule == "all" else 0.9)
