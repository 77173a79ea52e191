"""Reads the logs that tools write. The format is told from the content, never from the file's name."""

from __future__ import annotations

import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .choice import metrics
from .delimited import SAMPLE, read_delimited
from .events import is_event_file, read_events
from .folders import only_log_in
from .limits import LIMIT, check_lines, check_size, largest
from .named_lines import has_named_lines, has_rounds, named_records
from .notebook import is_notebook, printed_by_cells
from .process import as_signals
from .records import fill, is_journal, read_json
from .series import EPOCHS, STEPS, signals
from .simulators import is_lammps, is_xvg, lammps_records, xvg_records
from .source import Source
from .splits import by_split
from .table import LogError, Table
from .trial_lines import has_trial_lines, trial_records
from .workbook import is_workbook, save_as_csv

if TYPE_CHECKING:
    from optuna import Study

__all__ = ["LogError", "Table", "read"]

MAX_PREAMBLE_LINES = 5000  # before a booster's first round, or a study's first trial
_JSON_RECORD = re.compile(r'\{\s*("|$)')
_SURELY_JSON = re.compile(r'\[?\s*(\{\s*)?("|$)')  # or a table with quoted names, but no console's output
_MAYBE_JSON = re.compile(r"\{|\[\s*($|[-\d\[{N])")  # as "[12] loss: 0.3" and Python's dicts begin too
_PACKED = {
    b"PK\x03\x04": "a zip file, or a damaged Excel file",
    b"\x1f\x8b": "compressed",
    b"\xd0\xcf\x11\xe0": "an Excel file of the old kind",
}


def read(name: str, decimal: str | None = None, process: bool = False) -> Table | dict[str, Study]:
    """A file's columns, or the Optuna studies in it. "-" is standard input, and `process` expects sensors."""
    path = Path(name)
    if name != "-" and path.is_dir():
        path = only_log_in(path, lambda file: _is_log(file, decimal, process))
        log = read(str(path), decimal, process)
        if isinstance(log, Table):
            log.notes.insert(0, f"Read {path}, the only log in the folder.")
        return log
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        source_name = "" if name == "-" else path.name
        if name == "-" or not path.is_file():  # a pipe cannot be read twice, and its size is not known
            path = _spooled(name, Path(scratch))
        return _read_file(path, source_name, Path(scratch), decimal, process)


def _is_log(path: Path, decimal: str | None, process: bool) -> bool:
    try:
        log = read(str(path), decimal, process)
    except ImportError:  # of a format whose reader is not installed
        return True
    except (LogError, OSError):
        return False
    return not isinstance(log, Table) or _has_a_series(log, process)


def _has_a_series(table: Table, process: bool) -> bool:
    return any(column.rows.size > 1 for column in (signals(table) if process else metrics(table)))


def _read_file(
    path: Path, name: str, scratch: Path, decimal: str | None, process: bool
) -> Table | dict[str, Study]:
    check_size(path, process)
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"SQLite format 3\0"):
        from .studies import read_database

        return read_database(path, scratch)
    notes = []
    if head.startswith(b"PK") and is_workbook(path):
        notes = save_as_csv(path, scratch / "sheet", largest(process))
        path = scratch / "sheet"
        head = b""
    for mark, what in _PACKED.items():
        if head.startswith(mark):
            raise LogError(f"the input is {what}; unpack it, or save it as CSV")
    if process:
        check_lines(path)
    with Source(path, head, name, process) as source:
        if is_event_file(head):
            return read_events(source)
        if is_notebook(head):
            return _read_notebook(source, scratch, decimal)
        if is_journal(source.first_lines()[0]):
            from .studies import read_journal

            return read_journal(source, scratch)
        table = _read_text(source, decimal)
    table = as_signals(table, decimal) if process else by_split(table.widened())
    table.note_statuses()
    table.notes = list(dict.fromkeys(notes + table.notes))
    return table


def _read_notebook(source: Source, scratch: Path, decimal: str | None) -> Table:
    """The log that a cell printed. Of several, it is the longest."""
    logs = {}
    for place, text in printed_by_cells(source).items():
        (scratch / "cell").write_text(text, "utf-8", "replace")
        with suppress(LogError):
            log = _read_file(scratch / "cell", "", scratch, decimal, source.is_process)
            if isinstance(log, Table) and log.named and _has_a_series(log, source.is_process):
                logs[place] = log
    if not logs:
        raise LogError(
            "no cell of the notebook has printed a log; run it and save it with its output, or write the "
            "values to a CSV file"
        )

    def merit(place: int) -> tuple[bool, int]:
        """A printed table of data has no steps or trials."""
        log = logs[place]
        return bool(log.find((*STEPS, *EPOCHS, "number"))), max(column.rows.size for column in log.columns)

    place = max(logs, key=merit)
    others = "; to read another cell's log, paste it into a file" if len(logs) > 1 else ""
    logs[place].notes.insert(0, f"Read what cell {place} of the notebook printed{others}.")
    return logs[place]


def _read_text(source: Source, decimal: str | None) -> Table:
    start, *more = source.first_lines()
    opening = [line[:2000] for line in islice(source.text(), MAX_PREAMBLE_LINES)]
    sample = opening[:SAMPLE]
    table = Table([], source.name)
    has_names = False
    if not _SURELY_JSON.match(start):
        if has_trial_lines(opening):
            return fill(table, trial_records(source.text(), table.notes), "line")
        table.has_rounds = has_rounds(opening)
        has_names = table.has_rounds or has_named_lines(sample)
    if _MAYBE_JSON.match(start) and not has_names:
        return read_json(source)
    if any(map(_JSON_RECORD.match, more)) and not table.has_rounds:
        raise LogError(f"the input is JSON but for its first line, {start[:40]!r}; remove that")
    records: Iterator[tuple[int, dict[str, Any]]]
    if is_xvg(sample):
        records = xvg_records(source.text())
    elif is_lammps(sample):
        records = lammps_records(source.text())
    elif has_names:
        records = named_records(source.text())
    else:
        return read_delimited(source, decimal)
    return fill(table, records, "line", source.is_process)


def _spooled(name: str, folder: Path) -> Path:
    path = folder / "input"
    with sys.stdin.buffer if name == "-" else open(name, "rb") as stream, path.open("wb") as copy:
        while copy.tell() <= LIMIT and (block := stream.read(2**20)):
            copy.write(block)
    return path
