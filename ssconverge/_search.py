"""Observations for searches, whose trial values stay scattered however good the best one is."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence

import numpy as np

from ._observation import Observation
from ._state import Stateful

LEADERS = 5


class Leaderboard(Stateful):
    """Follows a search that yields one loss at a time: trials, or the minima of restarts."""

    _fields = ("_losses",)

    def __init__(self) -> None:
        self._losses: list[float] = []

    def observe(self, loss: float, n_params: int) -> Observation:
        """Add a finite loss. The noise is the gap from the best trial to the median one."""
        losses = self._losses
        bisect.insort(losses, loss)
        top = losses[:LEADERS]
        return Observation(
            loss,
            level=losses[0],
            leaders=sum(item / len(top) for item in top),
            noise=losses[len(losses) // 2] - losses[0],
            n_params=n_params,
        )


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
