"""Keeps track of the calls that fail: those that give NaN or a penalty, or that raise a domain error."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssconverge._checks import Floats
from ssconverge._noisy.noise import Retries

# A function raises these outside its domain. Any other error is the user's way to end the run.
DOMAIN_ERRORS = ArithmeticError, ValueError, AssertionError, IndexError, RuntimeError
MAX_ERRORS_IN_A_ROW = 10


class Failures:
    """The counts are of our own points. The solver's calls are only retried."""

    def __init__(self) -> None:
        self.penalties: set[float] = set()  # These values have proved to stand for a failed run.
        self.retries: Retries | None = None  # It is None if the solver's failed calls are not made again.
        self.count = 0
        self.n_in_a_row = 0
        self.n_errors_in_a_row = 0

    @property
    def are_random(self) -> bool:
        """Whether one point has been seen both to fail and to work."""
        return bool(self.penalties or (self.retries and self.retries.fails_at_random))

    @property
    def has_too_many_errors(self) -> bool:
        """Whether the errors may have another cause than the points that were tried."""
        return self.n_errors_in_a_row >= MAX_ERRORS_IN_A_ROW

    def take(self, value: float, returned: object) -> bool:
        """Count one of our calls, and return whether it has failed."""
        self.n_errors_in_a_row = self.n_errors_in_a_row + 1 if isinstance(returned, Exception) else 0
        if math.isfinite(value) and value not in self.penalties:
            self.n_in_a_row = 0
            return False
        self.count += 1
        self.n_in_a_row += 1
        return True


def result_or_domain_error(fun: Callable[[Floats], Any], x: Floats) -> Any:
    """Return what the function gives at x, or the domain error that it raises there."""
    try:
        with np.errstate(all="ignore"):
            return fun(x)
    except DOMAIN_ERRORS as error:
        return error
