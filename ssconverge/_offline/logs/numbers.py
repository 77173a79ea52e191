"""Numbers as people write them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable

from .table import repaired

_SPACES = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_ONES = str.maketrans("23456789", "1" * 8)  # leaves a cell's shape, of which a column has few
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


def other_mark(decimal: str) -> str:
    return "." if decimal == "," else ","


def number(cell: str, decimal: str) -> float | None:
    """The cell's value under a decimal mark, or None."""
    cell = _SPACES.sub("", repaired(cell)).replace("\u2212", "-").replace("\u221e", "inf")
    other = other_mark(decimal)
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(other, "")
    if other in cell or "_" in cell:
        return None
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the cells need, or None if they can all be read either way."""
    need_point = need_comma = 0
    for shape, count in Counter(cell.translate(_ONES) for cell in cells).items():
        need_point += count * (number(shape, ",") is None)
        need_comma += count * (number(shape, ".") is None)
    if need_point == need_comma:
        return None
    return "." if need_point > need_comma else ","
