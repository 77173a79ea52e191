"""Tells the columns that count time or rows from those that measure something, by values and by name."""

from __future__ import annotations

import re
from itertools import islice

import numpy as np

from ..._stopping.metric_names import words
from .table import Column, Table, is_time, key

# Parts of names that speak for a clock, but only beside values that keep rising.
_HINT = re.compile(
    r"time|date|stamp|elapsed|zeit|datum|temps\b|tiempo|tempo\b|tijd|czas|fecha|hora|время|时间|時間"
)
_MOMENT = re.compile(r"\d{1,4}([./-])\w{1,3}\1\d{1,4}|\d:\d\d|\d{1,2} [^\W\d]{3,} \d{4}")


def holds_dates(column: Column) -> bool:
    sample = list(islice(column.texts.values(), 20))
    return len(column.texts) > column.rows.size and all(map(_MOMENT.search, sample))


def clocks(table: Table) -> list[Column]:
    """Those that are named as a time come first."""
    filled = [column for column in table.columns if column.rows.size or column.texts]
    found = [c for c in filled if _is_clock(c, c is table.columns[0], len(filled) > 1)]
    return sorted(found, key=lambda c: not (is_time(c.name) or holds_dates(c)))


def _is_clock(column: Column, first: bool, accompanied: bool) -> bool:
    if is_time(column.name) and key(re.split(r"[(\[]", column.name)[0]) != "t":  # T may be a temperature
        return True
    if len(column.texts) > column.rows.size:
        return holds_dates(column) or (first and column.name == "column 1")
    values = column.values[:100_000]
    if not accompanied or len(values) < 5 or not np.isfinite(values).all():
        return False
    changes = np.diff(values)
    moves = changes[changes != 0]
    hinted = bool(_HINT.search(" ".join(words(column.name)))) or column.name.split(" ")[0] == "t"
    if len(moves) < 4 or np.median(moves) <= 0:
        return False
    even = np.mean(np.abs(moves / np.median(moves) - 1) < 0.02) > 0.9
    if np.any(moves < 0):
        return bool(hinted and even)  # a clock that restarts
    straight = np.corrcoef(values / np.abs(values).max(), np.arange(len(values)))[0, 1] > 0.99
    if hinted:
        return bool(first or straight)
    # Elsewhere an even rise may be a setpoint's ramp.
    return bool(first and (even or (straight and values[0] > 1e9))) or bool(
        np.all(changes == 1) and values[0] in (0, 1)
    )
