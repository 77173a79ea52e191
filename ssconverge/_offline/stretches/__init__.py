"""The steady and transient stretches of a whole record, which is read both ways."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _checks
from ..._stopping.state import STATES, STEADY, TRANSIENT, UNDECIDED, State
from . import diagnostics
from .cleaning import MIN_STEADY_SAMPLES
from .frames import ByName, gaps_in_index, read_record
from .gaps import missing_cells
from .noise import standard_error
from .onset import prefix_sizes, with_opening_rest
from .signal_spans import steady_rows


@dataclass(frozen=True)
class Stretch:
    """Rows that share one verdict. A column is known by its name, or by its position if it has none.

    Attributes
    ----------
    state : State
        UNDECIDED where no column is moving, but one has fewer than 20 values or a long gap. So is the
        first row after a gap in time.
    start, stop : int
        The stretch is ``values[start:stop]``.
    mean, stderr : dict
        Each column's mean, and its standard error, which allows for correlation. Either is NaN where the
        stretch has too few values for it.
    moved : list
        The columns that are not steady somewhere in the stretch.
    missing : list
        The columns that have a long gap there.
    """

    state: State
    start: int
    stop: int
    mean: dict[Any, float]
    stderr: dict[Any, float]
    moved: list[Any]
    missing: list[Any] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"mean": dict(self.mean), "stderr": dict(self.stderr)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, mean=ByName(state["mean"]), stderr=ByName(state["stderr"]))


def find_stretches(values: Any, *, baseline: Any = None, tolerance: Any = None) -> list[Stretch]:
    """Split a whole record into steady and transient stretches. Steady means that every column is.

    The noise may be correlated, rounded, held or absent. NaN, infinite, masked and ``pd.NA`` values are
    passed over. A gap of over 20 times the usual spacing, in a column or in a time index, ends a stretch.

    Parameters
    ----------
    values : array, Series or DataFrame
        One row a sample, evenly spaced, and one column a signal.
    baseline : array, Series or DataFrame, optional
        The same signals in steady operation, at the same spacing. It shows how much they wander when
        nothing is changing. Their level may differ. One that is plainly not steady gets a warning.
    tolerance : float, sequence or dict, optional
        A change that does not matter, in the data's units: for all columns, for each, or for those named.

    Examples
    --------
    >>> signal = np.repeat([20.0, 23.0], 200) + np.random.default_rng(0).normal(0, 0.2, 400)
    >>> [(s.state.value, s.start, round(s.mean[0])) for s in find_stretches(signal)]
    [('steady', 0, 20), ('transient', 200, 23), ('steady', 201, 23)]
    """
    table, names = read_record("values", values)
    if len(set(names)) < len(names):
        raise ValueError(f"values must have a different name for each column, got {names}")
    if baseline is not None and hasattr(values, "columns") and hasattr(baseline, "columns"):
        missing = [name for name in names if name not in baseline.columns]
        if missing:
            raise ValueError(f"baseline must have every column of values, but lacks {missing}")
        baseline = baseline[names]
    verdicts = judge(table, names, baseline, tolerance, gaps_in_index(values))
    for message in verdicts.warnings:
        warnings.warn(message, stacklevel=2)
    return describe(table, names, verdicts)


class Verdicts(NamedTuple):
    codes: NDArray[np.int8]  # of each row's state
    moving: NDArray[np.bool_]  # for each cell, whether its column is moving there
    in_gap: NDArray[np.bool_]  # and whether it lies in a long gap of its column
    warnings: list[str]  # what the user should be told


def judge(
    table: _checks.Floats, names: Sequence[Any], baseline: Any, tolerance: Any, after_gaps: list[int]
) -> Verdicts:
    baselines = _baselines(baseline, names)
    tolerances = _tolerances(tolerance, names)
    in_gap = missing_cells(table)
    judges = [
        partial(_moving_rows, baseline=baseline, tolerance=tolerance, n_signals=len(names))
        for baseline, tolerance in zip(baselines, tolerances)
    ]
    moving = np.zeros(table.shape, bool)
    any_judged = any_unknown = False
    for place, column in enumerate(table.T):
        known = column[np.isfinite(column)]
        if len(known) >= MIN_STEADY_SAMPLES:
            moving[:, place] = judges[place](column) & ~in_gap[:, place]
            any_judged = True
        elif len(known) and np.ptp(known) > tolerances[place]:
            any_unknown = True  # too few values to know their noise, so the change may be real
    sizes = prefix_sizes(moving)
    for place, column in enumerate(table.T):
        moving[:, place] = with_opening_rest(sizes, column, moving[:, place], judges[place])

    codes = np.full(len(table), STEADY if any_judged and not any_unknown else UNDECIDED, np.int8)
    is_moving = moving.any(axis=1)
    codes[is_moving] = TRANSIENT
    for start, stop in _runs(codes):
        is_between_two_moves = codes[start] == STEADY and stop - start < MIN_STEADY_SAMPLES // 2
        if is_between_two_moves:
            codes[start:stop] = TRANSIENT
    codes[in_gap.any(axis=1) & ~is_moving] = UNDECIDED
    codes[after_gaps] = UNDECIDED
    return Verdicts(codes, moving, in_gap, list(dict.fromkeys(_diagnose(table, names, baselines, codes))))


def _moving_rows(
    column: _checks.Floats, baseline: _checks.Floats | None, tolerance: float, n_signals: int
) -> NDArray[np.bool_]:
    """A row with no value shares the verdict of the latest one."""
    known = np.flatnonzero(np.isfinite(column))
    if len(known) < MIN_STEADY_SAMPLES:
        return np.ones(len(column), bool)
    steady = steady_rows(column[known], baseline, tolerance, n_signals)
    latest = np.maximum(np.searchsorted(known, np.arange(len(column)), "right") - 1, 0)
    return np.asarray(~steady[latest])


def _diagnose(
    table: _checks.Floats, names: Sequence[Any], baselines: list[Any], codes: NDArray[np.int8]
) -> Iterator[str]:
    steady = [slice(start, stop) for start, stop in _runs(codes) if codes[start] == STEADY]
    for name, column, baseline in zip(names, table.T, baselines):
        if baseline is not None:
            yield from diagnostics.of_baseline(name, baseline)
        for rows in steady:
            yield from diagnostics.of_steady_stretch(name, column[rows])


def describe(table: _checks.Floats, names: Sequence[Any], verdicts: Verdicts) -> list[Stretch]:
    found = []
    for start, stop in _runs(verdicts.codes):
        columns = {name: cells[np.isfinite(cells)] for name, cells in zip(names, table[start:stop].T)}
        mean = ByName(
            {name: float(cells.mean()) if cells.size else np.nan for name, cells in columns.items()}
        )
        stderr = ByName({name: standard_error(cells) for name, cells in columns.items()})
        moved = _marked(names, verdicts.moving[start:stop])
        missing = _marked(names, verdicts.in_gap[start:stop])
        found.append(Stretch(STATES[verdicts.codes[start]], start, stop, mean, stderr, moved, missing))
    return found


def _marked(names: Sequence[Any], cells: NDArray[np.bool_]) -> list[Any]:
    """The names of the columns in which any cell is true."""
    return [names[place] for place in np.flatnonzero(cells.any(axis=0)).tolist()]


def _runs(codes: NDArray[np.int8]) -> list[tuple[int, int]]:
    return list(pairwise([*np.flatnonzero(np.diff(codes, prepend=-1)).tolist(), len(codes)]))


def _baselines(baseline: Any, names: Sequence[Any]) -> list[Any]:
    if baseline is None:
        return [None] * len(names)
    columns = [column[np.isfinite(column)] for column in read_record("baseline", baseline)[0].T]
    if len(columns) != len(names):
        raise ValueError(f"baseline must have {len(names)} columns, as values has, got {len(columns)}")
    for name, column in zip(names, columns):
        if len(column) < 50:
            raise ValueError(f"baseline must hold at least 50 values of column {name!r}, got {len(column)}")
    return columns


def _tolerances(tolerance: Any, names: Sequence[Any]) -> list[float]:
    if isinstance(tolerance, Mapping) or hasattr(tolerance, "keys"):
        tolerance = dict(tolerance)
        unknown = [name for name in tolerance if name not in names]
        if unknown:
            raise ValueError(f"tolerance must name columns among {list(names)}, got {unknown}")
        tolerance = [tolerance.get(name, 0.0) for name in names]
    elif np.ndim(tolerance) == 0:
        tolerance = [0.0 if tolerance is None else tolerance] * len(names)
    if len(tolerance) != len(names):
        raise ValueError(
            f"tolerance must have one value for each of {len(names)} columns, got {len(tolerance)}"
        )
    return [_checks.real("tolerance", value, zero=True) for value in tolerance]
