"""Where a record has no data, which shows nothing to be steady."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import Floats

GAP_SPACINGS = 20  # times the usual spacing: a shorter gap is passed over


def missing_cells(table: Floats) -> NDArray[np.bool_]:
    return np.column_stack([_missing_rows(column) for column in table.T])


def _missing_rows(column: Floats) -> NDArray[np.bool_]:
    """The rows in a column's long gaps. A tag that is logged now and then has no others than usual."""
    known = np.flatnonzero(np.isfinite(column))
    missing = np.full(len(column), not len(known))
    if len(known) > 2:
        edges = np.r_[-1, known, len(column)]
        for place in np.flatnonzero(np.diff(edges) > GAP_SPACINGS * np.median(np.diff(known))):
            missing[edges[place] + 1 : edges[place + 1]] = True
    return missing


def rows_after_gaps(seconds_at: Callable[[Any], Floats], size: int) -> list[int]:
    """The rows that follow a gap in time, or a restart of the clock.

    Few times are asked for, since dates are slow to read.
    """
    if size <= GAP_SPACINGS:
        return []
    marks = np.unique(np.r_[np.arange(0, size, GAP_SPACINGS), size - 1])
    durations = np.diff(seconds_at(marks))
    usual = float(np.median(durations))  # negative if the newest row comes first
    if not usual:
        return []
    found = []
    for place in np.flatnonzero((durations / usual > 1) | (durations / usual < 0)):
        rows = np.arange(marks[place], marks[place + 1] + 1)
        steps = np.diff(seconds_at(rows)) / usual
        found += rows[1:][(steps > 1) | (steps < -0.5)].tolist()
    return found
