"""Counts the calls of the user's function, and holds the limit on them."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass
class Tally:
    """The solver's calls and ours count alike, unless a name says otherwise."""

    limit: float = math.inf
    # Some solvers keep their limit strictly. Others finish a line search, or count in their own way.
    is_limit_strict: bool = False
    n_calls: int = 0
    n_evaluations: int = 0  # A vectorized function makes several in one call.
    n_own_calls: int = 0
    n_own_gradient_calls: int = 0
    n_refused: int = 0  # These are the solver's calls beyond a strict limit.

    @property
    def n_left(self) -> float:
        """How many more evaluations the limit allows."""
        return self.limit - self.n_evaluations

    def add(self, n_calls: int, n_evaluations: int | None = None) -> None:
        """Count calls, which by default are one evaluation each."""
        self.n_calls += n_calls
        self.n_evaluations += n_calls if n_evaluations is None else n_evaluations
