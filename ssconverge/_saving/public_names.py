"""Makes pickles name each class by its public package, so that private files can move."""

from __future__ import annotations

import copyreg
import enum
from functools import partial
from typing import Any

from ..unpickle import revive


def pickle_by_public_name(package: str, *classes: type) -> None:
    """Register how to pickle those of the classes that are defined in private files."""
    for cls in classes:
        if "._" in cls.__module__:
            copyreg.pickle(cls, partial(_reduce, f"{package}:{cls.__name__}"))


def _reduce(name: str, item: Any) -> tuple[Any, ...]:
    if isinstance(item, enum.Enum):
        return revive, (name, item.value)
    if isinstance(item, tuple):
        return revive, (name, *item)
    return revive, (name,), item.__getstate__()
