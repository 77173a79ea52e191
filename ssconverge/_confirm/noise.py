"""Measures an objective's noise by repeats at one point, and picks the best of noisy candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._checks import Floats

REPEATS = 12  # they give the deviation to about a quarter
ROUNDING = 1e-13  # values this close, relative to their size, are the same sum in another order
OUTLIER = 3.0  # in a race, a draw counts for at most this many deviations
LEADERS = 5  # the members that enter a race, beside the centres


class Objective(Protocol):
    """What a drop-in solver lends of the user's problem."""

    spent: int  # evaluations so far, the solver's and ours
    limit: float  # on those
    is_constrained: bool  # by more than bounds

    @property
    def left(self) -> float:
        """How many more evaluations the user allows."""

    def __call__(self, points: Sequence[Floats]) -> Floats:
        """Evaluate each point once."""

    def clip(self, x: Floats) -> Floats:
        """The nearest point within the bounds, with whole numbers where those are needed."""

    def allows(self, x: Floats) -> bool:
        """Whether a point of our own making meets the constraints."""


def repeats(objective: Objective, x: Floats, n: int = REPEATS) -> Floats:
    """The finite ones among `n` fresh values at `x`. Two are made even if the user's limit is spent."""
    draws = objective([x] * int(max(min(n, objective.left), 2)))
    return draws[np.isfinite(draws)]


def is_same(value: float, other: float) -> bool:
    return math.isclose(value, other, rel_tol=ROUNDING)


def deviation(draws: Floats) -> float:
    """The noise's standard deviation, from the median gap between two draws: an outlier is not its scale."""
    if not draws.size or is_same(draws.min(), draws.max()):
        return 0.0
    gaps = np.abs(draws[:, None] - draws)[np.triu_indices(draws.size, 1)]
    return float(np.median(gaps)) / 0.954 or float(draws.std(ddof=1))  # 0.954 is that gap for a normal


def contenders(objective: Objective, points: Floats, values: Floats) -> list[Floats]:
    """The leading points, and the centres of the leaders, of the better half and of all.

    The lowest value is a lucky draw, about 3 deviations too good. A centre averages the luck away.
    """
    ranked = points[np.argsort(values)[: np.isfinite(values).sum()]]
    centres = [ranked[:n].mean(axis=0) for n in (LEADERS, len(ranked) // 2, len(ranked)) if ranked[:n].size]
    return [*ranked[:LEADERS], *filter(objective.allows, map(objective.clip, centres))]


def race(objective: Objective, candidates: Sequence[Floats], effort: float, noise: float) -> Floats:
    """Successive halving: each round spends an equal part of `effort`, and keeps the better half."""
    field = list({x.tobytes(): x for x in candidates}.values())
    each_round = min(effort, objective.left) / math.ceil(math.log2(max(len(field), 2)))
    draws = np.empty((len(field), 0))
    while len(field) > 1 and objective.left >= len(field):
        n = max(int(each_round / len(field)), 1)
        fresh = objective([x for x in field for _ in range(n)]).reshape(-1, n)
        draws = np.c_[draws, np.where(np.isfinite(fresh), fresh, np.inf)]
        middle = np.median(draws, axis=1, keepdims=True)
        scores = np.clip(draws, middle - OUTLIER * noise, middle + OUTLIER * noise).mean(axis=1)
        kept = np.argsort(scores, kind="stable")[: (len(field) + 1) // 2]
        field, draws = [field[i] for i in kept], draws[kept]
    return field[0]
