"""The Jacobian of residuals that may be rounded or jittery, for a fit's covariance."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .._checks import Floats

STEPS = 1e-6, 3e-5, 1e-3, 1e-2, 5e-2  # These are shares of a parameter's size.
CLOSE_AGREEMENT = 1e-5  # No other step is tried once two columns differ by less than this share.
LEAST_AGREEMENT = 0.2  # A column is NaN if no two steps agree within this share.


def steady_jacobian(
    residuals: Callable[[Floats], Floats], x: Floats, sizes: Floats, low: Floats, high: Floats
) -> Floats:
    """Return central differences, each column at the step where it changes least from the step before.

    A short step sees only rounding, and a long one the curvature. Between them the differences agree.
    """
    jacobian = []
    for index, size in enumerate(sizes):
        before = None
        best = None
        least_change = math.inf
        for step in STEPS:
            move = step * size * (np.arange(len(x)) == index)
            up = np.minimum(x + move, high)
            down = np.maximum(x - move, low)
            column = (residuals(up) - residuals(down)) / (up - down)[index]
            if before is None:
                best = column
            elif column.any():
                change = np.linalg.norm(column - before) / np.linalg.norm(column)
                if change < least_change:
                    best = column
                    least_change = float(change)
            if least_change < CLOSE_AGREEMENT:
                break
            before = column
        is_unknown = LEAST_AGREEMENT < least_change < math.inf
        jacobian.append(column * np.nan if is_unknown else best)
    return np.array(jacobian).T
