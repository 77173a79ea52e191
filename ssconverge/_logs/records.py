"""JSON: one record a line, Transformers' trainer_state.json, TensorBoard's export, or lists by name."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from .numbers import number
from .source import Source
from .table import NOT_LOGGED, STATUS, Column, LogError, Table, keeps_text, repaired


def is_journal(first_line: str) -> bool:
    return first_line.startswith("{") and '"op_code"' in first_line and '"worker_id"' in first_line


def read_json(source: Source) -> Table:
    table = Table([], source.name)
    lines = ((place, line) for place, line in enumerate(source.text(), 1) if line.strip())
    first = [item for item in (next(lines), next(lines, None)) if item]
    if len(first) > 1 and _is_json(first[0][1]):
        return fill(table, _lines(_read_plain(source, table), source, table), "line", source.all_text)
    try:
        document = json.load(source.text())
    except (ValueError, RecursionError) as error:
        raise LogError(f"the input is not valid JSON: {error}") from error
    return fill(table, enumerate(_records(document), 1), "record", source.all_text)


def _read_plain(source: Source, table: Table) -> Iterator[tuple[int, str]]:
    """Read flat records of numbers in bulk for as long as they last, and return the lines that are left."""
    text, done = source.text(), 0
    columns: dict[str, Column] = {}
    while (lines := list(islice(text, 5000))) and (found := _plain_columns(lines)):
        for name, (places, values) in found.items():
            columns.setdefault(name, Column(name)).extend(done + 1 + places, values)
        done += len(lines)
        source.tick()
    table.columns = list(columns.values())
    return ((place, line) for place, line in enumerate(chain(lines, text), done + 1) if line.strip())


def _plain_columns(lines: list[str]) -> dict[str, tuple[Any, Any]]:
    try:
        records = json.loads(f"[{','.join(lines)}]")
        if len(records) != len(lines) or set(map(type, records)) != {dict}:
            return {}
        found = {}
        for name in dict.fromkeys(chain.from_iterable(records)):
            values = [record[name] for record in records if name in record]
            if not set(map(type, values)) <= {int, float} or name != repaired(name):
                return {}
            dense = len(values) == len(records)
            places = np.arange(len(values)) if dense else np.flatnonzero([name in r for r in records])
            found[name] = places, np.array(values, float)
    except (ValueError, RecursionError, OverflowError):
        return {}
    return found


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _lines(lines: Iterator[tuple[int, str]], source: Source, table: Table) -> Iterator[tuple[int, Any]]:
    for place, line in lines:
        try:
            yield place, json.loads(line)
        except (ValueError, RecursionError) as error:
            if next(lines, None):
                raise LogError(f"line {place} is not valid JSON: {getattr(error, 'msg', error)}") from error
            table.notes.append(f"Line {place}, the last, is incomplete and was left out.")
        if place % 4096 == 0:
            source.tick()


def _records(document: Any) -> Iterable[Any]:
    if isinstance(document, list):
        return document
    lists = {name: item for name, item in document.items() if isinstance(item, list) and item}
    tables = [name for name, item in lists.items() if isinstance(item[0], dict)]
    if "log_history" in document or len(tables) == 1:
        return lists.get("log_history" if "log_history" in document else tables[0], [])
    if tables:
        raise LogError(f"the input holds several lists of records, {tables}; save the one to read by itself")
    return (dict(zip(lists, row)) for row in zip_longest(*lists.values())) if lists else [document]


def fill(table: Table, records: Iterable[tuple[int, Any]], unit: str, all_text: bool = False) -> Table:
    """Give each key a column. Nested keys are joined with a slash."""
    columns = {column.name: column for column in table.columns}

    def put(row: int, name: str, value: Any) -> None:
        if isinstance(value, dict):
            for inner, item in value.items():
                put(row, f"{name}/{inner}" if name else inner, item)
            return
        if name not in columns:
            columns[name] = Column(repaired(name))
        column = columns[name]
        found = (
            value if type(value) is float else number(str(value), ".") if type(value) in (int, str) else None
        )
        if found is not None:
            column.add(row, found)
        elif isinstance(value, str) and STATUS.fullmatch(value):
            column.statuses[value] += 1
        elif value is not None and str(value).strip().lower() not in NOT_LOGGED:
            if all_text or keeps_text(name):
                column.texts[row] = repaired(str(value))
            column.fault = (
                column.fault or f"{unit} {row}: {str(value)[:40]!r} under {column.name!r} is not a number"
            )

    for row, record in records:
        if isinstance(record, list):
            if len(record) != 3:
                raise LogError(f"{unit} {row} is a list, but not TensorBoard's [wall time, step, value]")
            record = dict(zip(("Wall time", "Step", "Value"), record))
        put(row, "" if isinstance(record, dict) else "value", record)
    table.columns = list(columns.values())
    return table
