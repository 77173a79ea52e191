"""Finds on the call stack what a framework knows and offers its callbacks in no other way.

Each caller must do without, safely, when nothing is found.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any


def frames_in(package: str) -> Iterator[FrameType]:
    """The calls in progress that belong to a package, nearest first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(f"{package}."):
            yield frame
        frame = frame.f_back


def caller_locals(package: str, function: str) -> dict[str, Any]:
    """The local variables of the nearest call of a package's function, or nothing if there is none."""
    return next((dict(f.f_locals) for f in frames_in(package) if f.f_code.co_name == function), {})


def calling_object(package: str, kind: type) -> Any:
    """The nearest object of a package's class that has a method in progress, or None."""
    owners = (f.f_locals.get("self") for f in frames_in(package) if f.f_code.co_varnames[:1] == ("self",))
    return next((owner for owner in owners if isinstance(owner, kind)), None)
