"""The user's objective, called as the solver would call it."""

from __future__ import annotations

import math
import multiprocessing
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ssconverge import _checks

from ._constraints import Region


class Objective:
    """What a drop-in lends to its referee, for evaluations beside the solver's."""

    def __init__(self, fun: Callable[..., Any], args: Any, region: Region) -> None:
        self._fun = partial(_call, fun, args)
        self.region = region
        self.is_constrained = bool(region.constraints)
        self.to_value: Callable[[Any], Any] = lambda returned: returned
        self.workers: Any = None  # as scipy takes them
        self.vectorized = False
        self.opaque = False  # whether the user's own code decides which points are valid
        self.limit = math.inf  # the user's, on evaluations
        self.calls = 0  # ours
        self.spent = 0  # evaluations, the solver's as far as they are known, and ours
        self.latest: list[Any] = []  # what the last evaluations returned
        self._own = 0

    @property
    def left(self) -> float:
        return self.limit - self.spent

    def note_call(self) -> None:
        """Hear of one evaluation by the solver."""
        self.spent += 1

    def note_solver(self, evaluations: int) -> None:
        """Hear how many evaluations the solver has made so far."""
        self.spent = evaluations + self._own

    def __call__(self, points: Sequence[Any]) -> _checks.Floats:
        self.calls += 1 if self.vectorized else len(points)
        self.spent, self._own = self.spent + len(points), self._own + len(points)
        if self.vectorized:
            self.latest = list(np.ravel(self._fun(np.transpose(points))))
        elif callable(self.workers):
            self.latest = list(self.workers(self._fun, np.array(points)))
        elif self.workers not in (None, 1) and len(points) > 2:
            with multiprocessing.Pool(None if self.workers == -1 else int(self.workers)) as pool:
                self.latest = pool.map(self._fun, points)
        else:
            self.latest = list(map(self._fun, points))
        return np.array([_checks.scalar("the objective", self.to_value(item)) for item in self.latest])

    def clip(self, x: Any) -> Any:
        return self.region.clip(x)

    def allows(self, x: Any) -> bool:
        return not self.opaque and self.region.violation(x) == 0


def _call(fun: Callable[..., Any], args: Any, x: Any) -> Any:
    return fun(np.array(x), *args)  # a copy, since a function may write to its argument


class Watched:
    """An objective that tells a listener of each value. A copy in a worker process only evaluates."""

    def __init__(self, fun: Callable[..., Any], listener: Callable[[Any, Any], None] | None) -> None:
        self._fun, self._listener = fun, listener

    def __reduce__(self) -> tuple[Any, ...]:
        return Watched, (self._fun, None)

    def __call__(self, x: Any, *args: Any) -> Any:
        point = np.array(x)
        value = self._fun(x, *args)
        if self._listener is not None:
            self._listener(point, value)
        return value
