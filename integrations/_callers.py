"""Finds what a framework knows and does not pass to its callbacks."""

from __future__ import annotations

import inspect
from typing import Any


def caller_locals(kind: type) -> dict[str, Any]:
    """The local variables of the nearest calling method of a `kind`, or nothing if there is none."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_varnames[:1] == ("self",) and isinstance(frame.f_locals.get("self"), kind):
            return dict(frame.f_locals)
        frame = frame.f_back
    return {}
