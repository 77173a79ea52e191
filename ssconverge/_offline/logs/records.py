"""JSON: one record a line, Transformers' trainer_state.json, TensorBoard's export, or lists by name."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, compress, islice, zip_longest
from types import NoneType
from typing import Any

import numpy as np

from .limits import check_columns
from .numbers import number
from .source import Source
from .table import Column, LogError, Table, keeps_text, repaired

CHUNK = 5000  # records
MAX_DEPTH = 50  # of records inside records


def is_journal(first_line: str) -> bool:
    return first_line.startswith("{") and '"op_code"' in first_line and '"worker_id"' in first_line


def read_json(source: Source) -> Table:
    table = Table([], source.name)
    lines = ((place, line) for place, line in enumerate(source.text(), 1) if line.strip())
    first = [item for item in (next(lines), next(lines, None)) if item]
    if len(first) > 1 and _is_json(first[0][1]):
        return fill(table, chain.from_iterable(_lines(source, table)), "line", source.is_process)
    try:
        document = json.load(source.text())
    except (ValueError, RecursionError) as error:
        raise LogError(f"the input is not valid JSON: {error}") from error
    table.has_rounds = _is_catboost(document)
    records = _catboost_records(document) if table.has_rounds else _records(document)
    return fill(table, enumerate(records, 1), "record", source.is_process)


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except (ValueError, RecursionError):
        return False
    return True


def _lines(source: Source, table: Table) -> Iterator[Iterable[tuple[int, Any]]]:
    """Numbered records, a chunk at a time, since json takes far longer over one line at a time."""
    text = source.text()
    done = 0
    while lines := list(islice(text, CHUNK)):
        try:
            records = json.loads(f"[{','.join(lines)}]")
        except (ValueError, RecursionError):
            records = []
        whole = len(records) == len(lines)
        yield enumerate(records, done + 1) if whole else _one_by_one(lines, done, text, table)
        done += len(lines)
        source.tick()


def _one_by_one(lines: list[str], done: int, rest: Iterable[str], table: Table) -> Iterator[tuple[int, Any]]:
    filled = ((place, line) for place, line in enumerate(lines, done + 1) if line.strip())
    for place, line in filled:
        try:
            yield place, json.loads(line)
        except (ValueError, RecursionError) as error:
            if next(filled, None) or any(map(str.strip, rest)):
                raise LogError(f"line {place} is not valid JSON: {getattr(error, 'msg', error)}") from error
            table.notes.append(f"Line {place}, the last, is incomplete and was left out.")


def _records(document: Any) -> Iterable[Any]:
    if isinstance(document, list):
        return document
    check_columns(len(document))
    lists = {name: item for name, item in document.items() if isinstance(item, list) and item}
    tables = [name for name, item in lists.items() if isinstance(item[0], dict)]
    if "log_history" in document or len(tables) == 1:
        return lists.get("log_history" if "log_history" in document else tables[0], [])
    if tables:
        raise LogError(f"the input holds several lists of records, {tables}; save the one to read by itself")
    return (dict(zip(lists, row)) for row in zip_longest(*lists.values())) if lists else [document]


def _is_catboost(document: Any) -> bool:
    meta = document.get("meta") if isinstance(document, dict) else None
    return isinstance(meta, dict) and "learn_sets" in meta and "iterations" in document


def _catboost_records(document: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Each set has a list of values, whose names stand apart."""
    meta = document["meta"]
    try:
        for iteration in document["iterations"]:
            record = {"round": iteration["iteration"]}
            for kind in ("learn", "test"):
                names = [metric["name"] for metric in meta[f"{kind}_metrics"]]
                for name in meta[f"{kind}_sets"]:
                    record[name] = dict(zip(names, iteration.get(name, [])))
            yield record
    except (KeyError, TypeError, AttributeError) as error:
        raise LogError(f"this CatBoost log is damaged: {error!r}") from error


def fill(table: Table, records: Iterable[tuple[int, Any]], unit: str, all_text: bool = False) -> Table:
    """Give each key a column. Nested keys are joined with a slash."""
    columns: dict[str, Column] = {}

    def put(name: str, rows: Any, values: Sequence[Any], depth: int = 0) -> None:
        if depth > MAX_DEPTH:
            raise LogError(f"{unit} {rows[0]} is nested more than {MAX_DEPTH} levels deep")
        kinds = set(map(type, values))
        if kinds == {dict}:
            for inner, (places, items) in _by_key(values).items():
                put(f"{name}/{inner}" if name else inner, rows[places], items, depth + 1)
        elif dict in kinds:
            nested = np.array([type(value) is dict for value in values])
            for chosen in (nested, ~nested):
                put(name, rows[chosen], list(compress(values, chosen)), depth)
        else:
            column = columns.setdefault(name or "value", Column(repaired(name or "value")))
            _take(column, rows, values, kinds, unit, all_text or keeps_text(name))

    records = iter(records)
    while chunk := list(islice(records, CHUNK)):
        rows, values = zip(*chunk)
        if list in set(map(type, values)):
            values = tuple(_exported(record, f"{unit} {row}") for row, record in chunk)
        put("", np.array(rows), values)
    table.columns = list(columns.values())
    return table


def _by_key(records: Sequence[dict[str, Any]]) -> dict[str, tuple[Any, list[Any]]]:
    """For each key, which records have it, and their values."""
    names = dict.fromkeys(chain.from_iterable(records))
    if sum(map(len, records)) == len(names) * len(records):
        return {name: (slice(None), [record[name] for record in records]) for name in names}
    places: dict[str, list[int]] = {name: [] for name in names}
    for place, record in enumerate(records):
        for name in record:
            places[name].append(place)
    return {name: (found, [records[place][name] for place in found]) for name, found in places.items()}


def _exported(record: Any, where: str) -> Any:
    if type(record) is not list:
        return record
    if len(record) != 3:
        raise LogError(f"{where} is a list, but not TensorBoard's [wall time, step, value]")
    return dict(zip(("Wall time", "Step", "Value"), record))


def _take(column: Column, rows: Any, values: Sequence[Any], kinds: set[type], unit: str, text: bool) -> None:
    if NoneType in kinds:
        logged = [value is not None for value in values]
        rows = rows[logged]
        values = list(compress(values, logged))
    if kinds <= {int, float, NoneType}:
        with suppress(OverflowError):
            return column.extend(rows, np.array(values, float))
    if column.fault and not text and not column.rows.size and not kinds & {int, float}:
        return None  # a column of words
    for row, value in zip(rows.tolist(), values):
        found = number(str(value), ".") if type(value) in (int, float, str) else None
        if found is not None:
            column.add(row, found)
        elif column.add_word(row, repaired(str(value)), text):
            column.fault = f"{unit} {row}: {str(value)[:40]!r} under {column.name!r} is not a number"
    return None
