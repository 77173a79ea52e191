"""Bounds and constraints, given in any of scipy's forms."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ssconverge._checks import Floats

TOLERANCE = 1e-6  # by which a feasible point may break a constraint: SLSQP's own default


class Region:
    """Where a solver may go. `size` is the number of variables, if the bounds may not show it."""

    def __init__(
        self,
        size: int | None,
        bounds: Any = None,
        constraints: Any = None,
        integrality: ArrayLike | None = None,
    ) -> None:
        if isinstance(constraints, dict | Bounds | LinearConstraint | NonlinearConstraint):
            constraints = [constraints]
        self.constraints = [] if constraints is None else list(constraints)
        self.is_whole = np.asarray(False if integrality is None else integrality, bool)
        if isinstance(bounds, Bounds):
            low, high = np.asarray(bounds.lb, float), np.asarray(bounds.ub, float)
        else:
            pairs = [(None, None)] if bounds is None else bounds
            low = np.array([_limit(side, -np.inf) for side, _ in pairs])
            high = np.array([_limit(side, np.inf) for _, side in pairs])
        # One bound may stand for all. Any other mismatch is left for scipy to name.
        self.low: Floats = np.resize(low, size or low.size)
        self.high: Floats = np.resize(high, size or high.size)

    @property
    def is_constrained(self) -> bool:
        return bool(self.constraints)

    def clip(self, x: Floats) -> Floats:
        whole = np.clip(np.round(x), np.ceil(self.low), np.floor(self.high))
        return np.where(self.is_whole, whole, np.clip(x, self.low, self.high))

    def with_fixed_variables(self, x: Floats) -> Floats:
        """Return the whole point, given one that may lack the fixed variables, as COBYLA's callback gets."""
        n_missing = len(self.low) - len(x)
        if n_missing <= 0:
            return x
        is_free = np.ones(len(self.low), bool)
        is_free[np.argsort(self.high - self.low)[:n_missing]] = False
        point = self.low.copy()
        point[is_free] = x
        return point

    def allows(self, x: ArrayLike) -> bool:
        return self.violation(x) <= TOLERANCE

    def objection(self, x: ArrayLike, tolerance: float = TOLERANCE) -> str:
        """Why `x` is no solution, or "" if it may be one."""
        violation = self.violation(x)
        return f"The solution breaks the constraints by {violation:.3g}." if violation > tolerance else ""

    def violation(self, x: ArrayLike) -> float:
        """The largest amount by which ``x`` breaks a bound or a constraint; infinite if one is NaN."""
        point = np.ravel(x)
        if not np.isfinite(point).all():
            return np.inf
        equalities, inequalities = self.slacks(point)
        beyond_bounds = np.abs(point - np.clip(point, self.low, self.high))
        excesses = np.concatenate([np.abs(equalities), -inequalities, beyond_bounds])
        return np.inf if np.isnan(excesses).any() else float(excesses.max())

    def slacks(self, x: Floats) -> tuple[Floats, Floats]:
        """The constraints: those that must be 0, and those that must be at least 0."""
        pairs = [(np.empty(0), np.empty(0)), *(_slacks(*_evaluate(item, x)) for item in self.constraints)]
        return np.concatenate([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs])


def _limit(value: ArrayLike | None, default: float) -> float:
    return default if value is None else float(np.asarray(value).item())


def _evaluate(constraint: Any, x: Floats) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
    """Its value, and the limits below and above."""
    if isinstance(constraint, dict):
        value = constraint["fun"](x.copy(), *constraint.get("args", ()))
        return value, 0.0, 0.0 if constraint["type"].lower() == "eq" else np.inf
    if isinstance(constraint, LinearConstraint):
        return constraint.A @ x, constraint.lb, constraint.ub
    return x if isinstance(constraint, Bounds) else constraint.fun(x.copy()), constraint.lb, constraint.ub


def _slacks(value: ArrayLike, low: ArrayLike, high: ArrayLike) -> tuple[Floats, Floats]:
    values, lows, highs = np.broadcast_arrays(np.ravel(np.asarray(value, float)), low, high)
    is_equality = lows == highs
    has_low = np.isfinite(lows) & ~is_equality
    has_high = np.isfinite(highs) & ~is_equality
    inequalities = np.concatenate([values[has_low] - lows[has_low], highs[has_high] - values[has_high]])
    return values[is_equality] - lows[is_equality], inequalities
