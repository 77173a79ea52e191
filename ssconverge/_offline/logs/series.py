"""Finds, in a table, the signals, the steps and the learning rate, and puts the rows in order."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._checks import Floats
from ..._stopping.metric_names import words
from .clocks import clocks
from .table import Column, LogError, Table, key, listed

STEPS = ("step", "global step", "trainer global step", "iter", "iteration", "training iteration", "round")
EPOCHS = ("epoch", "epochs")


def step_column(table: Table) -> Column | None:
    """The column that counts steps: by its name, or an unnamed first one that only rises."""
    found = table.find((*STEPS, *EPOCHS))
    first = table.columns[0] if len(table.columns) > 1 else None
    if found is None and first and first.name == "column 1" and not first.fault and first.rows.size > 1:
        changes = np.diff(first.values)
        # In a file with no header, the odd step back is a resume.
        return first if np.mean(changes > 0) > 0.95 else None
    return found


def is_rate(name: str) -> bool:
    return "lr" in words(name) or "learning rate" in key(name)


def signals(table: Table) -> list[Column]:
    """The columns of numbers that are neither counters nor clocks, nor the bounds that W&B adds."""
    step = step_column(table)
    counters = (*STEPS, *EPOCHS, "index", "batch")
    timed = clocks(table)
    return [
        column
        for column in table.columns
        if (column.rows.size or column.is_unclear)
        and column is not step
        and not (key(column.name) in counters or column in timed)
        and not column.name.upper().endswith(("__MIN", "__MAX", " - _STEP"))
    ]


def named(table: Table, name: str) -> Column:
    """The column of that name, whatever its case and spacing, or at that place, counting from 1."""
    for same in (lambda other: other == name, lambda other: "".join(words(other)) == "".join(words(name))):
        found = [column for column in table.columns if same(column.name)]
        if len(found) == 1:
            return found[0].checked()
        if found:
            places = " or ".join(str(table.columns.index(column) + 1) for column in found)
            raise LogError(f"several columns are called {name!r}; name one by its place, --column {places}")
    if name.isdecimal() and 0 < int(name) <= len(table.columns):
        return table.columns[int(name) - 1].checked()
    raise LogError(f"there is no column {name!r}; the columns are {listed(table.columns)}")


def in_order(table: Table, column: Column) -> Any:
    """The indexes of a column's values, in the run's order. A resume replaces what it repeats."""
    order = np.arange(column.rows.size)
    counter = step_column(table)
    if counter is None or counter is column or len(order) < 2:
        return order
    steps = counter.checked().at(column.rows)
    if not np.isfinite(steps).all():
        raise LogError(f"the column {counter.name!r} holds a step that is not finite")
    epochs = table.find(EPOCHS)
    if epochs and epochs is not counter and not epochs.fault:
        epoch = epochs.at(column.rows)
        if np.any((np.diff(steps) < 0) & (np.diff(epoch) > 0)):  # the steps start again in each epoch
            steps = epoch * (np.ptp(steps) + 1) + steps
    changes = np.diff(steps)
    if np.mean(changes < 0) > 0.5 and not np.any(changes > 0):
        table.notes.append(
            f"{counter.name!r} runs from last to first, so the rows were read from the bottom."
        )
        return order[::-1]
    if np.mean(changes < 0) > 0.25 and len(changes) > 8:
        raise LogError(
            f"the rows are not in the order of {counter.name!r}; sort them, and keep one run a file"
        )
    stray = _strays(steps)
    if stray.any():
        table.notes.append(
            f"Rows whose {counter.name!r} goes far back are too few to show a resume, and were left out: "
            f"{stray.sum()}, from line {column.rows[stray][0]}."
        )
        order, steps = order[~stray], steps[~stray]
        changes = np.diff(steps)
    later = np.append(np.minimum.accumulate(steps[::-1])[::-1][1:], np.inf)
    # A counter that is coarser than the log, such as the epoch beside each batch, repeats by nature.
    is_coarse = np.mean(changes == 0) > 0.25
    kept = steps <= later if is_coarse else steps < later
    if is_coarse:
        table.notes.append(repeats_note(counter.name))
    if not kept.all():
        table.notes.append(
            f"{_going_back(counter.name, steps)}, and {np.sum(~kept)} earlier ones were left out."
        )
    return order[kept]


def _going_back(name: str, steps: Floats) -> str:
    changes = np.diff(steps)
    n_restarts = np.sum((changes < 0) & (steps[1:] == steps[0]))
    if n_restarts:
        return f"{name!r} starts again, so the log holds {n_restarts + 1} runs. The last run's values count"
    first = int(np.argmax(changes < 0 if np.any(changes < 0) else changes == 0))
    before, after = steps[first : first + 2]
    return f"{name!r} goes back from {before:.10g} to {after:.10g}, as after a resume. Later values count"


def repeats_note(name: str) -> str:
    return f"{name!r} repeats from row to row. If the rows are of several runs or devices, split the file."


def _strays(steps: Floats) -> Any:
    """The rows that go back, but are far too few to stand for all those that they would replace."""
    stray = np.zeros(len(steps), bool)
    reached = np.maximum.accumulate(steps)
    for last in np.flatnonzero(np.diff(steps) < 0):
        replaced = last + 1 - np.searchsorted(reached, steps[last + 1])
        repeating = np.searchsorted(reached, reached[last], "right") - last - 1
        rejoins = repeating == 1 and last + 2 < len(steps)
        if (10 * repeating < replaced and (2 * replaced > len(steps) or rejoins)) or (
            repeating == 1 and 2 * replaced > len(steps) > 4
        ):
            stray[last + 1 : last + 1 + repeating] = True
    return stray


def rates(table: Table, column: Column, rows: Any) -> Floats | None:
    """The logged learning rate at each of the rows."""
    for other in signals(table):
        if is_rate(other.name) and other is not column:
            found = other.checked().at(rows)
            if np.isfinite(found).all() and found.min() >= 0:
                return found
            table.notes.append(f"{other.name!r} is not a usable learning rate, and was left out.")
    return None
