"""Follows the hypervolume of a Pareto front."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from .._saving.codec import Part

RAYS = 2048
OPENING = 10  # trials that fix the scales, or up to ten times as many while an objective has not varied


class Front(Part):
    """The volume is integrated in polar form along fixed rays from the reference point.

    So a trial costs the same however large the front and however many the objectives. The opening trials
    fix the reference point and each objective's scale, which frees the volume of the objectives' units.
    """

    _fields: ClassVar = {"opening": "opening", "reach": "_reach"}

    def __init__(self) -> None:
        self.opening: list[list[float]] = []
        self._reach = np.zeros(0)  # how far the front lies along each ray

    def _item(self, name: str) -> Any:
        return []

    def _after_load(self) -> None:
        if self._reach.size:
            self._fix_scales()

    def add(self, losses: Sequence[float]) -> float:
        """Add a point. Return the volume that the front dominates, or 0 during the opening."""
        n = len(losses)
        if not self._reach.size:
            self.opening.append(list(losses))
            varied = len(self.opening) >= OPENING and np.ptp(self.opening, axis=0).all()
            if varied or len(self.opening) >= 10 * OPENING:
                self._fix_scales()
                self._reach = np.max([self._reach_of(point) for point in self.opening], axis=0)
            return 0.0
        self._reach = np.maximum(self._reach, self._reach_of(losses))
        orthant = math.pi ** (n / 2) / math.gamma(n / 2 + 1) / 2**n
        return orthant * float(np.mean(self._reach**n))

    def _fix_scales(self) -> None:
        points = np.array(self.opening)
        span = np.ptp(points, axis=0)
        self._scale = np.where(span > 0, span, 1.0)
        self._reference = points.max(axis=0) + 0.1 * self._scale
        rays = np.abs(np.random.default_rng(0).standard_normal((points.shape[1], RAYS)))
        self._inverse_rays = np.linalg.norm(rays, axis=0) / rays

    def _reach_of(self, losses: Sequence[float]) -> Any:
        largest = 1e300 ** (1 / len(losses)) / 1e6  # so that the volume cannot overflow
        margin = np.clip((self._reference - losses) / self._scale, 0, largest)
        return (margin[:, None] * self._inverse_rays).min(axis=0)
