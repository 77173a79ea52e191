"""Works out, from its first lines, how a delimited file is laid out."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from .numbers import decimal_mark, is_number
from .table import NOT_LOGGED, STATUS, LogError, repaired

SPACES, NOTHING = " ", "\0"  # as delimiters
_LONE_COMMA = re.compile(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?|[-+a-zA-Z]+")
_LONE_SPACE = re.compile(r"[-+]?\d{1,3}( \d{3})*(\.\d*)?")
_UNIT = re.compile(r"[(\[].*[)\]]|deg\w*|(?!.*[a-zA-Z]{4}).{0,8}")


@dataclass
class Layout:
    delimiter: str
    names: list[str]  # empty if there is no header
    start: int  # how many lines come before the first row of data
    decimals: list[str]  # for each column: its decimal mark, or "?" where that is ambiguous


def split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def is_blank(row: list[str]) -> bool:
    """Empty, or a comment. A spreadsheet's error codes start like one."""
    return not any(map(repaired, row)) or bool(re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", row[0]))


def _filled(row: Sequence[str], places: Iterable[int]) -> list[str]:
    return [row[i] for i in places if i < len(row) and repaired(row[i]).lower() not in NOT_LOGGED]


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    lines = [re.sub(r'^\((".*")\)\s*$', r"\1", line) for line in lines]  # as Fluent writes its names
    delimiter = _delimiter(lines, decimal)
    rows = [next(split([line], delimiter), []) for line in lines]
    body = [row for row in rows if not is_blank(row)]
    body = body[min(len(body) // 2, 20) :]  # surely past any title
    columns = [_filled(cells, range(len(cells))) for cells in zip_longest(*body, fillvalue="")]
    numeric = [i for i, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    if not numeric:
        raise LogError("found no column of numbers in the input")
    width = Counter(map(len, body)).most_common(1)[0][0]

    def is_data(row: list[str]) -> bool:
        if is_blank(row) or row == ["", *map(str, range(len(row) - 1))]:  # pandas numbers unnamed columns
            return False
        filled = _filled(row, numeric)
        return 0 < len(filled) <= 2 * sum(map(is_number, filled)) and (len(row) >= width or len(filled) > 1)

    start = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise LogError("the rows of the input have no common layout")
    while (
        start and len(rows[start - 1]) == width and _lacks_its_numbers(rows[start - 1], rows[start], numeric)
    ):
        start -= 1
    if start and _has_row_names(lines[start - 1], rows[start - 1], rows[start:]):
        rows[start - 1].insert(0, "")
    names = _header(rows[:start], numeric, delimiter)
    data = list(zip_longest(*rows[start:], fillvalue=""))
    return Layout(delimiter, names, start, _decimals(data, max(len(names), width), delimiter, decimal))


def _lacks_its_numbers(row: list[str], below: list[str], numeric: list[int]) -> bool:
    """Whether a row that could pass for a header is data: it has a status word, or a date as the next has."""
    shapes = [[re.sub(r"\d+", "0", cell) for cell in cells] for cells in (row, below)]
    texts = (pair for i, pair in enumerate(zip(*shapes)) if i not in numeric)
    dated = any(ours == theirs and ours.count("0") > 1 for ours, theirs in texts)
    return dated or any(STATUS.fullmatch(repaired(row[i])) for i in numeric if i < len(row))


def _has_row_names(header_line: str, header: list[str], rows: list[list[str]]) -> bool:
    """R begins each row with its name or number, and gives that column no cell in the header."""
    rows = [row for row in rows[:-1] if row]  # the last may be cut off
    if not rows or any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    firsts = [row[0] for row in rows]
    is_numbered = len(header) > 1 and firsts == [str(place + 1) for place in range(len(rows))]
    return is_numbered or (header_line.startswith('"') and len(set(firsts)) == len(firsts))


def _header(above: list[list[str]], numeric: list[int], delimiter: str) -> list[str]:
    """The last line above the data that names its columns, and is neither a title nor their units."""
    rows = [[repaired(cell) for cell in row] for row in above]
    rows = [row[1:] if row[:1] == ["#"] and delimiter == SPACES else row for row in rows]
    # Only the first column may lack a name, as pandas' index does.
    needed = [place for place in numeric if place] or numeric
    rows = [
        row
        for row in rows
        if len(row) > max(numeric) and 2 * sum(bool(row[i]) for i in needed) >= len(needed)
    ]
    if len(rows) > 1 and len(rows[-1]) == len(rows[-2]) > 1 and all(map(_UNIT.fullmatch, rows[-1])):
        rows.pop()
    return [name.removeprefix("# ") for name in rows[-1]] if rows else []


def _delimiter(lines: list[str], decimal: str | None) -> str:
    filled = [line.strip(" \n") for line in lines if line.strip() and not line.lstrip().startswith("#")]
    body = filled[min(len(filled) // 2, 20) :][:200]

    def cells(delimiter: str) -> list[list[str]]:
        return [next(split([line], delimiter)) for line in body]

    for delimiter in "\t;|":
        usual = (
            2 * sum(len(row) > 1 and not row[0].endswith(",") for row in cells(delimiter)) >= len(body) > 0
        )
        if usual and any(delimiter in line.strip(f"{delimiter} ") for line in filled):
            return delimiter
    filled, body = [line.strip() for line in filled], [line.strip() for line in body]
    if any("," in line for line in body) and all(map(_LONE_COMMA.fullmatch, body)):
        return _comma_or_nothing(filled, body, decimal)

    if all(map(_LONE_SPACE.fullmatch, body)) and any(" " in line for line in body):
        return _spaces_or_nothing(filled, body)

    def share_of_numbers(delimiter: str) -> float:
        found = [cell for row in cells(delimiter) for cell in row if cell]
        return sum(map(is_number, found)) / max(len(found), 1)

    # The spaces of "15 Mar 2024" or "23.01 bar" split off numbers too, but leave commas inside the cells.
    joined = [any("," in cell and not is_number(cell) for cell in row) for row in cells(SPACES)]
    if all(joined) and share_of_numbers(","):
        return ","
    return max((",", SPACES), key=share_of_numbers)


def _comma_or_nothing(filled: list[str], body: list[str], decimal: str | None) -> str:
    """Lines such as "3,14" are one column or two."""
    if decimal:
        return NOTHING if decimal == "," else ","
    header = [line for line in filled[:20] if line[0] not in "+-0123456789" and not is_number(line)]
    if header:
        return "," if "," in header[-1] else NOTHING
    firsts = [int(line.split(",")[0]) for line in body if line[-1].isdigit()]
    if all(a < b for a, b in pairwise(firsts)) and all("," in line for line in body):
        return ","
    if any(re.search(r",0\d", line) or "," not in line for line in body):  # no integer starts with 0
        return NOTHING
    raise LogError(f"{body[0]!r} may be one number or two; pass --decimal comma or --decimal point")


def _spaces_or_nothing(filled: list[str], body: list[str]) -> str:
    """Lines such as "1 333.2" are one column or two."""
    widths = {len(line.split()) for line in body}
    if len(widths) > 1 or any(re.search(r" 0\d", line) for line in body):  # no number starts with 0
        return NOTHING
    firsts = [int(line.split()[0]) for line in body]
    if len(firsts) > 2 and all(a < b for a, b in pairwise(firsts)):
        return SPACES
    header = [line for line in filled[:20] if not is_number(line)]
    if header and len(next(split(header[-1:], SPACES))) not in widths:
        return NOTHING
    raise LogError(
        f"{body[0]!r} may be one number or several; remove the spaces, or put commas between columns"
    )


def _decimals(data: list[tuple[str, ...]], width: int, delimiter: str, decimal: str | None) -> list[str]:
    if decimal:
        return [decimal] * width
    own = [decimal_mark(cells) for cells in data[:width]] + [None] * (width - len(data))
    shared = {mark for mark in own if mark}
    commas = any(
        is_number(cell) and "," in cell for mark, cells in zip(own, data) if not mark for cell in cells
    )
    if len(shared) == 1:  # but semicolons speak against a comma between thousands
        usual = "?" if commas and delimiter == ";" and "." in shared else shared.pop()
    elif commas:
        usual = "," if delimiter in (";", NOTHING) else "?"
    else:
        usual = "."
    return [mark or usual for mark in own]
