"""The hypervolume of a Pareto front, by the scalarization of Golovin and Zhang (2020), arXiv:2006.04655."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..._checks import Floats
from ..._saving.codec import Part

N_RAYS = 2048
MIN_START_UP_TRIALS = 10
MAX_START_UP_TRIALS = 100  # while an objective has not varied


class Front(Part):
    """The volume is integrated in polar form, along fixed rays from the reference point.

    So a trial costs the same however large the front and however many the objectives. The start-up trials
    fix the reference point and each objective's scale, which frees the volume of the objectives' units.
    """

    _fields: ClassVar = {"opening": "start_up", "reach": "_radii"}

    def __init__(self) -> None:
        self.start_up: list[list[float]] = []
        self._radii = np.zeros(0)  # how far the front lies along each ray

    def _item(self, name: str) -> object:
        return []

    def _after_load(self) -> None:
        if self._radii.size:
            self._fix_scales()

    def add(self, losses: Sequence[float]) -> float:
        """Add a point. Return the volume that the front dominates, or 0 during the start-up."""
        n = len(losses)
        if not self._radii.size:
            self.start_up.append(list(losses))
            have_varied = len(self.start_up) >= MIN_START_UP_TRIALS and np.ptp(self.start_up, axis=0).all()
            if have_varied or len(self.start_up) >= MAX_START_UP_TRIALS:
                self._fix_scales()
                self._radii = np.max([self._radii_of(point) for point in self.start_up], axis=0)
            return 0.0
        self._radii = np.maximum(self._radii, self._radii_of(losses))
        orthant_of_unit_ball = math.pi ** (n / 2) / math.gamma(n / 2 + 1) / 2**n
        return orthant_of_unit_ball * float(np.mean(self._radii**n))

    def _fix_scales(self) -> None:
        points = np.array(self.start_up)
        span = np.ptp(points, axis=0)
        self._scale = np.where(span > 0, span, 1.0)
        self._reference = points.max(axis=0) + 0.1 * self._scale
        rays = np.abs(np.random.default_rng(0).standard_normal((points.shape[1], N_RAYS)))
        self._inverse_rays = np.linalg.norm(rays, axis=0) / rays

    def _radii_of(self, losses: Sequence[float]) -> Floats:
        largest = 1e300 ** (1 / len(losses)) / 1e6  # so that the volume cannot overflow
        margin = np.clip((self._reference - losses) / self._scale, 0, largest)
        return (margin[:, None] * self._inverse_rays).min(axis=0)
