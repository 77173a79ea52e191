"""How large an input may be. A process log is held and judged whole, so it must fit in half the memory."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

from .table import LogError

LIMIT = 2**30  # bytes
MAX_COLUMNS = 2000  # each of which takes a search of its own
BYTE_COST = 15  # bytes of memory for each byte of a wide process log,
LINE_COST = 500  # and for each line of a narrow one


def largest(process: bool) -> int:
    """The most bytes that an input may have."""
    return min(LIMIT, _memory() // (2 * BYTE_COST)) if process else LIMIT


def check_size(path: Path, process: bool) -> None:
    limit = largest(process)
    if path.stat().st_size > limit:
        raise LogError(
            f"the input is larger than the limit of {limit / 2**30:.2g} GiB; thin or split it first"
        )


def check_columns(n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise LogError(
            f"the input has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}; save those that matter"
        )


def check_lines(path: Path) -> None:
    limit = _memory() // (2 * LINE_COST)
    with path.open("rb") as file:
        blocks = iter(partial(file.read, 2**20), b"")
        n_lines = sum(max(block.count(b"\n"), block.count(b"\r")) for block in blocks)
    if n_lines > limit:
        raise LogError(
            f"the input has {n_lines:,} lines, and {limit:,} fit in memory; thin or split it first"
        )


def _memory() -> int:
    """The machine's, in bytes. Windows does not tell, and is taken to have 8 GiB."""
    if not hasattr(os, "sysconf"):
        return 2**33
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
