"""A log as named columns, in which a cell may be empty."""

from __future__ import annotations

import re
import sys
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from ..._checks import Floats
from ..._stopping.metric_names import words

NOT_LOGGED = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "-"}
STATUS = re.compile(r"#[A-Z/0]+[!?]|bad( input)?|no data|i/o timeout|comm fail", re.IGNORECASE)
_TIME = {
    "time",
    "timestamp",
    "date",
    "datetime",
    "t",
    "seconds",
    "minutes",
    "hours",
    "walltime",
    "zeit",
    "datum",
}
_KEYS = ("key", "tag", "tag name", "tagname", "metric", "name", "variable")
RUNS = ("run id", "run", "run uuid")
SPLITS = ("phase", "split", "stage", "mode", "set", "subset", "dataset")


class LogError(Exception):
    """Something about the input that the user has to settle."""


def repaired(text: str) -> str:
    """Text as it was meant: trimmed, and read as Windows-1252 where it is not UTF-8."""
    if text.isascii():
        return text.strip()
    try:
        text.encode()
    except UnicodeEncodeError:
        text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "").strip()


@lru_cache(maxsize=10_000)
def key(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return " ".join(words(name))


def is_time(name: str) -> bool:
    parts = words(name.split("(")[0].split("[")[0])
    return (
        bool(parts)
        and set(parts) <= _TIME | {"wall", "elapsed", "stamp", "utc", "s", "sec", "min", "ms", "h"}
        and bool(_TIME & set(parts))
    )


def keeps_text(name: str) -> bool:
    """Whether a column's words can matter. Other columns keep only their numbers."""
    return key(name) in ("state", *_KEYS, *RUNS, *SPLITS) or key(name).startswith("params ")


class Column:
    def __init__(self, name: str) -> None:
        self.name = name
        self._rows = array("q")
        self._values = array("d")
        self.texts: dict[int, str] = {}
        self.statuses: Counter[str] = Counter()  # words that stand in for a missing number
        self.fault = ""  # about the first cell that is not a number
        self.is_unclear = False  # whether that cell is one after all, but with an unclear decimal mark

    @property
    def rows(self) -> Any:
        return np.frombuffer(self._rows, np.int64)

    @property
    def values(self) -> Floats:
        return np.frombuffer(self._values)

    def add(self, row: int, value: float) -> None:
        self._rows.append(row)
        self._values.append(value)

    def add_word(self, row: int, word: str, keep: bool) -> bool:
        """Take a cell that is no number. True if it is the first that is no status or blank either."""
        if STATUS.fullmatch(word):
            self.statuses[word] += 1
            return False
        if word.lower() in NOT_LOGGED:
            return False
        if keep:
            self.texts[row] = sys.intern(word)
        return not self.fault

    def extend(self, rows: Any, values: Floats) -> None:
        self._rows.frombytes(rows.astype(np.int64).tobytes())
        self._values.frombytes(values.tobytes())

    def turn_into_words(self) -> None:
        """For numbers that are names."""
        self.texts = {row: f"{value:.15g}" for row, value in zip(self._rows, self._values)}
        self._rows = array("q")
        self._values = array("d")

    def checked(self) -> Column:
        if self.fault:
            raise LogError(self.fault)
        if not self._values:
            raise LogError(f"the column {self.name!r} is empty")
        return self

    def at(self, rows: Any) -> Floats:
        """The value logged last at or before each row; before the first, the first."""
        return self.values[np.maximum(np.searchsorted(self.rows, rows, "right") - 1, 0)]


def listed(columns: list[Column], most: int = 40) -> str:
    more = f" and {len(columns) - most} more" if len(columns) > most else ""
    return ", ".join(repr(column.name) for column in columns[:most]) + more


@dataclass
class Table:
    """A row's number is its line in the file, or its record's place."""

    columns: list[Column]
    source_name: str = ""
    named: bool = True  # whether the names come from the file
    notes: list[str] = field(default_factory=list)
    tagged: bool = False  # whether it had one row a tag, and so may be sorted by tag and not by time
    has_rounds: bool = False  # whether a gradient booster wrote it

    def note_statuses(self) -> None:
        columns = [column for column in self.columns if column.statuses and column.rows.size]
        if columns:
            statuses = sum((column.statuses for column in columns), Counter[str]())
            shown = ", ".join(repr(word[:40]) for word, _ in statuses.most_common(3))
            self.notes.append(
                f"In {listed(columns, 3)}, cells that are not numbers were passed over: "
                f"{statuses.total()}, such as {shown}."
            )

    def note_left_out(self, columns: list[Column], why: str) -> None:
        if columns:
            self.notes.append(f"Left out {why}: {listed(columns, 10)}.")

    def find(self, keys: Iterable[str]) -> Column | None:
        """The first column, in the order of `keys`, that holds anything."""
        found = (
            c for wanted in keys for c in self.columns if key(c.name) == wanted and (c.rows.size or c.texts)
        )
        return next(found, None)

    def widened(self) -> Table:
        """Turn one "value" column, shared by several metrics or runs, into a column for each."""
        value = self.find(["value"])
        labels = [c for c in (self.find(RUNS), self.find(_KEYS)) if c and c.texts]
        labels = [c for c in labels if key(c.name) in _KEYS or len(set(c.texts.values())) > 1]
        if value is None or not labels or self.find(["state"]):
            return self
        self.note_statuses()
        self.tagged = True
        parts: dict[str, Column] = {}
        for row, number in zip(value.checked().rows.tolist(), value.values.tolist()):
            name = " - ".join(column.texts.get(row, "") for column in labels)
            if name not in parts:
                parts[name] = Column(name)
            parts[name].add(row, number)
        self.columns = [c for c in self.columns if c not in (value, *labels)] + list(parts.values())
        return self
