"""Noise that repeats itself, as that of a simulation with a fixed seed, of rounding, or of an ODE solver.

It shows along a line: the higher differences of a smooth function vanish, and those of a rough one do not
(Moré and Wild, 2011, doi:10.1137/100786125). Distances along the line are shares of each variable's size.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Floats
from .constraints import project, tangents
from .noise import ROUNDING
from .problem import Problem

SPACINGS = 0.01 * 4.0 ** np.arange(8)  # a wider one is tried while most values tie
N_POINTS = 8
ORDER = 4  # of the differences


class Line:
    """The function along a fixed, random direction through `x`, moved within the constraints."""

    def __init__(self, problem: Problem, x: Floats, start: Floats) -> None:
        self._problem = problem
        self._x = x
        region = problem.region
        self._sizes = np.minimum(typical_sizes(x, start), region.high - region.low)
        rng = np.random.default_rng(0)
        basis = tangents(region, x, self._sizes)
        shares = basis @ (rng.uniform(0.5, 1, basis.shape[1]) * rng.choice([-1, 1], basis.shape[1]))
        self._direction = self._sizes * shares

    def values(self, distances: Floats, shift: Floats | float = 0.0) -> Floats:
        region = self._problem.region
        moves = np.outer(distances, self._direction)
        return self._problem.evaluate(
            [project(region, self._x + shift + move, self._sizes) for move in moves]
        )

    def values_clear_of_bounds(self, distances: Floats) -> Floats:
        """Those on a parallel line that no bound bends."""
        region = self._problem.region
        reach = np.abs(distances).max() * np.abs(self._direction)
        return self.values(distances, np.clip(self._x, region.low + reach, region.high - reach) - self._x)


def typical_sizes(x: Floats, start: Floats) -> Floats:
    """A variable that starts at 0 is taken to be of the order of 1."""
    return np.maximum(np.abs(x), np.where(start != 0, np.abs(start), 1))


def estimate_roughness(problem: Problem, x: Floats, start: Floats) -> float:
    """The standard deviation of the noise that would give the same differences. It is 0 if none is found.

    The points leave out `x`, which may lie in a narrow well that is no roughness.
    """
    line = Line(problem, x, start)
    for spacing in SPACINGS:
        values = line.values_clear_of_bounds(spacing * (np.arange(N_POINTS) - (N_POINTS - 1) / 2))
        differences = np.diff(values, ORDER)
        differences = differences[np.isfinite(differences)]
        if not differences.size:
            break
        roughness = math.sqrt(np.mean(differences**2) / math.comb(2 * ORDER, ORDER))
        levels = np.unique(values[np.isfinite(values)])
        if (
            1 < len(levels) < np.isfinite(values).sum()
        ):  # there are steps, and rounding to them has this spread
            roughness = max(roughness, np.diff(levels).min() / math.sqrt(12))
        if len(levels) > 2 and roughness > ROUNDING * np.abs(levels).max():
            return roughness
    return 0.0
