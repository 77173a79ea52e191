"""What every rule takes and gives."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._observation import Observation, as_loss, read
from .._saving.codec import Part
from .state import State

BOUND = 3.0  # times the expected gain: nine in ten recorded curves and studies gain less


@dataclass
class Facts:
    """What the caller knows of a run. The monitor keeps it up to date."""

    kind: str | None = None
    budget: int | None = None
    min_gain: float = 0.0
    ideal: float | None = None  # as a loss, and None once a value has beaten it
    n_steps: int = 0  # of the budget, so with the warm-up and the values that were not finite
    likely_ideal: float | None = None  # as a loss
    average: bool = False  # whether the values are those of a running average of the weights

    def target(self, best: float) -> float | None:
        """The ideal, or else the likely one, as long as the best value has not reached that."""
        if self.ideal is not None:
            return self.ideal
        if self.likely_ideal is not None and best > self.likely_ideal:
            return self.likely_ideal
        return None


class Verdict(NamedTuple):
    state: State = State.UNDECIDED
    statistic: float = 0.0  # at most 1 for STEADY
    evidence: str = "Too little evidence yet."
    worsening: bool = False
    despite_schedule: bool = False  # whether no change of the learning rate is worth waiting for


class Pace(NamedTuple):
    """How fast the best value improves. Runs gain about as much each time that their length doubles."""

    per_doubling: float
    n_steps: int  # the length that is to double
    luck: float = 0.0  # what noise may add to the bound, for each doubling
    fades: bool = False  # whether each doubling gains only half as much as the one before

    def gain_in(self, steps: int) -> float:
        if self.fades:
            return 2 * self.per_doubling * (steps / (self.n_steps + steps))
        return self.per_doubling * math.log2(1 + steps / self.n_steps)

    def bound_in(self, steps: int) -> float:
        return (BOUND * self.per_doubling + self.luck) * math.log2(1 + steps / self.n_steps)


class Reader(Part):
    """Turns what `Monitor.update` is given into one step, in which lower is better.

    This one serves the kinds whose steps need no more than that. `sign` is -1 if higher is better.
    """

    # In a search a candidate may fail without the run having failed, and the opening ones count.
    searching: ClassVar[bool] = False

    def observe(self, value: Any, sign: float, point: Any, signal: Observation | None) -> float | Observation:
        if point is not None or signal is not None:
            raise TypeError("point= and signal= are for a search; here pass a signal's result as the value")
        return as_loss(read(value), sign)
