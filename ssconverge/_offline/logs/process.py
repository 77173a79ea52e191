"""Makes signals of a plant's export, with its status words, switches, units and tags."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .clocks import clocks
from .numbers import decimal_mark, number
from .series import signals, step_column
from .table import Column, LogError, Table, key

_VALUES = ("value", "val", "wert", "messwert", "valeur", "valor", "valore", "waarde", "reading")
_SWITCH = dict.fromkeys(("on", "true", "yes", "open", "running", "run"), 1.0)
_SWITCH |= dict.fromkeys(("off", "false", "no", "closed", "stopped", "stop"), 0.0)
_NUMBERED_TAG = re.compile(r"(tag|channel|sensor|signal|device) ?(id|no|nr|number)?|id|ch")
_WITH_UNIT = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s?((?:[^\W\d]|[%°])\S*)")


def as_signals(table: Table, decimal: str | None) -> Table:
    timed = clocks(table)
    passed_over: dict[Column, dict[int, str]] = {}
    for column in table.columns:
        # A cell that starts like a number is a number misread, and stays an error.
        statuses = column.texts.values() if column.rows.size and column not in timed else ()
        if statuses and not any(re.match(r"[-+]?[.,]?\d", text) for text in statuses):
            column.statuses.update(statuses)
            passed_over[column] = column.texts
            column.texts = {}
            column.fault = ""
    counter = step_column(table)
    when = [c for c in timed if c.texts] or timed[:1] or ([counter] if counter else [])
    table = _by_tag(table, when, passed_over) if when else table.widened()
    for column in table.columns:
        if column.texts and not column.rows.size and column not in timed and not table.tagged:
            table.notes += _read_switch(column) or _read_with_unit(column, decimal)
    return table


def _read_switch(column: Column) -> list[str]:
    """Turn words such as ON and OFF into 1 and 0. Returns the note on that, if they are such words."""
    words = sorted(set(column.texts.values()))
    states = {word: _SWITCH[word.lower()] for word in words if word.lower() in _SWITCH}
    if not states or len(states) < len(words):
        return []
    _replace_texts(column, [states[word] for word in column.texts.values()])
    meanings = " and ".join(f"{word!r} as {state:g}" for word, state in states.items())
    return [f"In {column.name!r}, read {meanings}."]


def _read_with_unit(column: Column, decimal: str | None) -> list[str]:
    """Turn cells such as "23.01 bar" into numbers. Returns the note on that, if all have the same unit."""
    amounts = []
    units = set()
    for text in column.texts.values():
        found = _WITH_UNIT.fullmatch(text)
        if found is None:
            return []
        amounts.append(found[1])
        units.add(found[2])
    mark = decimal or decimal_mark(amounts)
    is_unclear = mark is None and any("," in amount for amount in amounts)
    values = [number(amount, mark or ".") for amount in amounts]
    if len(units) > 1 or is_unclear or None in values:
        return []
    _replace_texts(column, values)
    return [f"{column.name!r} is in {units.pop()}."]


def _replace_texts(column: Column, values: Sequence[float | None]) -> None:
    column.extend(np.array(list(column.texts)), np.array(values, float))
    column.texts = {}
    column.fault = ""


def _by_tag(table: Table, when: list[Column], passed_over: dict[Column, dict[int, str]]) -> Table:
    """A column of words is a tag if each moment comes several times, and with each tag about once."""
    cells = [c.texts or dict(zip(c.rows.tolist(), c.values.tolist())) for c in when]
    moments = {row: tuple(part.get(row) for part in cells) for row in cells[0]}
    if len(moments) >= 1.3 * len(set(moments.values())):
        for column in table.columns:
            # An ID that is new in each row counts the rows, and names no tag.
            is_named_so = _NUMBERED_TAG.fullmatch(key(column.name))
            if is_named_so and 1 < len(np.unique(column.values)) <= column.rows.size / 2:
                column.turn_into_words()
    worded = [c for c in table.columns if c.texts and not c.rows.size and c not in when]

    def told_apart(label: Column) -> int:
        return len({(moment, label.texts.get(row)) for row, moment in moments.items()})

    label = max(worded, key=told_apart, default=None)
    if label is None or told_apart(label) < 1.3 * len(set(moments.values())):
        return table.widened()
    if told_apart(label) < 0.9 * len(moments):
        raise LogError(f"several rows share one time and one {label.name!r}; keep one source a file")
    measured = [c for c in signals(table) if key(c.name) in _VALUES] or signals(table)
    first_row = {moment: row for row, moment in reversed(moments.items())}
    parts: dict[str, dict[int, float]] = {}
    for column in measured:
        readings: dict[int, float] = dict(zip(column.checked().rows.tolist(), column.values.tolist()))
        readings |= _switched_tags(table, label, column, passed_over.get(column, {}))
        for row, value in readings.items():
            tag = label.texts.get(row, "(no tag)")
            name = tag if len(measured) == 1 else f"{tag} - {column.name}"
            shared_row = first_row.get(moments.get(row, ()), row)
            parts.setdefault(name, {})[shared_row] = value
    table.note_statuses()
    table.note_left_out([c for c in signals(table) if c not in measured], "beside the tags' values")
    table.columns = [c for c in table.columns if c is not label and c not in signals(table)]
    for name, values in parts.items():
        column = Column(name)
        rows = sorted(values)
        column.extend(np.array(rows), np.array([values[row] for row in rows]))
        table.columns.append(column)
    table.tagged = True
    return table


def _switched_tags(table: Table, label: Column, values: Column, words: dict[int, str]) -> dict[int, float]:
    """The readings of the tags that have words such as ON and OFF, and never a number."""
    numbered = {label.texts.get(row) for row in values.rows.tolist()} if words else set()
    readings = {}
    lost = set()
    for row, word in words.items():
        tag = label.texts.get(row, "(no tag)")
        if tag in numbered:
            continue
        if word.lower() in _SWITCH:
            readings[row] = _SWITCH[word.lower()]
            values.statuses -= Counter([word])
        else:
            lost.add(tag)
    lost -= {label.texts.get(row, "(no tag)") for row in readings}
    table.note_left_out([Column(tag) for tag in sorted(lost)], "for holding no plain numbers")
    return readings
