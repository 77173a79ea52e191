"""Text with one row a line: CSV and its relatives, MLflow's metric files, and bare numbers."""

from __future__ import annotations

import csv
import sys
from collections.abc import Iterator
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from .layout import SPACES, Layout, find_layout, is_blank, split
from .numbers import is_number, number
from .source import Source
from .table import NOT_LOGGED, STATUS, Column, LogError, Table, keeps_text, key, repaired

SAMPLE, CHUNK = 400, 2000  # lines
EMPTY = 1.234567e-307  # stands in for an empty cell, which numpy cannot read


def read_delimited(source: Source, decimal: str | None) -> Table:
    try:
        layout = find_layout(list(islice(source.text(), SAMPLE)), decimal)
        return _read(source, layout)
    except csv.Error as error:
        raise LogError(f"the input is not valid CSV: {error}") from error


def _read(source: Source, layout: Layout) -> Table:
    width = len(layout.decimals)
    names = [name or f"column {i + 1}" for i, name in zip_longest(range(width), layout.names)]
    table = Table([Column(name) for name in names], source.name, bool(layout.names))
    done, rest = _read_plain(source, layout, table)
    reader: Any = split(rest, layout.delimiter)
    numbered = ((done + reader.line_num, row) for row in reader)
    chunk = list(islice(numbered, CHUNK))
    while chunk:
        following = list(islice(numbered, CHUNK))
        kept = [
            (line, row)
            for line, row in chunk
            if (len(row) == width and row[0][:1].isdigit()) or _is_row(row, line, layout)
        ]
        if not following and len(kept) > 1 and len(kept[-1][1]) < min(len(row) for _, row in kept[:-1]):
            table.notes.append(f"Line {kept.pop()[0]}, the last, is incomplete and was left out.")
        lines = np.array([line for line, _ in kept])
        cells = zip_longest(*(row for _, row in kept), fillvalue="")
        for place, (column, decimal, texts) in enumerate(zip(table.columns, layout.decimals, cells)):
            _take(
                column,
                lines,
                texts,
                decimal,
                source.all_text or keeps_text(column.name) or (place == 0 and column.name == "column 1"),
            )
        source.tick()
        chunk = following
    if _is_mlflow(table, layout):
        for column, name in zip(table.columns, ("timestamp", source.name or "value", "step")):
            column.name = name
        table.named = True
    return table


def _read_plain(source: Source, layout: Layout, table: Table) -> tuple[int, Iterator[str]]:
    """Let numpy read rows of plain numbers for as long as they last. Returns the lines done, and the rest.

    The last lines are always left, since the very last may be incomplete.
    """
    text, done = islice(source.text(), layout.start, None), layout.start
    lines, following = list(islice(text, CHUNK)), list(islice(text, CHUNK))
    while len(following) == CHUNK and (cells := _plain_cells(lines, layout)) is not None:
        for column, values in zip(table.columns, cells.T):
            column.extend(done + 1 + np.flatnonzero(values != EMPTY), values[values != EMPTY])
        done, lines, following = done + CHUNK, following, list(islice(text, CHUNK))
        source.tick()
    return done, chain(lines, following, text)


def _plain_cells(lines: list[str], layout: Layout) -> Any:
    mark, text = layout.delimiter, "\n" + "".join(lines)
    if set(layout.decimals) != {"."} or "_" in text or not text.strip():
        return None
    if mark != SPACES:
        for left, right in ((mark, mark), (mark, mark), (mark, "\n"), ("\n", mark)):
            text = text.replace(left + right, f"{left}{EMPTY}{right}")
    try:
        cells = np.loadtxt(
            text.split("\n"), delimiter=None if mark == SPACES else mark, comments=None, ndmin=2
        )
    except ValueError:
        return None
    return cells if cells.shape == (len(lines), len(layout.decimals)) else None


def _is_row(row: list[str], line: int, layout: Layout) -> bool:
    if is_blank(row) or _repeats_header(row, line, layout.names):
        return False
    if any(map(repaired, row[len(layout.decimals) :])):
        raise LogError(
            f"line {line} has {len(row)} cells where {len(layout.decimals)} are expected; "
            "a cell that holds the delimiter needs quotes"
        )
    return True


def _repeats_header(row: list[str], line: int, names: list[str]) -> bool:
    """A resume writes the header again."""
    if any(cell[-1:].isdigit() and is_number(cell) for cell in row):
        return False
    keys, known = [key(repaired(cell)) for cell in row], [key(name) for name in names]
    if any(cell and cell in known and known[place : place + 1] != [cell] for place, cell in enumerate(keys)):
        raise LogError(f"line {line} is a header with the columns in another order; split the file there")
    return 2 * sum(cell == name for cell, name in zip(keys, known)) > len(known)


def _take(column: Column, lines: Any, cells: tuple[str, ...], decimal: str, text: bool) -> None:
    filled = [cell for cell in cells if cell]
    lines = lines if len(filled) == len(cells) else lines[[bool(cell) for cell in cells]]
    joined = "".join(filled)
    if "_" not in joined and ",."[decimal == ","] not in joined:
        try:
            return column.extend(
                lines, np.array([c.replace(",", ".") for c in filled] if "," in joined else filled, float)
            )
        except ValueError:
            pass
    if column.fault and not text and not column.rows.size:
        return None  # a column of words
    for line, cell in zip(lines.tolist(), filled):
        unsure = decimal == "?" and "," in cell
        value = None if unsure or ":" in cell else number(cell, "," if decimal == "," else ".")
        if value is not None:
            column.add(line, value)
        elif STATUS.fullmatch(cell := repaired(cell)):
            column.statuses[cell] += 1
        elif cell.lower() not in NOT_LOGGED:
            if text:
                column.texts[line] = sys.intern(cell)
            if not column.fault:
                why = (
                    "has an unclear decimal mark; pass --decimal point or comma"
                    if is_number(cell)
                    else "is not a number"
                )
                column.fault = f"line {line}: {cell[:40]!r} in the column {column.name!r} {why}"
    return None


def _is_mlflow(table: Table, layout: Layout) -> bool:
    """Its lines are the time in milliseconds, the value and the step, and its name is the metric's."""
    times = table.columns[0].values
    return (
        not table.named
        and layout.delimiter == SPACES
        and len(table.columns) in (2, 3, 5)
        and times.size > 0
        and times.min() > 1e12
    )
