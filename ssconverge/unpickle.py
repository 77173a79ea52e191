"""Pickles call `revive` here, so this module must never move. Programs have no use for it."""

from __future__ import annotations

import pkgutil
from typing import Any

__all__: list[str] = []


def revive(name: str, *values: object) -> Any:
    """Return an object of the class at "package:Class", before the pickle gives it its state.

    An enum or a named tuple has no state, and is made from its `values`.
    """
    cls = pkgutil.resolve_name(name)
    if values:
        return cls(*values)
    return cls.__new__(cls)
