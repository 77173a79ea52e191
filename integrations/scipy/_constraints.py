"""How far a point breaks constraints given in any of scipy's forms."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

# How far a point may break a constraint and still count as feasible; SLSQP's own default.
FEASIBLE = 1e-6


def violation(x: Any, bounds: Any, constraints: Any) -> float:
    """The largest amount by which ``x`` breaks a bound or a constraint; infinite if one is NaN."""
    if isinstance(constraints, dict | Bounds | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    rules = list(constraints or ())
    if isinstance(bounds, Bounds):
        rules.append(bounds)
    elif bounds is not None:
        low, high = np.array(bounds, dtype=float).T  # None becomes NaN
        rules.append(Bounds(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)))
    return max((_excess(np.asarray(x), rule) for rule in rules), default=0.0)


def _excess(x: Any, rule: Any) -> float:
    if isinstance(rule, dict):
        value = rule["fun"](x, *rule.get("args", ()))
        low, high = 0.0, 0.0 if rule["type"].lower() == "eq" else np.inf
    else:
        low, high = rule.lb, rule.ub
        value = (
            x
            if isinstance(rule, Bounds)
            else rule.A @ x
            if isinstance(rule, LinearConstraint)
            else rule.fun(x)
        )
    value = np.ravel(np.asarray(value, dtype=float))
    if np.isnan(value).any():
        return np.inf
    with np.errstate(invalid="ignore"):  # inf - inf where a side is open
        return float(np.nanmax(np.append(np.fmax(low - value, value - high), 0.0)))
