"""Finds the variables whose size says nothing of their scale, such as a date or a narrow peak's centre."""

from __future__ import annotations

from collections.abc import Callable
from statistics import median_low

import numpy as np

from .._checks import Floats, Mask

STEP = 1e-4  # This is a share of each variable's size.
# A size is too large if that step bends the value by this share of itself, and this many times as much as the
# same step in a typical variable does.
SHARP_SHARE_OF_VALUE = 0.01
SHARP_RATIO = 1e4
SHRINKAGE = 30.0
MIN_STEP_IN_SPACINGS = 1e3  # A step must span so many of a variable's floats.


def narrowed_sizes(evaluate: Callable[[Floats], Floats], x: Floats, value: float, sizes: Floats) -> Floats:
    """Return the sizes, each cut until the function is not far sharper along it than along the others."""
    sizes = sizes.copy()

    def bends_along(is_probed: Mask) -> Floats:
        moves = np.diag(STEP * sizes)[is_probed]
        up, down = np.split(evaluate(x + np.r_[moves, -moves]), 2)
        bends = np.zeros(len(x))
        bends[is_probed] = np.nan_to_num(np.abs(up + down - 2 * value), posinf=0.0)
        return bends

    bends = bends_along(sizes > 0)
    if not bends.any():
        return sizes
    limit = max(SHARP_RATIO * median_low(bends[bends > 0]), SHARP_SHARE_OF_VALUE * abs(value))
    smallest = MIN_STEP_IN_SPACINGS * np.spacing(np.abs(x) + sizes) / STEP
    while True:
        is_sharp = (bends > limit) & (sizes > SHRINKAGE * smallest)
        if not is_sharp.any():
            return sizes
        sizes[is_sharp] /= SHRINKAGE
        bends = bends_along(is_sharp)
