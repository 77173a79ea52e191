"""``ssconverge detect``: the steady and transient stretches of process signals."""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Iterator
from copy import deepcopy
from datetime import date, datetime, time
from itertools import pairwise
from typing import Any

import numpy as np

from ... import BayesianPartition, Detector, Stretch, Trace, Vote
from ..._checks import Floats
from ..._stopping.state import STEADY, TRANSIENT
from ...detectors._trace import draw_trace
from ..logs import LogError, Table, series
from ..logs.limits import check_columns
from ..logs.numbers import number
from ..logs.table import Column, listed
from ..logs.times import Clock
from ..stretches import Verdicts, describe, judge
from ..stretches.cleaning import MIN_STEADY_SAMPLES
from ..stretches.gaps import missing_cells, rows_after_gaps
from .common import make_detector, read, save_plot, show
from .stretch_table import stretch_table

MAX_BLIP_SAMPLES = 5  # a detector's steady stretch goes on through so short a break
MAX_LIKE_NOTES = 5


def run(args: argparse.Namespace) -> None:
    detector = make_detector(args.detector) if args.detector else None
    if detector and (args.baseline or args.tolerance):
        raise LogError("--baseline and --tolerance judge the whole record, so leave out --detector")
    table = _table(args, args.file)
    columns = _chosen(table, args.column)
    check_columns(len(columns))
    values, clock = _in_time(table, columns, args.dates)
    if not args.column:
        others = [c for c in table.columns if c not in (*columns, *clock.columns)]
        table.note_left_out([c for c in others if c.rows.size], "as clocks or counters (--column adds them)")
        table.note_left_out([c for c in others if not c.rows.size], "for holding no plain numbers")
        if clock.is_guess:
            table.notes.append(f"{clock.name!r} rises evenly, and is taken for the clock (--column adds it).")

    names = [column.name for column in columns]
    names = [f"{name} ({i + 1})" if names.count(name) > 1 else name for i, name in enumerate(names)]
    if detector:
        trace, moving = _streamed(detector, values)
        verdicts = Verdicts(trace._codes, moving, missing_cells(values), [])
    else:
        tolerances = _tolerances(args.tolerance or [], table, columns)
        after_gaps = rows_after_gaps(clock.seconds_at, len(values))
        verdicts = judge(values, names, _baseline(args, columns), tolerances, after_gaps)
        table.notes += _first_few(_notes_on_missing(verdicts, names, clock))
        table.notes += _notes_on_gaps(after_gaps, clock)
        table.notes += _first_few(verdicts.warnings) + _first_few(_notes_on_few(values, names))
        trace = Trace(verdicts.codes, np.zeros(len(values)), values if len(names) > 1 else values[:, 0])
    if not table.tagged and _repeats(clock, len(values)):
        table.notes.append(series.repeats_note(clock.name))
    if args.plot:
        height = float(np.clip(0.7 * len(names), 4.5, 30))
        save_plot(args.plot, lambda ax: _draw(ax, trace, names, clock), height)
    result = {
        "columns": names,
        "time": clock.name,
        "n_values": len(values),
        "stretches": _stretches(describe(values, names, verdicts), clock),
        "notes": list(dict.fromkeys(table.notes)),
    }
    show(args, result, stretch_table(result))


def _chosen(table: Table, names: list[str] | None) -> list[Column]:
    if names:
        return list(dict.fromkeys(series.named(table, name) for name in names))
    columns = [column.checked() for column in series.signals(table)]
    if not columns:
        raise LogError(f"found no signal among the columns {listed(table.columns)}")
    return columns


def _first_few(notes_on_columns: Iterable[str]) -> list[str]:
    notes = list(notes_on_columns)
    if len(notes) <= MAX_LIKE_NOTES:
        return notes
    return [*notes[: MAX_LIKE_NOTES - 1], f"There are {len(notes) - MAX_LIKE_NOTES + 1} more such notes."]


def _notes_on_missing(verdicts: Verdicts, names: list[str], clock: Clock) -> Iterator[str]:
    for name, in_gap in zip(names, verdicts.in_gap.T):
        rows = np.flatnonzero(in_gap)
        if rows.size:
            since = f"{clock.name} {clock.at(rows[:1])[0]}"
            yield f"{name!r} has no values in {rows.size} rows, first at {since}, so those are not steady."


def _notes_on_gaps(after_gaps: list[int], clock: Clock) -> Iterator[str]:
    if after_gaps:
        until = clock.at(after_gaps[:1])[0]
        yield (f"{clock.name!r} jumps to {until}. Gaps and restarts end a stretch: {len(after_gaps)} in all.")


def _notes_on_few(values: Floats, names: list[str]) -> Iterator[str]:
    for name, count in zip(names, np.isfinite(values).sum(axis=0)):
        if count < MIN_STEADY_SAMPLES <= len(values):
            yield f"{name!r} has only {count} values, too few to judge; --column can leave it out."


def _repeats(clock: Clock, size: int) -> bool:
    """Whether many of the first rows share their time with the next."""
    times = clock.at(np.arange(min(size, 200)))
    return sum(a == b for a, b in pairwise(times)) > len(times) / 4


