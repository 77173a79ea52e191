"""A log whose rows take turns: training and validation under a "phase", or several runs under a "run"."""

from __future__ import annotations

import numpy as np

from ..._stopping.metric_names import is_validation, words
from .series import is_rate, signals, step_column
from .table import RUNS, SPLITS, Column, Table


def by_split(table: Table) -> Table:
    """Give each phase or run its own copy of the metrics' columns, so that they are never mixed."""
    for label in (table.find(SPLITS), table.find(RUNS)):
        if label is not None and _takes_turns(table, label):
            metrics = [c for c in signals(table) if not c.fault and not is_rate(c.name)]
            parts = [part for metric in metrics for part in _parts(metric, label)]
            table.columns = [c for c in table.columns if c not in metrics] + parts
    return table


def _takes_turns(table: Table, label: Column) -> bool:
    """A run that was resumed under a new name is still one run, and hardly repeats a step."""
    names = set(label.texts.values())
    if len(names) < 2:
        return False
    if any(is_validation(name) or "test" in words(name) for name in names):
        return True
    counter = step_column(table)
    if counter is None or counter.fault:
        return False
    steps = counter.at(list(label.texts)).tolist()
    return len(set(zip(steps, label.texts.values()))) > 1.5 * len(set(steps))


def _parts(metric: Column, label: Column) -> list[Column]:
    names = np.array([label.texts.get(row, "") for row in metric.rows.tolist()])
    distinct = list(dict.fromkeys(names.tolist()))
    if len(distinct) == 1:
        return [metric]
    parts = []
    for name in distinct:
        part = Column(f"{name} {metric.name}".strip())
        part.extend(metric.rows[names == name], metric.values[names == name])
        parts.append(part)
    return parts
