"""What `replay` and `detect` share."""

from __future__ import annotations

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ... import detectors
from ..._extras import needs
from ..._showing.text import printable
from .. import logs
from ..logs import LogError

DETECTORS = (
    "Plateau",
    "BayesianSlope",
    "BayesianPartition",
    "FourPoint",
    "RFilter",
    "RArray",
    "XBarR",
    "MACD",
)


def make_detector(name: str, caution: float | None = None) -> detectors.Detector:
    found = {known.lower(): known for known in DETECTORS}.get(name.lower().replace("-", "").replace("_", ""))
    if found is None:
        raise LogError(f"there is no detector {name!r}; choose from {', '.join(DETECTORS)}")
    if caution is not None and found != "Plateau":
        raise LogError(f"--caution is an option of Plateau, not of {found}")
    detector: detectors.Detector = getattr(detectors, found)(
        **{} if caution is None else {"caution": caution}
    )
    return detector


def read(args: argparse.Namespace, name: str, process: bool = False) -> Any:
    if args.plot and Path(args.plot).exists() and name != "-" and Path(args.plot).samefile(name):
        raise LogError("--plot names the input, which it would overwrite")
    return logs.read(name, {"point": ".", "comma": ",", None: None}[args.decimal], process)


def save_plot(path: str, draw: Callable[[Any], Any], height: float = 4.5) -> None:
    with needs("plot"):
        from matplotlib.figure import Figure
    figure = Figure((8, height), layout="tight")
    draw(figure.subplots())
    figure.savefig(path, dpi=120, format=None if Path(path).suffix else "png")


def show(args: argparse.Namespace, result: dict[str, Any], lines: Iterable[str]) -> None:
    for note in result["notes"]:
        print(f"ssconverge: note: {printable(note)}", file=sys.stderr)
    if args.json:
        print(json.dumps(_strict(result)))
        return
    encoding = sys.stdout.encoding or "utf-8"
    for line in lines:
        print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
