"""A process log's time column: numbers, or dates in any spelling."""

from __future__ import annotations

import re
import warnings
from datetime import UTC, datetime, time, timedelta
from typing import Any

import numpy as np

from ..._extras import needs
from .clocks import clocks
from .series import step_column
from .table import Column, LogError, Table, is_time, key

_DAY_OR_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([./-])(\d{1,2})\2\d{2,4}")
_DAY = re.compile(r"\d{1,4}([./ -])\w{1,9}\1\d{1,4}")
_HOUR = re.compile(r"\d{1,2}([:.])\d\d(\1\d\d([.,]\d+)?)?( ?[aApP][mM])?")
_DOTTED = re.compile(r"(?<![\w.:])([01]?\d|2[0-3])\.([0-5]\d)(?:\.([0-5]\d))?$")
_EPOCH = datetime(1970, 1, 1)


class Clock:
    """The time of each row. Dates are read only where they are needed, since reading them is slow."""

    def __init__(self, table: Table, rows: Any, dates: str | None) -> None:
        timed, counter = clocks(table), step_column(table)
        by_name = [c for c in timed if is_time(c.name) or c.texts]
        self._column: Column | None = next(iter(by_name), counter or next(iter(timed), None))
        self.name = self._column.name if self._column else "sample"
        self.columns = [self._column] if self._column else []
        self._serial = self._column is not None and _holds_serial_dates(self._column)
        is_named = self._column in (*by_name, counter, None) and not re.match(r"T\b", self.name)
        self.is_guess = table.named and not (is_named or self._serial)  # a T may be a temperature
        self._rows = rows
        self._texts: list[str] = []
        if self._column is not None and self._column.texts:
            firsts = {c: next(iter(c.texts.values())) for c in timed if c.texts}
            days = [c for c, text in firsts.items() if _DAY.fullmatch(text) and key(c.name) != "time"]
            hours = [c for c, text in firsts.items() if _HOUR.fullmatch(text) and c not in days[:1]]
            if days and hours:
                self.columns = [days[0], hours[0]]
            self._texts = [" ".join(c.texts.get(row, "") for c in self.columns) for row in rows.tolist()]
            if hours or _DOTTED.search(self._texts[0].partition(" ")[2]):
                self._texts = [_with_colons(text) for text in self._texts]
            self._day_first = _day_first(self._texts, dates)

    @property
    def has_dates(self) -> bool:
        return bool(self._texts) or self._serial

    def at(self, indexes: Any) -> list[Any]:
        """Numbers, datetimes or times of day, for places in the rows."""
        if self._column is None:
            return [int(index) for index in indexes]
        if self._serial:
            seconds = np.round(self._column.checked().at(self._rows[indexes]) * 86400)
            return [datetime(1899, 12, 30) + timedelta(seconds=count) for count in seconds.tolist()]
        if not self._texts:
            return self._column.checked().at(self._rows[indexes]).tolist()  # type: ignore[no-any-return]
        return [self._parsed(index) for index in indexes]

    def seconds_at(self, indexes: Any) -> Any:
        """The same as numbers. Only their differences have a meaning."""
        moments = self.at(indexes)
        if not self.has_dates:
            return np.array(moments, float)
        dated = [
            datetime.combine(_EPOCH, moment) if isinstance(moment, time) else moment for moment in moments
        ]
        seconds = np.array([_since_epoch(moment) for moment in dated])
        return np.unwrap(seconds, period=86400) if isinstance(moments[0], time) else seconds  # past midnight

    def _parsed(self, index: int) -> datetime | time:
        text = self._texts[index].strip()
        try:
            return time.fromisoformat(text) if re.match(r"\d\d:", text) else datetime.fromisoformat(text)
        except ValueError:
            pass
        with needs("logs"):
            from dateutil import parser
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", parser.UnknownTimezoneWarning)
                day_first = self._day_first and not re.match(r"\d{4}", text)
                found = parser.parse(text, default=datetime(1, 1, 1), dayfirst=day_first)
        except (ValueError, OverflowError):
            raise LogError(
                f"line {self._rows[index]}: {text[:40]!r} in the column {self.name!r} is not a time"
            ) from None
        return found.time() if found.date() == datetime.min.date() else found


def _since_epoch(moment: datetime) -> float:
    epoch = _EPOCH.replace(tzinfo=UTC) if moment.tzinfo else _EPOCH
    return (moment - epoch).total_seconds()


def _with_colons(text: str) -> str:
    """Finnish and Italian settings write 08.30.00."""
    return _DOTTED.sub(lambda found: ":".join(part.zfill(2) for part in found.groups("00")), text)


def _holds_serial_dates(column: Column) -> bool:
    """A spreadsheet counts days. Seconds in that range are told apart by their round steps."""
    values = column.values
    if column.texts or len(values) < 2 or not 25_000 < values.min() <= values.max() < 75_000:
        return False
    steps = np.abs(np.diff(np.unique(values)))
    step = float(np.median(steps)) if steps.size else 0.0
    unround = 1e-5 < step < 0.5 and abs(float(f"{step:.2g}") / step - 1) > 1e-4
    whole = abs(step * 86400 - round(step * 86400)) < 0.1
    return bool(re.search(r"\b(date|datum)", key(column.name))) or (unround and whole)


def _day_first(texts: list[str], dates: str | None) -> bool:
    if dates:
        return dates == "dmy"
    matches = map(_DAY_OR_MONTH.search, {text[:16] for text in texts})
    found = {match.groups() for match in matches if match}
    if any(int(first) > 12 or mark == "." for first, mark, _ in found):
        return True
    if any(int(second) > 12 for _, _, second in found) or all(int(a) == int(b) for a, _, b in found):
        return False
    raise LogError(
        f"in {texts[0][:40]!r} the day or the month may come first; pass --dates dmy or --dates mdy"
    )
