"""Several stoppers may watch one fit. Any of them ends it, and only one restores its best model."""

from __future__ import annotations

import threading
import weakref
from typing import Any

_lock = threading.Lock()
_members: list[weakref.ref[Any]] = []  # the stoppers that are in a fit, in the order in which they joined


def join(stopper: Any, fit: Any) -> None:
    """`fit` is any object that the callbacks of one fit share, and those of no other."""
    with _lock:
        if stopper._fit_shared is fit:
            return
        stopper._fit_shared = fit
        _members[:] = [
            *(member for member in _members if member() not in (None, stopper)),
            weakref.ref(stopper),
        ]


def peers(stopper: Any) -> list[Any]:
    """The stoppers of the same fit, itself among them."""
    with _lock:
        alive = [member() for member in _members]
    fit = stopper._fit_shared
    return [other for other in alive if other and fit is not None and other._fit_shared is fit] or [stopper]
