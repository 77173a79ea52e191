"""What these numerics need of the user's problem. A scipy drop-in's `Objective` provides it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from .._checks import Floats, Mask


class Region(Protocol):
    """Where the function may be evaluated."""

    low: Floats
    high: Floats
    is_whole: Mask  # This says which variables take only whole numbers.

    @property
    def is_constrained(self) -> bool:
        """Whether there is more to it than bounds."""

    def clip(self, x: Floats) -> Floats:
        """The nearest point within the bounds, with whole numbers where those are needed."""

    def slacks(self, x: Floats) -> tuple[Floats, Floats]:
        """The constraints: those that must be 0, and those that must be at least 0."""

    def allows(self, x: Floats) -> bool:
        """Whether `x` keeps the bounds and the constraints, to a tolerance."""


class Problem(Protocol):
    is_opaque: bool  # whether the user's own code decides which points are valid
    is_rough: bool  # whether a point always gives the same value, and yet there is noise from point to point

    @property
    def region(self) -> Region: ...

    @property
    def n_evaluations(self) -> int:
        """How many evaluations the solver and we have made so far."""

    @property
    def penalties(self) -> set[float]:
        """The values that have proved to stand for a failed run."""

    @property
    def has_gradient(self) -> bool: ...

    @property
    def is_discrete(self) -> bool:
        """Whether its values often tie, as counts do."""

    @property
    def is_parallel(self) -> bool:
        """Whether the points of one call of `evaluate` go to several workers."""

    @property
    def n_left(self) -> float:
        """How many more evaluations the user allows."""

    def evaluate(self, points: Sequence[Floats] | Floats, anywhere: bool = False) -> Floats:
        """Return the value at each point. It is NaN where a run fails, or is not allowed and so not made.

        With `anywhere`, a point may break the constraints, as those of a solver do.
        """

    def evaluate_with_gradients(self, points: Floats, anywhere: bool = False) -> tuple[Floats, Floats]:
        """The same, and the gradients, which are 0 if the user gave none."""