def _table(args: argparse.Namespace, name: str) -> Table:
    table = read(args, name, process=True)
    if not isinstance(table, Table):
        raise LogError("this is an Optuna storage, which holds no process signal; try replay")
    return table


def _in_time(table: Table, columns: list[Column], dates: str | None) -> tuple[Floats, Clock]:
    """The columns side by side, oldest row first, with NaN where one has no value."""
    rows = np.unique(np.concatenate([column.rows[series.in_order(table, column)] for column in columns]))
    clock = Clock(table, rows, dates)
    if table.tagged:
        times = clock.at(np.arange(len(rows)))
        rows = rows[sorted(range(len(rows)), key=lambda place: _sortable(times[place]))]
    elif _runs_backwards(clock, len(rows), table):
        rows = rows[::-1]
    values = np.column_stack([np.where(np.isin(rows, c.rows), c.at(rows), np.nan) for c in columns])
    return values, Clock(table, rows, dates) if np.any(np.diff(rows) < 0) else clock


def _sortable(moment: Any) -> Any:
    return moment.timestamp() if isinstance(moment, datetime) else moment


def _baseline(args: argparse.Namespace, columns: list[Column]) -> Floats | None:
    if not args.baseline:
        return None
    try:
        table = _table(args, args.baseline)
        return _in_time(table, [series.named(table, column.name) for column in columns], args.dates)[0]
    except LogError as error:
        raise LogError(f"in the baseline, {error}") from error


def _tolerances(given: list[str], table: Table, columns: list[Column]) -> list[float]:
    found: dict[Column | None, float] = {}
    for item in given:
        name, _, amount = item.rpartition("=")
        value = number(amount, ".")
        if value is None:
            raise LogError(f"--tolerance takes a number, or NAME=number, got {item!r}")
        found[series.named(table, name) if name else None] = value
    return [found.get(column, found.get(None, 0.0)) for column in columns]


def _streamed(detector: Detector, values: Floats) -> tuple[Trace, Any]:
    """A detector's verdicts as the rows come, and where each column is transient by itself."""
    if values.shape[1] == 1 or isinstance(detector, BayesianPartition):
        trace = detector.run(values if values.shape[1] > 1 else values[:, 0])
        moving = np.repeat(trace._codes[:, None] == TRANSIENT, values.shape[1], axis=1)
        moving &= values.shape[1] == 1  # a joint verdict does not say which column moved
    else:
        trace = Vote(detector=detector).run(values)
        moving = np.column_stack([deepcopy(detector).run(column)._codes == TRANSIENT for column in values.T])
    _calm(trace)
    return trace, moving & (trace._codes != STEADY)[:, None]


def _calm(trace: Trace) -> None:
    """An outlier shakes a detector for a sample or two, and a real change for far longer."""
    steady = np.flatnonzero(trace._codes == STEADY)
    gaps = np.diff(steady)
    for place in np.flatnonzero((gaps > 1) & (gaps <= MAX_BLIP_SAMPLES + 1)):
        trace._codes[steady[place] : steady[place + 1]] = STEADY


def _runs_backwards(clock: Clock, size: int, table: Table) -> bool:
    """Whether the newest row comes first. Of dates, a thousand are checked."""
    places = np.unique(np.linspace(0, size - 1, min(size, 1000) if clock.has_dates else size).astype(int))
    times = clock.at(places)
    try:
        back = sum(b < a for a, b in pairwise(times))
        on = sum(b > a for a, b in pairwise(times))
    except TypeError:
        raise LogError(
            f"the column {clock.name!r} mixes kinds of time, such as with a zone and without"
        ) from None
    if back and not on:
        table.notes = [f"{clock.name!r} runs from last to first, so the rows were read from the bottom."]
    elif back > 0.25 * (back + on):
        raise LogError(f"the rows are not in the order of {clock.name!r}; sort them first")
    elif back:
        table.notes.append(f"{clock.name!r} does not always rise; the rows were read in the file's order.")
    return bool(back and not on)


def _stretches(found: list[Stretch], clock: Clock) -> list[dict[str, Any]]:
    firsts = clock.at([s.start for s in found])
    lasts = clock.at([s.stop - 1 for s in found])
    return [
        {
            "state": stretch.state.value,
            "start": first.isoformat() if isinstance(first, datetime | time) else first,
            "end": last.isoformat() if isinstance(last, datetime | time) else last,
            "n_samples": stretch.stop - stretch.start,
            "mean": stretch.mean,
            "stderr": stretch.stderr,
            "moved": stretch.moved,
        }
        for stretch, first, last in zip(found, firsts, lasts)
    ]


def _draw(ax: Any, trace: Trace, names: list[str], clock: Clock) -> None:
    from ..._showing.plots import label

    places = np.unique(np.linspace(0, len(trace) - 1, 4000).astype(int))
    times = clock.at(places)
    if clock.has_dates:
        from matplotlib import dates

        times = dates.date2num(
            [
                datetime.combine(date.today(), t) if isinstance(t, time) else t.replace(tzinfo=None)
                for t in times
            ]
        )
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, show_offset=isinstance(clock.at([0])[0], datetime))
        )
    draw_trace(trace, ax, names, np.interp(np.arange(len(trace)), places, times)).set_xlabel(
        label(clock.name)
    )
