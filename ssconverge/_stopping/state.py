"""The three verdicts that a detector can give, and how it explains one."""

import enum
import math
from typing import NamedTuple

from .rules.forecast import Pace


class State(enum.Enum):
    """A detector's verdict. UNDECIDED means that there is too little evidence yet."""

    UNDECIDED = "undecided"
    TRANSIENT = "transient"
    STEADY = "steady"


class Explanation(NamedTuple):
    """What `Detector.explain_verdict` tells a monitor about the present verdict.

    Attributes
    ----------
    text : str
        The evidence, as one sentence.
    statistic : str
        The statistic's name, for a plot.
    threshold : float
        Its threshold for steady state, or NaN.
    worsening : bool
        Whether the loss is rising. The monitor then stops with `Reason.WORSENING`.
    despite_schedule : bool
        Whether it has risen so far that no change of the learning rate is worth waiting for.
    pace : Pace or None
        How fast the best value improves, for the forecast.
    """

    text: str
    statistic: str = "statistic"
    threshold: float = math.nan
    worsening: bool = False
    despite_schedule: bool = False
    pace: Pace | None = None


# Compiled recursions work with a state's place in this tuple.
STATES = (State.UNDECIDED, State.TRANSIENT, State.STEADY)
UNDECIDED, TRANSIENT, STEADY = range(3)
