"""Finds what a framework knows and does not pass to its callbacks."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import FrameType
from typing import Any


def caller(wanted: Callable[[FrameType], bool]) -> FrameType | None:
    """The nearest frame up the stack that is wanted."""
    frame = inspect.currentframe()
    while frame is not None and not wanted(frame):
        frame = frame.f_back
    return frame


def caller_locals(kind: type) -> dict[str, Any]:
    """The local variables of the nearest calling method of a `kind`, or nothing if there is none."""
    frame = caller(
        lambda f: f.f_code.co_varnames[:1] == ("self",) and isinstance(f.f_locals.get("self"), kind)
    )
    return {} if frame is None else dict(frame.f_locals)
