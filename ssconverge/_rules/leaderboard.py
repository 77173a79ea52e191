"""Follows searches whose values stay scattered, however good the best one is."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import ClassVar

from .._observation import Observation
from .._saving.codec import Part

LEADERS = 12
OPENING = 11
GAPS = 2.0  # the median splits the range of blind guesses in about two


class Leaderboard(Part):
    """The best value is a staircase, so the mean of the leading ones stands for the search's progress."""

    _fields: ClassVar = {"leaders": "_leaders", "opening": "_opening"}

    def __init__(self) -> None:
        self._leaders: list[float] = []
        self._opening: list[float] = []  # the first distinct losses, sorted

    @property
    def has_begun(self) -> bool:
        return bool(self._leaders)

    def observe(self, loss: float, n_params: int, scatter: float | None = None) -> Observation:
        """Add a finite loss. The noise is the range of blind guesses, judged from the opening ones."""
        leaders = self._leaders
        opening = self._opening
        bisect.insort(leaders, loss)
        del leaders[LEADERS:]
        if len(opening) < OPENING and loss not in opening:
            bisect.insort(opening, loss)
        best = leaders[0]
        # The lower quartile bounds the gap where most guesses earn a penalty or diverge.
        gap = min(opening[len(opening) // 2] - best, 10 * (opening[len(opening) // 4] - best))
        mean = best + sum((item - best) / len(leaders) for item in leaders)
        return Observation(
            loss, level=best, leaders=mean, noise=GAPS * gap, scatter=scatter, n_params=n_params
        )


def with_signal(step: Observation, signal: Observation | None) -> Observation:
    """Add what a signal saw at the best point: the draw for other detectors, and the measured noise."""
    if signal is None:
        return step
    return replace(
        step, value=signal.value, replicates=signal.replicates, scatter=signal.scatter, n_evals=signal.n_evals
    )


class Neighbours(Part):
    """Measures a search's noise at no cost, from the trials that land next to the best one."""

    NEAR = 0.05  # of each parameter's range
    SHARE = 0.3  # of their deviation: the rest may be the objective's own shape
    _fields: ClassVar = {"best": "_best", "best_loss": "_best_loss", "losses": "_losses"}

    def __init__(self) -> None:
        self._best: dict[str, float] = {}
        self._best_loss = math.inf
        self._losses: list[float] = []

    def add(self, loss: float, point: Mapping[str, float]) -> float | None:
        """Take a trial, with each parameter as a share of its range. Return the noise, once it is known."""
        best = self._best
        if point and point.keys() == best.keys() and all(abs(point[k] - best[k]) <= self.NEAR for k in point):
            self._losses = [*self._losses[-OPENING:], loss]
        if loss < self._best_loss:
            self._best = dict(point)
            self._best_loss = loss
        if len(self._losses) <= OPENING // 2:
            return None
        return self.SHARE * median(abs(b - a) for a, b in pairwise(self._losses))
