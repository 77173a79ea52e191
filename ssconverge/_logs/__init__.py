"""Reads the logs that tools write. The format is told from the content, never from the file's name."""

from __future__ import annotations

import re
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from .delimited import read_delimited
from .events import is_event_file, read_events
from .records import is_journal, read_json
from .source import Source
from .table import LogError, Table

if TYPE_CHECKING:
    from optuna import Study

__all__ = ["LogError", "Table", "read"]

LIMIT = 2**30  # bytes
_PACKED = {
    b"PK\x03\x04": "a zip or Excel file",
    b"\x1f\x8b": "compressed",
    b"\xd0\xcf\x11\xe0": "an Excel file",
}


def read(name: str, decimal: str | None = None) -> Table | dict[str, Study]:
    """A file's columns, or the Optuna studies in it. "-" is standard input."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        path = Path(name)
        if name != "-" and path.is_dir():
            raise LogError(f"{name} is a folder; name one file in it")
        if name == "-" or not path.is_file():  # a pipe cannot be read twice, and its size is not known
            path = _spooled(name, Path(scratch))
        if path.stat().st_size > LIMIT:
            raise LogError(
                f"the input is larger than the limit of {LIMIT / 2**30:g} GiB; thin or split it first"
            )
        with path.open("rb") as file:
            head = file.read(4096)
        if head.startswith(b"SQLite format 3\0"):
            from .studies import read_database

            return read_database(path, Path(scratch))
        for mark, what in _PACKED.items():
            if head.startswith(mark):
                raise LogError(f"the input is {what}; unpack it, or save it as CSV")
        with Source(path, head, "" if name == "-" else Path(name).name) as source:
            if is_event_file(head):
                return read_events(source)
            start, *more = source.first_lines()
            if is_journal(start):
                from .studies import read_journal

                return read_journal(source, Path(scratch))
            if re.match(r"\{|\[\s*($|[-\d\[{N])", start):
                return read_json(source).widened()
            if any(re.match(r'\{\s*("|$)', line) for line in more):
                raise LogError(f"the input is JSON but for its first line, {start[:40]!r}; remove that")
            return read_delimited(source, decimal).widened()


def _spooled(name: str, folder: Path) -> Path:
    path = folder / "input"
    with sys.stdin.buffer if name == "-" else open(name, "rb") as stream, path.open("wb") as copy:
        while copy.tell() <= LIMIT and (block := stream.read(2**20)):
            copy.write(block)
    return path
