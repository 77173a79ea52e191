"""``ssconverge detect``: the steady and transient stretches of process signals."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from datetime import date, datetime, time
from itertools import pairwise
from typing import Any

import numpy as np

from .. import BayesianPartition, Trace, Vote
from .._logs import LogError, Table, series
from .._logs.times import Clock
from .._text import printable
from .._trace import STATES, STEADY, draw_trace
from .common import make_detector, read, save_plot, show

BLIP = 5  # samples


def run(args: argparse.Namespace) -> None:
    detector, table = make_detector(args.detector), read(args)
    if not isinstance(table, Table):
        raise LogError("this is an Optuna storage, which holds no process signal; try replay")
    columns = [series.named(table, name) for name in args.column or ()] or [
        c.checked() for c in series.signals(table)
    ]
    columns = list(dict.fromkeys(columns))
    if not columns:
        raise LogError(f"found no signal among the columns {series.listed(table.columns)}")
    rows = np.unique(np.concatenate([column.rows[series.in_order(table, column)] for column in columns]))
    clock = Clock(table, rows, args.dates)
    if _runs_backwards(clock, len(rows), table):
        rows = rows[::-1]
        clock = Clock(table, rows, args.dates)
    values = np.column_stack([np.where(np.isin(rows, c.rows), c.at(rows), np.nan) for c in columns])
    if len(columns) > 1 and not isinstance(detector, BayesianPartition):
        detector = Vote(detector=detector)
    trace = detector.run(values if len(columns) > 1 else values[:, 0])
    _calm(trace)

    names = [column.name for column in columns]
    names = [f"{name} ({i + 1})" if names.count(name) > 1 else name for i, name in enumerate(names)]
    if args.plot:
        save_plot(args.plot, lambda ax: _draw(ax, trace, names, clock), min(max(4.5, 0.7 * len(names)), 30))
    result = {"columns": names, "time": clock.name, "n_values": len(rows)}
    result |= {
        "stretches": _stretches(trace, values, names, clock),
        "notes": list(dict.fromkeys(table.notes)),
    }
    show(args, result, _lines(result))


def _calm(trace: Trace) -> None:
    """An outlier shakes a detector for a sample or two, and a real change for far longer."""
    steady = np.flatnonzero(trace._codes == STEADY)
    gaps = np.diff(steady)
    for place in np.flatnonzero((gaps > 1) & (gaps <= BLIP + 1)):
        trace._codes[steady[place] : steady[place + 1]] = STEADY


def _runs_backwards(clock: Clock, size: int, table: Table) -> bool:
    """Whether the newest row comes first. Of dates, a thousand are checked."""
    places = np.unique(np.linspace(0, size - 1, min(size, 1000) if clock.has_dates else size).astype(int))
    times = clock.at(places)
    try:
        back, on = sum(b < a for a, b in pairwise(times)), sum(b > a for a, b in pairwise(times))
    except TypeError:
        raise LogError(
            f"the column {clock.name!r} mixes kinds of time, such as with a zone and without"
        ) from None
    if back and not on:
        table.notes = [f"{clock.name!r} runs from last to first, so the rows were read from the bottom."]
    elif back > 0.25 * (back + on):
        raise LogError(f"the rows are not in the order of {clock.name!r}; sort them first")
    elif back:
        table.notes.append(f"{clock.name!r} goes back {back} times; the rows were read in the file's order.")
    return bool(back and not on)


def _stretches(trace: Trace, values: Any, names: list[str], clock: Clock) -> list[dict[str, Any]]:
    starts = np.flatnonzero(np.diff(trace._codes, prepend=-1))
    ends, finite = np.append(starts[1:], len(trace)) - 1, np.isfinite(values)
    with np.errstate(all="ignore"):
        means = np.add.reduceat(np.where(finite, values, 0.0), starts) / np.add.reduceat(
            finite, starts, dtype=int
        )
    return [
        {
            "state": STATES[trace._codes[start]].value,
            "start": first.isoformat() if isinstance(first, datetime | time) else first,
            "end": last.isoformat() if isinstance(last, datetime | time) else last,
            "n_samples": int(end - start + 1),
            "mean": dict(zip(names, mean)),
        }
        for start, end, first, last, mean in zip(
            starts, ends, clock.at(starts), clock.at(ends), means.tolist()
        )
    ]


def _lines(result: dict[str, Any]) -> Iterator[str]:
    rows = [
        ["state", f"{result['time']} from", "to", "samples", *(f"mean {name}" for name in result["columns"])]
    ]
    for stretch in result["stretches"]:
        times = (
            t if isinstance(t, str) else f"{t:.13g}" if abs(t) > 1e5 else f"{t:g}"
            for t in (stretch["start"], stretch["end"])
        )
        rows.append(
            [
                stretch["state"],
                *times,
                str(stretch["n_samples"]),
                *(f"{m:.6g}" for m in stretch["mean"].values()),
            ]
        )
    rows[0] = [printable(cell) for cell in rows[0]]
    widths = [max(map(len, cells)) for cells in zip(*rows)]
    for state, *cells in rows:
        yield "  ".join(
            [state.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(cells, widths[1:]))]
        )


def _draw(ax: Any, trace: Trace, names: list[str], clock: Clock) -> None:
    from .._plots import label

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
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(
            dates.ConciseDateFormatter(locator, show_offset=isinstance(clock.at([0])[0], datetime))
        )
    draw_trace(trace, ax, names, np.interp(np.arange(len(trace)), places, times)).set_xlabel(
        label(clock.name)
    )
