"""Keeps the rest before a fault steady. Fitted with all that follows, a gradual move reaches back into it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats
from .noise import fit_noise
from .settling_time import MIN_HINGE_CHI2

MIN_REST_ROWS = 50
SHRINK_FACTOR = 0.8  # from one prefix that is judged to the next
EARLIEST_ONSET_SHARE = 0.65  # the shortest prefix ends this far into the rows before the earliest onset
MAX_MOVING_SHARE = 0.1  # of the rows, in what still counts as a rest
FITTED_RESTS = 4  # a rest and a drift are compared on a window of this many times the rest
MAX_DRIFT_VARIANCE_RATIO = 2.0  # to the rest's: if a straight drift leaves more, it does not fit


def prefix_sizes(moving: NDArray[np.bool_]) -> list[int]:
    """How many rows may come before a fault, going by the columns that leave a rest. The most come first.

    Columns show a gradual fault late, so the sizes go from their usual onset to well before the earliest.
    """
    first_moves = moving.argmax(axis=0) if len(moving) else np.zeros(0)
    onsets = first_moves[first_moves >= MIN_REST_ROWS]
    if not onsets.size:
        return []
    sizes = [int(np.quantile(onsets, 0.5, method="lower"))]
    while sizes[-1] > max(EARLIEST_ONSET_SHARE * onsets.min(), MIN_REST_ROWS):
        sizes.append(int(SHRINK_FACTOR * sizes[-1]))
    return sizes


def with_opening_rest(
    sizes: list[int], column: Floats, moving: NDArray[np.bool_], judge: Callable[[Floats], NDArray[np.bool_]]
) -> NDArray[np.bool_]:
    """Where a column moves, once its first rows have been judged again without those after the onset.

    The other columns speak for a rest, so it stands unless one drift from the first row fits clearly better.
    """
    is_known = np.isfinite(column)
    for size in sizes:  # a shorter prefix has less of the move in it, and so may show a longer rest
        if moving[:size].sum() <= MAX_MOVING_SHARE * size:
            break
        if size < sizes[0] and not moving[size]:  # a rest up to there would join two levels
            continue
        alone = judge(column[:size])
        rest = len(np.trim_zeros(~alone, "b"))
        n_known = int(is_known[:rest].sum())
        is_rest = n_known >= MIN_REST_ROWS and alone[:rest].mean() <= MAX_MOVING_SHARE
        if is_rest and evidence_for_rest(column[is_known], n_known) > -MIN_HINGE_CHI2:
            moving = np.r_[moving[:rest] & alone[:rest], moving[rest:]]
    return moving


def evidence_for_rest(values: Floats, size: int) -> float:
    """The chi-square by which a rest of this size, and then a drift, beats one drift from the first row."""
    values = values[: FITTED_RESTS * size]
    if np.ptp(values[:size]) == 0 or len(values) == size:
        return math.inf
    scaled = (values - values.mean()) / np.ptp(values)
    time = np.arange(len(values), dtype=float)

    def residuals(shape: Floats) -> Floats:
        shape = shape - shape.mean()
        return np.asarray(scaled - shape * (shape @ scaled) / (shape @ shape))

    of_drift = residuals(time)
    of_rest = residuals(np.maximum(time - size + 1, 0))
    if of_drift.var() > MAX_DRIFT_VARIANCE_RATIO * scaled[:size].var():
        return math.inf
    noise = fit_noise(min(of_drift, of_rest, key=np.var))
    return float(of_drift @ of_drift - of_rest @ of_rest) / (noise.variance * noise.autocorrelation_time)
