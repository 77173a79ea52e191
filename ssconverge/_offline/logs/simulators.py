"""The output of molecular simulators: GROMACS' xvg files, and the thermo rows of a LAMMPS log."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from .numbers import is_number
from .table import LogError, repaired

Records = Iterator[tuple[int, dict[str, str]]]
_LABEL = re.compile(r'@\s*(?:s(\d+) legend|legend string (\d+)|([xy])axis\s+label)\s+"(.*)"')


def is_xvg(lines: list[str]) -> bool:
    return any(re.match(r"@\s*(TYPE|title|[xy]axis|s\d+ legend)\b", line) for line in lines)


def xvg_records(lines: Iterable[str]) -> Records:
    labels: dict[str, str] = {}
    ended = False
    for place, line in enumerate(lines, 1):
        cells = line.split()
        if found := _LABEL.match(line):
            labels[found[1] or found[2] or found[3]] = repaired(found[4])
        elif line.startswith("&"):
            ended = True
        elif cells and cells[0][0] not in "#@":
            if ended:
                raise LogError(f"line {place} begins a second data set; save each set by itself")
            if len(cells) == 2 and "0" not in labels and "y" in labels:
                labels["0"] = labels["y"]
            record = {labels.get("x", "time"): cells[0]}
            for i, cell in enumerate(cells[1:]):
                name = labels.get(str(i), f"column {i + 2}")
                record[f"{name} ({i + 2})" if name in record else name] = cell
            yield place, record


def is_lammps(lines: list[str]) -> bool:
    return any(line.startswith(("LAMMPS (", "Per MPI rank memory", "Loop time of")) for line in lines)


def lammps_records(lines: Iterable[str]) -> Records:
    """Each run has a header, and opens with the last step of the run before it."""
    names: list[str] = []
    last = None
    for place, line in enumerate(lines, 1):
        cells = line.split()
        if "Step" in cells and all(re.fullmatch(r"[A-Za-z][\w/\[\]]*", cell) for cell in cells):
            names = cells
        elif line.startswith("Loop time"):
            names = []
        elif names and len(cells) == len(names) and all(map(is_number, cells)):
            record = dict(zip(names, cells))
            if record["Step"] != last:
                yield place, record
            last = record["Step"]
    if last is None:
        raise LogError("this LAMMPS log has no thermo rows under a header with Step")
