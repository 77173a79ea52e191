"""Reads what pandas and numpy say of a record: names, missing values and times."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import Floats
from ...detectors._base import rows
from .gaps import rows_after_gaps


class ByName(dict[Any, float]):
    """A figure for each column. That of a lone column is also found under 0."""

    def __missing__(self, name: Any) -> float:
        if len(self) == 1 and isinstance(name, int) and name == 0:
            return next(iter(self.values()))
        raise KeyError(name)


def read_record(what: str, values: Any) -> tuple[Floats, list[Any]]:
    """The table, with NaN for each missing value, and the names of its columns."""
    if hasattr(values, "iloc") and values.ndim == 1:
        values = values.to_frame()
    if hasattr(values, "iloc") and values.shape[1]:
        columns = [_numbers(what, name, column) for name, column in values.items()]
        return np.column_stack(columns), list(values.columns)
    if fields := getattr(getattr(values, "dtype", None), "names", None):
        return np.column_stack([read_record(what, values[name])[0] for name in fields]), list(fields)
    table = rows(what, values)
    return table, list(getattr(values, "columns", range(table.shape[1])))


def _numbers(what: str, name: Any, column: Any) -> Floats:
    cells = column.dropna().infer_objects()
    if len(cells) and cells.dtype.kind not in "fiub":
        raise TypeError(f"{what} must be numeric and real, but the column {name!r} holds {column.dtype}")
    numbers = np.full(len(column), np.nan)
    numbers[column.notna().to_numpy()] = cells.to_numpy(float)
    return numbers


def gaps_in_index(values: Any) -> list[int]:
    """The rows that follow a gap in a time index."""
    index: Any = getattr(values, "index", None)
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if getattr(getattr(index, "dtype", None), "kind", None) not in ("M", "m") or not len(index):
        return []
    seconds = np.asarray((index - index[0]).total_seconds())
    steps = np.diff(seconds)
    if min(np.sum(steps < 0), np.sum(steps > 0)) > len(steps) / 4:
        raise ValueError("values must be in the order of their time index; call sort_index() first")
    return rows_after_gaps(seconds.__getitem__, len(seconds))
