"""Follows searches whose values stay scattered, however good the best one is."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from statistics import median
from typing import ClassVar

from ..._saving.codec import Part
from ..observation import Observation, Step

N_LEADERS = 12
N_START_UP_TRIALS = 11

NEIGHBOUR_SHARE_OF_RANGE = 0.05  # in each parameter
N_NEIGHBOURS = 12  # the latest are kept, and half as many give the first estimate
NOISE_SHARE_OF_DIFFERENCE = 0.3  # the rest may be the objective's own shape


class Leaderboard(Part):
    """The best value is a staircase, so the mean of the leading ones stands for the search's progress."""

    _fields: ClassVar = {"leaders": "_leaders", "opening": "_start_up"}

    def __init__(self) -> None:
        self._leaders: list[float] = []
        self._start_up: list[float] = []  # the first distinct losses, sorted

    @property
    def has_begun(self) -> bool:
        return bool(self._leaders)

    def observe(self, loss: float, n_params: int, scatter: float | None = None) -> Step:
        """Add a finite loss, and return the step that it makes."""
        leaders = self._leaders
        start_up = self._start_up
        bisect.insort(leaders, loss)
        del leaders[N_LEADERS:]
        if len(start_up) < N_START_UP_TRIALS and loss not in start_up:
            bisect.insort(start_up, loss)
        best = leaders[0]
        # The lower quartile bounds the gap where most trials earn a penalty or diverge.
        gap = min(start_up[len(start_up) // 2] - best, 10 * (start_up[len(start_up) // 4] - best))
        mean = best + sum((item - best) / len(leaders) for item in leaders)
        return Step(loss, level=best, leaders=mean, start_up_gap=gap, scatter=scatter, n_params=n_params)


def with_signal(step: Observation, signal: Observation | None) -> Observation:
    """Add what a signal saw at the best point: the draw for other detectors, and the measured noise."""
    if signal is None:
        return step
    return replace(
        step, value=signal.value, replicates=signal.replicates, scatter=signal.scatter, n_evals=signal.n_evals
    )


class Neighbours(Part):
    """Estimates a search's noise at no cost, from the trials that land next to the best one."""

    _fields: ClassVar = {"best": "_best", "best_loss": "_best_loss", "losses": "_losses"}

    def __init__(self) -> None:
        self._best: dict[str, float] = {}
        self._best_loss = math.inf
        self._losses: list[float] = []

    def add(self, loss: float, point: Mapping[str, float]) -> float | None:
        """Take a trial, with each parameter as a share of its range. Return the noise, once it is known."""
        if self._is_next_to_best(point):
            self._losses = [*self._losses, loss][-N_NEIGHBOURS:]
        if loss < self._best_loss:
            self._best = dict(point)
            self._best_loss = loss
        if len(self._losses) < N_NEIGHBOURS / 2:
            return None
        return NOISE_SHARE_OF_DIFFERENCE * median(abs(b - a) for a, b in pairwise(self._losses))

    def _is_next_to_best(self, point: Mapping[str, float]) -> bool:
        if not point or point.keys() != self._best.keys():
            return False
        return all(abs(point[name] - self._best[name]) <= NEIGHBOUR_SHARE_OF_RANGE for name in point)
