"""The table that ``detect`` prints, cut to the terminal's width."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._showing.text import printable

DEFAULT_WIDTH = 120  # characters, where the output is no terminal
MOVED_WIDTH = 24  # characters that are kept for the names of the signals that moved


def stretch_table(result: dict[str, Any]) -> Iterator[str]:
    """If the signals do not all fit, those that moved come first."""
    stretches = result["stretches"]
    width = shutil.get_terminal_size((DEFAULT_WIDTH, 0)).columns
    columns = [
        _aligned(["state", *(stretch["state"] for stretch in stretches)], str.ljust),
        _aligned([f"{result['time']} from", *(_moment(stretch["start"]) for stretch in stretches)]),
        _aligned(["to", *(_moment(stretch["end"]) for stretch in stretches)]),
        _aligned(["samples", *(str(stretch["n_samples"]) for stretch in stretches)]),
    ]
    means = {
        name: _aligned([f"mean {name}", *(_mean(stretch, name) for stretch in stretches)])
        for name in result["columns"]
    }
    moved = {name for stretch in stretches for name in stretch["moved"]}
    shown = list(means)
    if _width([*columns, *means.values()]) + len("moved") > width:
        first, *others = [name for name in means if name in moved] or means
        shown = [first]
        for name in others:
            if _width([*columns, *(means[each] for each in [*shown, name])]) + MOVED_WIDTH <= width:
                shown.append(name)
    columns += [means[name] for name in shown]
    room = max(width - _width(columns), MOVED_WIDTH)
    columns.append(["moved", *(_names(stretch["moved"], room) for stretch in stretches)])
    for cells in zip(*columns):
        yield "  ".join(cells).rstrip()
    if len(shown) < len(means):
        yield (
            f"Signals: {len(means)} in all, {len(moved)} moved, {len(shown)} shown. "
            "Choose with --column, or see all with --json."
        )


def _aligned(cells: list[str], justify: Callable[[str, int], str] = str.rjust) -> list[str]:
    cells = list(map(printable, cells))
    width = max(map(len, cells))
    return [justify(cell, width) for cell in cells]


def _width(columns: list[list[str]]) -> int:
    return sum(len(column[0]) + 2 for column in columns)


def _names(names: list[str], room: int) -> str:
    if len(", ".join(names)) <= room or len(names) == 1:
        return ", ".join(names)
    text = f"{len(names)} signals"
    for count in range(1, len(names)):
        longer = f"{', '.join(names[:count])} and {len(names) - count} more"
        if len(longer) > room:
            break
        text = longer
    return text


def _mean(stretch: dict[str, Any], name: str) -> str:
    mean, error = stretch["mean"][name], stretch["stderr"][name]
    if stretch["state"] != "steady" or not 0 < error < np.inf:
        return f"{mean:.6g}"
    digits = int(np.clip(np.log10(abs(mean) / error + 1) + 2, 6, 15))  # down to those of the error
    return f"{mean:.{digits}g} +- {error:.2g}"


def _moment(moment: str | float) -> str:
    if isinstance(moment, str):
        return moment
    return f"{moment:.13g}" if abs(moment) > 1e5 else f"{moment:g}"
