"""An Excel workbook, whose first sheet with numbers is read as if it had been saved as CSV."""

from __future__ import annotations

import csv
import warnings
import zipfile
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from ..._extras import needs
from .table import LogError


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def save_as_csv(path: Path, target: Path, limit: int) -> list[str]:
    """Returns the notes for the user."""
    with needs("logs"):
        import openpyxl
    with zipfile.ZipFile(path) as archive:
        if sum(part.file_size for part in archive.infolist()) > limit:
            raise LogError(f"unpacked, the workbook is larger than the limit of {limit / 2**30:g} GiB")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are about styles
        try:
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            chosen = next((sheet for sheet in sheets if _write(sheet, target) > 2), None)
        except (KeyError, SyntaxError, TypeError, zipfile.BadZipFile) as error:
            raise LogError(f"the workbook is damaged: {error}") from error
    if chosen is None:
        raise LogError("found no sheet with rows of numbers in the workbook")
    return [f"Of the {len(sheets)} sheets, only {chosen.title!r} was read."] if len(sheets) > 1 else []


def _write(sheet: Any, target: Path) -> int:
    """Returns how many rows hold a number."""
    count = 0
    sheet.reset_dimensions()  # some programs state them wrongly
    with target.open("w", encoding="utf-8", newline="") as out:
        writer = csv.writer(out, delimiter="\t")
        width = 0
        for row in sheet.iter_rows(values_only=True):
            width = max(width, len(row))
            count += any(isinstance(cell, int | float) for cell in row)
            writer.writerow([*map(_cell, row), *[""] * (width - len(row))])
    return count


def _cell(value: Any) -> Any:
    if isinstance(value, datetime):  # a serial date is not exact
        value += timedelta(microseconds=5000)
        return value.replace(microsecond=value.microsecond // 10_000 * 10_000)
    return " ".join(value.split()) if isinstance(value, str) else value
