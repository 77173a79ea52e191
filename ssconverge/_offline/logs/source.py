"""A file as lines of text, whatever its encoding, with progress on a terminal."""

from __future__ import annotations

import codecs
import io
import sys
import time
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Self, TextIO

from .table import LogError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Source:
    def __init__(self, path: Path, head: bytes, name: str, is_process: bool = False) -> None:
        self.path = path
        self.name = name
        self.is_process = is_process  # a log of sensors, in which the words of every column are wanted
        self._head = head
        self._size = path.stat().st_size
        self._file = path.open("rb")
        self._text: io.TextIOWrapper | None = None
        self._due = time.monotonic() + 0.5
        self._shown = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()
        if self._shown:
            print("\r" + " " * 14, end="\r", file=sys.stderr)

    def text(self) -> TextIO:
        """The text from its start, with every kind of line end read as a newline."""
        if self._text is None:
            encoding = _encoding(self._head)
            # Bytes that are not UTF-8 can only be in names, which `repaired` puts right.
            errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
            self._text = io.TextIOWrapper(self._file, encoding, errors)
        self._text.seek(0)
        return self._text

    def first_lines(self) -> list[str]:
        """The starts of up to ten lines that are not empty."""
        lines = map(str.strip, iter(partial(self.text().readline, 10**6), ""))
        found = list(islice(filter(None, lines), 10))
        if not found:
            raise LogError("the input is empty")
        return found

    def tick(self, done: int | None = None) -> None:
        """Show how far the reading has come, if it is taking a while."""
        if time.monotonic() > self._due and sys.stderr.isatty():
            self._due = time.monotonic() + 0.2
            self._shown = True
            share = (self._file.tell() if done is None else done) / self._size
            print(f"\rreading {share:4.0%}", end="", file=sys.stderr, flush=True)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    if even or odd:
        raise LogError("the input is binary, and neither a TensorBoard event file nor an Optuna database")
    return "utf-8-sig"
