"""What every rule takes and gives. In all rules lower values are better."""

import abc
import enum
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from ..._saving.codec import Part
from ..observation import Observation, Step, as_loss, read
from .blocks import Blocks
from .forecast import Pace

MAX_STATISTIC = 1e6


@dataclass
class Facts:
    """What a monitor knows of its run. It hands this to `Detector.take_facts`, and keeps it up to date.

    Values are given as losses: where higher is better, their sign is turned.

    Attributes
    ----------
    kind, budget, min_gain, likely_ideal, average
        The options of `Monitor`. `min_gain` is 0 if none was given.
    ideal : float or None
        The best loss possible. It becomes None once a value has beaten it.
    n_steps : int
        The steps so far, with the warm-up and the values that were not finite.
    """

    kind: str | None = None
    budget: int | None = None
    min_gain: float = 0.0
    ideal: float | None = None
    n_steps: int = 0
    likely_ideal: float | None = None
    average: bool = False
    _assumes_zero = False  # Whether `likely_ideal` is 0 only because the user has given none.


def known_floor(facts: Facts, best: float) -> float | None:
    """The ideal, or else the likely one as long as the best loss has not reached that."""
    if facts.ideal is not None:
        return facts.ideal
    if facts.likely_ideal is not None and best > facts.likely_ideal:
        return facts.likely_ideal
    return None


class Trend(enum.Enum):
    """What a test finds that the loss is doing."""

    UNKNOWN = enum.auto()
    IMPROVING = enum.auto()
    STEADY = enum.auto()
    RISING = enum.auto()  # but a change of the learning rate may yet bring it down
    FAR_ABOVE_BEST = enum.auto()  # so far that no such change is worth waiting for


class Finding(NamedTuple):
    """The result of one wait, test or veto."""

    trend: Trend = Trend.UNKNOWN
    statistic: float = 0.0  # a gain over the tolerance for it; 0 for a rise, which so outranks other findings
    evidence: str = "Too little evidence yet."

    @property
    def is_reason_to_stop(self) -> bool:
        return self.trend not in (Trend.UNKNOWN, Trend.IMPROVING)


def compare(gain: float, tolerance: float, evidence: str) -> Finding:
    """STEADY if a gain is within its tolerance, and IMPROVING if it is not."""
    statistic = max(-MAX_STATISTIC, min(gain / max(tolerance, 1e-300), MAX_STATISTIC))
    return Finding(Trend.STEADY if statistic <= 1 else Trend.IMPROVING, statistic, evidence)


def wait_for(needed: float, n_steps: int) -> Finding | None:
    """A finding of too little evidence, or None once the run has the steps needed."""
    if n_steps >= needed:
        return None
    return Finding(evidence=f"Too little evidence yet: {n_steps} of the {math.ceil(needed)} steps needed.")


class Reader(Part):
    """Turns what `Monitor.update` is given into one step, for any detector.

    This one serves the kinds whose steps are single values. `sign` is -1 if higher is better.
    """

    # In a search a candidate may fail without the run having failed, and one of the warm-up may be the best.
    is_search: ClassVar[bool] = False

    def observe(
        self, value: object, sign: float, point: object, signal: Observation | None
    ) -> float | Observation:
        if point is not None or signal is not None:
            raise TypeError("point= and signal= are for a search; here pass a signal's result as the value")
        return as_loss(read(value), sign)


class Rule(abc.ABC):
    """The waits, tests and vetoes for one kind of run, at one step. The judge runs them."""

    reader: ClassVar[type[Reader]] = Reader

    def __init__(self, blocks: Blocks, step: Step, facts: Facts, caution: float) -> None:
        self.blocks = blocks
        self.step = step
        self.facts = facts
        self.caution = caution

    def wait(self) -> Finding | None:
        """Why it is too early for any test, if it is."""
        return None

    @abc.abstractmethod
    def tests(self) -> list[Finding | None]:
        """The finding of each test, or None where one does not apply. Any of them can stop the run."""

    def veto(self, finding: Finding) -> Finding | None:
        """A sign that the run is still gaining, although a test has found a reason to stop."""
        return None

    def latest_rise(self) -> Finding | None:
        """Return a rise that is too small to stop the run, but that describes a stop better than STEADY."""
        return None

    def problem_scale(self) -> float:
        """Return the size of the differences that the problem itself shows, or 0 if that is not known."""
        return self.step.noise or 0.0

    def best(self) -> float:
        """Return the best loss so far."""
        return self.blocks.whole.best_value

    def floor(self) -> float | None:
        """The best loss possible, against whose distance a forecast is weighed."""
        return known_floor(self.facts, self.best())

    def pace(self) -> Pace | None:
        """How fast the best value improves, if that can be told."""
        return None
