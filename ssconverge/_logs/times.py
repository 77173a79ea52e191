"""A process log's time column: numbers, or dates in any spelling."""

from __future__ import annotations

import re
import warnings
from datetime import datetime, time
from typing import Any

from .._extras import needs
from .series import step_column
from .table import Column, LogError, Table, is_time, key

_DAY_OR_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([./-])(\d{1,2})\2\d{2,4}")


class Clock:
    """The time of each row. Dates are read only where they are needed, since reading them is slow."""

    def __init__(self, table: Table, rows: Any, dates: str | None) -> None:
        timed = [c for c in table.columns if is_time(c.name) or (c.name == "column 1" and c.texts)]
        timed = [c for c in timed if c.texts or c.rows.size]
        self._column: Column | None = timed[0] if timed else step_column(table)
        self.name = self._column.name if self._column else "sample"
        self._rows = rows
        self._texts: list[str] = []
        if self._column is not None and self._column.texts:
            parts = [c for c in timed if c.texts and key(c.name) in ("date", "time")]
            parts = sorted(parts, key=lambda c: key(c.name)) if len(parts) == 2 else [self._column]
            self._texts = [" ".join(c.texts.get(row, "") for c in parts) for row in rows.tolist()]
            self._day_first = _day_first(self._texts, dates)

    @property
    def has_dates(self) -> bool:
        return bool(self._texts)

    def at(self, indexes: Any) -> list[Any]:
        """Numbers, datetimes or times of day, for places in the rows."""
        if self._column is None:
            return [int(index) for index in indexes]
        if not self._texts:
            return self._column.checked().at(self._rows[indexes]).tolist()  # type: ignore[no-any-return]
        return [self._parsed(index) for index in indexes]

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


def _day_first(texts: list[str], dates: str | None) -> bool:
    if dates:
        return dates == "dmy"
    found = {
        match.groups() for text in {text[:16] for text in texts} if (match := _DAY_OR_MONTH.search(text))
    }
    if any(int(first) > 12 or mark == "." for first, mark, _ in found):
        return True
    if any(int(second) > 12 for _, _, second in found) or all(int(a) == int(b) for a, _, b in found):
        return False
    raise LogError(
        f"in {texts[0][:40]!r} the day or the month may come first; pass --dates dmy or --dates mdy"
    )
