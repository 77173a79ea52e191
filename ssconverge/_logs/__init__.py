"""Reads the logs that tools write. The format is told from the content, never from the file's name."""

from __future__ import annotations

import re
import sys
import tempfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .delimited import read_delimited
from .events import is_event_file, read_events
from .limits import LIMIT, check_lines, check_size, largest
from .named_lines import has_named_lines, named_records
from .process import as_signals
from .records import fill, is_journal, read_json
from .simulators import is_lammps, is_xvg, lammps_records, xvg_records
from .source import Source
from .splits import by_split
from .table import LogError, Table
from .workbook import is_workbook, save_as_csv

if TYPE_CHECKING:
    from optuna import Study

__all__ = ["LogError", "Table", "read"]

_PACKED = {
    b"PK\x03\x04": "a zip file, or a damaged Excel file",
    b"\x1f\x8b": "compressed",
    b"\xd0\xcf\x11\xe0": "an Excel file of the old kind",
}


def read(name: str, decimal: str | None = None, process: bool = False) -> Table | dict[str, Study]:
    """A file's columns, or the Optuna studies in it. "-" is standard input, and `process` expects sensors."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        path = Path(name)
        if name != "-" and path.is_dir():
            raise LogError(f"{name} is a folder; name one file in it")
        if name == "-" or not path.is_file():  # a pipe cannot be read twice, and its size is not known
            path = _spooled(name, Path(scratch))
        check_size(path, process)
        with path.open("rb") as file:
            head = file.read(4096)
        if head.startswith(b"SQLite format 3\0"):
            from .studies import read_database

            return read_database(path, Path(scratch))
        notes = []
        if head.startswith(b"PK") and is_workbook(path):
            sheet = Path(scratch) / "sheet"
            notes = save_as_csv(path, sheet, largest(process))
            path = sheet
            head = b""
        for mark, what in _PACKED.items():
            if head.startswith(mark):
                raise LogError(f"the input is {what}; unpack it, or save it as CSV")
        if process:
            check_lines(path)
        with Source(path, head, "" if name == "-" else Path(name).name, process) as source:
            if is_event_file(head):
                return read_events(source)
            if is_journal(source.first_lines()[0]):
                from .studies import read_journal

                return read_journal(source, Path(scratch))
            table = _read_text(source, decimal)
    table = as_signals(table, decimal) if process else by_split(table.widened())
    table.note_statuses()
    table.notes = list(dict.fromkeys(notes + table.notes))
    return table


def _read_text(source: Source, decimal: str | None) -> Table:
    start, *more = source.first_lines()
    sample = [line[:2000] for line in islice(source.text(), 400)]
    named = not re.match(r'\[?\s*(\{\s*)?("|$)', start) and has_named_lines(sample)
    if re.match(r"\{|\[\s*($|[-\d\[{N])", start) and not named:
        return read_json(source)
    if any(re.match(r'\{\s*("|$)', line) for line in more):
        raise LogError(f"the input is JSON but for its first line, {start[:40]!r}; remove that")
    records: Iterator[tuple[int, dict[str, Any]]]
    if is_xvg(sample):
        records = xvg_records(source.text())
    elif is_lammps(sample):
        records = lammps_records(source.text())
    elif named:
        records = named_records(source.text())
    else:
        return read_delimited(source, decimal)
    return fill(Table([], source.name), records, "line", source.all_text)


def _spooled(name: str, folder: Path) -> Path:
    path = folder / "input"
    with sys.stdin.buffer if name == "-" else open(name, "rb") as stream, path.open("wb") as copy:
        while copy.tell() <= LIMIT and (block := stream.read(2**20)):
            copy.write(block)
    return path
