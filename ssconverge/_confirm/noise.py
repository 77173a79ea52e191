"""Measures an objective's noise by repeats at one point, and picks the best of noisy candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .._checks import Floats

REPEATS = 12  # they give the deviation to about a quarter
COARSE_REPEATS = 40  # a coin that falls one way nine times in ten does so this often once in 70
ROUNDING = 1e-13  # values this close, relative to their size, are the same sum in another order
OUTLIER = 3.0  # in a race, a draw counts for at most this many deviations
LEADERS = 5  # the members that enter a race, beside the centres


class Objective(Protocol):
    """What a drop-in solver lends of the user's problem."""

    spent: int  # evaluations so far, the solver's and ours
    limit: float  # on those
    is_constrained: bool  # by more than bounds
    opaque: bool  # whether the user's own code decides which points are valid

    @property
    def has_gradient(self) -> bool: ...

    @property
    def is_coarse(self) -> bool:
        """Whether its values often tie, as counts do."""

    @property
    def left(self) -> float:
        """How many more evaluations the user allows."""

    def probe(self, points: Any) -> Floats:
        """Evaluate each point once. It is NaN where a point breaks a constraint or raises an error."""

    def with_gradients(self, points: Any) -> tuple[Floats, Floats]:
        """The same, and the gradients, which are 0 if the user gave none."""

    def clip(self, x: Floats) -> Floats:
        """The nearest point within the bounds, with whole numbers where those are needed."""

    def bounds(self, n: int) -> tuple[Floats, Floats]: ...

    def ends_round(self, x: Floats, fun: float) -> bool:
        """Tell the user of one of our own iterations. True if there are to be no more."""


def repeats(objective: Objective, x: Floats, n: int = REPEATS) -> Floats:
    """The finite ones among `n` fresh values at `x`. Two are made even if the user's limit is spent."""
    draws = objective.probe([x] * int(max(min(n, objective.left), 2)))
    return draws[np.isfinite(draws)]


def two_values(objective: Objective, x: Floats, fun: float) -> list[float]:
    """`fun` and a fresh value at `x` that differs from it, or nothing if the objective is exact."""
    n_tries = int(max(min(COARSE_REPEATS, objective.left), 1)) if objective.is_coarse else 1
    for _ in range(n_tries):
        value = objective.probe([x])[0]
        if not is_same(value, fun):
            return [fun, value] if math.isfinite(value) else [fun]
    return []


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
    if objective.opaque:  # a centre may be a point that the user's own code would refuse
        centres = []
    return [*ranked[:LEADERS], *map(objective.clip, centres)]


def race(objective: Objective, candidates: Sequence[Floats], effort: float, noise: float) -> Floats:
    """Successive halving: each round spends an equal part of `effort`, and keeps the better half."""
    field = list({x.tobytes(): x for x in candidates}.values())
    each_round = min(effort, objective.left) / math.ceil(math.log2(max(len(field), 2)))
    draws = np.empty((len(field), 0))
    while len(field) > 1 and objective.left >= len(field):
        n = max(int(each_round / len(field)), 1)
        fresh = objective.probe([x for x in field for _ in range(n)]).reshape(-1, n)
        draws = np.c_[draws, np.where(np.isfinite(fresh), fresh, np.inf)]
        middle = np.median(draws, axis=1, keepdims=True)
        scores = np.clip(draws, middle - OUTLIER * noise, middle + OUTLIER * noise).mean(axis=1)
        kept = np.argsort(scores, kind="stable")[: (len(field) + 1) // 2]
        field = [field[i] for i in kept]
        draws = draws[kept]
    return field[0]
