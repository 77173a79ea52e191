"""Text with one row a line: CSV and its relatives, MLflow's metric files, and bare numbers."""

from __future__ import annotations

import csv
import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice, zip_longest
from typing import Any

import numpy as np

from .layout import SPACES, Layout, find_layout, is_blank, split
from .limits import check_columns
from .numbers import is_number, number, other_mark
from .source import Source
from .table import Column, LogError, Table, keeps_text, key, repaired

SAMPLE = 400  # lines that show the layout
CHUNK = 2000  # lines that are read at once
EMPTY = 1.234567e-307  # stands in for an empty cell, which numpy cannot read


def read_delimited(source: Source, decimal: str | None) -> Table:
    sample = list(islice(source.text(), SAMPLE))
    if source.is_process:
        middle = sample[len(sample) // 2]
        check_columns(max(len(middle.split(mark)) for mark in (",", ";", "\t", "|", None)))
    try:
        layout = find_layout(sample, decimal)
        return _read(source, layout)
    except csv.Error as error:
        raise LogError(f"the input is not valid CSV: {error}") from error


def _read(source: Source, layout: Layout) -> Table:
    width = len(layout.decimals)
    names = [name or f"column {i + 1}" for i, name in zip_longest(range(width), layout.names)]
    table = Table([Column(name) for name in names], source.name, bool(layout.names))
    wanted = [source.is_process or keeps_text(name) for name in names]
    wanted[0] |= names[0] == "column 1"
    text = islice(source.text(), layout.start, None)
    done = layout.start
    narrowest = math.inf
    worded = [True] * width  # the columns that may hold other things than plain numbers
    ahead = iter(list(islice(text, 1)))
    while chunk := list(islice(chain(ahead, text), CHUNK)):
        following = list(islice(text, 1))
        ahead = iter(following)
        # The last lines are left to csv, since the very last may be incomplete.
        columns = _parsed_in_bulk(chunk, layout, worded) if following else []
        if columns:
            lines = done + 1 + np.arange(len(chunk))
            used = len(chunk)
            narrowest = min(narrowest, width)
        else:
            rows, used = _rows(chain(chunk, ahead, text), len(chunk), done, layout)
            surely_whole = rows if following else rows[:-1]
            narrowest = min([narrowest, *(len(row) for _, row in surely_whole)])
            if rows and not following and len(rows[-1][1]) < narrowest < math.inf:
                table.notes.append(f"Line {rows.pop()[0]}, the last, is incomplete and was left out.")
            lines = np.array([line for line, _ in rows])
            columns = list(zip_longest(*(row for _, row in rows), fillvalue=""))
        for place, (column, cells) in enumerate(zip(table.columns, columns)):
            if isinstance(cells, np.ndarray):
                filled = cells != EMPTY
                column.extend(lines[filled], cells[filled])
            else:
                worded[place] = _take(column, lines, cells, layout.decimals[place], wanted[place])
        done += used
        source.tick()
    if _is_mlflow(table, layout):
        for column, name in zip(table.columns, ("timestamp", source.name or "value", "step")):
            column.name = name
        table.named = True
    return table


def _parsed_in_bulk(lines: list[str], layout: Layout, worded: list[bool]) -> list[Any]:
    """Each column's numbers, or its texts if it is `worded`. Nothing if a line is out of the ordinary."""
    mark = layout.delimiter
    text = "".join(lines)
    if all(worded) or not text.strip() or "#" in text:
        return []
    quoted = '"' in text
    if quoted and (' "' in text or text.count('"') % 2):
        return []
    decimals = {decimal for decimal, words in zip(layout.decimals, worded) if not words}
    if decimals == {","} and mark != "," and not any(worded) and "." not in text:
        lines = [line.replace(",", ".") for line in lines]
    elif decimals != {"."}:
        return []
    columns = _loaded(lines, mark, worded)
    if not columns and mark != SPACES and not quoted:
        text = "\n" + "".join(lines)
        for left, right in ((mark, mark), (mark, mark), (mark, "\n"), ("\n", mark)):
            text = text.replace(left + right, f"{left}{EMPTY}{right}")
        columns = _loaded(text.split("\n"), mark, worded)
    if not columns or len(columns[0]) != len(lines):
        return []
    return [np.where(c == str(EMPTY), "", c).tolist() if words else c for c, words in zip(columns, worded)]


def _loaded(lines: list[str], mark: str, worded: list[bool]) -> list[Any]:
    kinds = [("", object if words else float) for words in worded]
    delimiter = None if mark == SPACES else mark
    try:
        return list(np.loadtxt(lines, kinds, None, delimiter, quotechar='"', ndmin=1, unpack=True))
    except ValueError:
        return []


def _rows(
    lines: Iterator[str], least: int, done: int, layout: Layout
) -> tuple[list[tuple[int, list[str]]], int]:
    """The rows of data in so many lines, each with its line's number, and how many lines they took."""
    reader: Any = split(lines, layout.delimiter)
    rows = []
    for row in reader:
        line = done + reader.line_num
        if (len(row) == len(layout.decimals) and row[0][:1].isdigit()) or _is_row(row, line, layout):
            rows.append((line, row))
        if reader.line_num >= least:  # or more, if a quoted cell goes on past them
            break
    return rows, reader.line_num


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
    keys = [key(repaired(cell)) for cell in row]
    known = [key(name) for name in names]
    if any(cell and cell in known and known[place : place + 1] != [cell] for place, cell in enumerate(keys)):
        raise LogError(f"line {line} is a header with the columns in another order; split the file there")
    return 2 * sum(cell == name for cell, name in zip(keys, known)) > len(known)


def _take(column: Column, lines: Any, cells: Sequence[str], decimal: str, text: bool) -> bool:
    """Add cells to their column. True if any is neither empty nor a plain number."""
    filled = list(filter(None, cells))
    if len(filled) < len(cells):
        lines = lines[list(map(bool, cells))]
    joined = "".join(filled)
    if "_" not in joined and other_mark(decimal) not in joined:
        try:
            column.extend(
                lines, np.array([c.replace(",", ".") for c in filled] if "," in joined else filled, float)
            )
            return False
        except ValueError:
            pass
    if column.fault and not text and not column.rows.size:
        return True  # a column of words
    for line, cell in zip(lines.tolist(), filled):
        unsure = decimal == "?" and "," in cell
        value = None if unsure or ":" in cell else number(cell, "," if decimal == "," else ".")
        if value is not None:
            column.add(line, value)
            continue
        cell = repaired(cell)
        if column.add_word(line, cell, text):
            column.is_unclear = is_number(cell)
            unclear = "has an unclear decimal mark; pass --decimal point or comma"
            why = unclear if column.is_unclear else "is not a number"
            column.fault = f"line {line}: {cell[:40]!r} in the column {column.name!r} {why}"
    return True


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
