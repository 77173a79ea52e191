"""Observations for searches, whose trial values stay scattered however good the best one is."""

from __future__ import annotations

import bisect
import math
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median

import numpy as np

from ._observation import Observation
from ._state import Stateful

LEADERS = 12
OPENING = 11
GAPS = 2.0  # the median splits the range of blind guesses in about two


class Leaderboard(Stateful):
    """Follows a search that yields one loss at a time: trials, or the minima of restarts."""

    _fields = ("_leaders", "_opening")

    def __init__(self) -> None:
        self._leaders: list[float] = []
        self._opening: list[float] = []  # the first distinct losses, sorted

    def observe(self, loss: float, n_params: int, scatter: float | None = None) -> Observation:
        """Add a finite loss. The noise is the range of blind guesses, judged from the opening ones."""
        leaders, opening = self._leaders, self._opening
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


class Neighbours:
    """Measures a search's noise at no cost, from the trials that land next to the best one."""

    NEAR = 0.05  # of each parameter's range
    SHARE = 0.3  # of their deviation: the rest may be the objective's own shape

    def __init__(self) -> None:
        self._best: Mapping[str, float] = {}
        self._best_loss = math.inf
        self._losses: deque[float] = deque(maxlen=OPENING + 1)
        self.scatter: float | None = None

    def add(self, loss: float, point: Mapping[str, float]) -> None:
        """Take a trial, with each parameter as a share of its range."""
        best = self._best
        if point and point.keys() == best.keys() and all(abs(point[k] - best[k]) <= self.NEAR for k in point):
            self._losses.append(loss)
            if len(self._losses) > OPENING // 2:
                self.scatter = self.SHARE * median(abs(b - a) for a, b in pairwise(self._losses))
        if loss < self._best_loss:
            self._best, self._best_loss = point, loss


class Front:
    """Follows the hypervolume of a Pareto front, as a loss: its negative.

    The volume is integrated in polar form along fixed rays from the reference point, so a trial
    costs the same however large the front and however many the objectives. The opening trials fix the
    reference point and each objective's scale, which frees the volume of the objectives' units.
    """

    RAYS = 2048

    def __init__(self, opening: Sequence[Sequence[float]]) -> None:
        points = np.array(opening)
        span = np.ptp(points, axis=0)
        self._scale = np.where(span > 0, span, 1.0)
        self._reference = points.max(axis=0) + 0.1 * self._scale
        rays = np.abs(np.random.default_rng(0).standard_normal((points.shape[1], self.RAYS)))
        self._inverse_rays = np.linalg.norm(rays, axis=0) / rays
        self._reach = np.zeros(self.RAYS)
        for point in opening:
            self._opening_volume = self.add(point)

    def add(self, losses: Sequence[float]) -> float:
        """Add a point and return the volume that the front dominates."""
        n = len(losses)
        margin = np.clip((self._reference - losses) / self._scale, 0, 1e300 ** (1 / n) / 1e6)
        np.maximum(self._reach, (margin[:, None] * self._inverse_rays).min(axis=0), out=self._reach)
        orthant = math.pi ** (n / 2) / math.gamma(n / 2 + 1) / 2**n
        return orthant * float(np.mean(self._reach**n))

    def observe(self, losses: Sequence[float], n_params: int) -> Observation:
        volume = self.add(losses)
        return Observation(-volume, level=-volume, noise=volume, n_params=n_params)
