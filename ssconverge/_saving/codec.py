"""Turns progress into plain data that strict JSON can hold, and back. docs/saved-state.md has the format."""

from __future__ import annotations

import copy
import enum
import math
from array import array
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from .._checks import shown

T = TypeVar("T")


class Part:
    """An object whose progress is saved, inside its owner's state.

    ``_fields`` is the saved format. It maps each name there to the attribute that holds it, or to a dotted
    path. The attributes may be renamed freely, but a change of a name needs a new version and a migration.
    """

    _fields: ClassVar[Mapping[str, str]] = {}

    def _saved_fields(self, for_pickle: bool) -> dict[str, Any]:
        return {name: encode(attrgetter(path)(self), for_pickle) for name, path in self._fields.items()}

    def _take_fields(self, saved: Mapping[str, Any]) -> None:
        for name, path in self._fields.items():
            parent, _, attribute = path.rpartition(".")
            holder = attrgetter(parent)(self) if parent else self
            value = _decode(saved[name], getattr(holder, attribute), self._item(name))
            object.__setattr__(holder, attribute, value)
        self._after_load()

    def _item(self, name: str) -> object:
        """A value like those in the field `name`, if that is a list or dict that starts empty and grows."""
        return 0.0

    def _after_load(self) -> None:
        """Derive what is not saved, and raise ValueError if the fields do not fit together."""

    def _as_field(self, for_pickle: bool) -> Any:
        return self._saved_fields(for_pickle)

    def _from_field(self, saved: Any) -> Self:
        loaded = shallow_copy(self)
        loaded._take_fields(saved)
        return loaded


def shallow_copy(item: T) -> T:
    """`copy.copy` makes a deep one of an object that pickles through its saved state."""
    result = object.__new__(type(item))
    vars(result).update(vars(item))
    set_slots(result, slots_of(item))
    return result


def slots_of(item: object) -> dict[str, Any]:
    """Return the attributes that a user's subclass keeps in ``__slots__``."""
    state = object.__getstate__(item)
    return state[1] if isinstance(state, tuple) else {}


def set_slots(item: object, slots: Mapping[str, Any]) -> None:
    for name, value in slots.items():
        object.__setattr__(item, name, value)


def encode(value: object, for_pickle: bool = False) -> Any:
    if isinstance(value, float):
        if math.isnan(value):
            return None
        return value if math.isfinite(value) else str(value)
    if isinstance(value, Part):
        return value._as_field(for_pickle)
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, np.ndarray | array):
        return value.tolist() if np.isfinite(value).all() else encode(value.tolist())
    if isinstance(value, list | tuple):
        return [encode(item, for_pickle) for item in value]
    if isinstance(value, dict):
        return {key: encode(item, for_pickle) for key, item in value.items()}
    if isinstance(value, np.random.Generator):
        state = value.bit_generator.state
        # As text, since JSON readers in other languages round 128-bit integers.
        return [
            str(state["state"]["state"]),
            str(state["state"]["inc"]),
            state["has_uint32"],
            state["uinteger"],
        ]
    return value


def _decode(saved: Any, like: Any, item: Any = 0.0) -> Any:
    """Read `saved` as a value of the same type as `like`."""
    if like is None:
        return None
    if isinstance(like, float):
        return math.nan if saved is None else float(saved)
    if isinstance(like, Part):
        return like._from_field(saved)
    if isinstance(like, enum.Enum):
        return type(like)(saved)
    if isinstance(like, np.random.Generator):
        return _generator(*saved)
    if isinstance(like, np.ndarray):
        # An array that starts empty takes its shape from the stream, and its owner checks that.
        result = np.array(saved, dtype=like.dtype)
        return result.reshape(like.shape) if like.size or not result.size else result
    if isinstance(like, list | array):
        return _sequence(saved, like, item)
    if type(saved) is not type(like):
        raise TypeError(f"expected {type(like).__name__}, found {shown(saved)}")
    if isinstance(like, dict):
        return {key: _decode(value, item) for key, value in saved.items()}
    return saved


def _sequence(saved: Any, like: Any, item: Any) -> Any:
    """A sequence that starts empty grows; any other keeps its length and types."""
    if not isinstance(saved, list | tuple):
        raise TypeError(f"expected a list, found {shown(saved)}")
    if not like:
        result = copy.copy(like)
        result.extend(_decode(value, item) for value in saved)
        return result
    if len(saved) != len(like):
        raise ValueError(f"expected {len(like)} items, found {len(saved)}")
    return [_decode(value, model) for value, model in zip(saved, like)]


def _generator(state: str, increment: str, has_uint32: int, uinteger: int) -> np.random.Generator:
    bits = np.random.PCG64(0)
    bits.state = {
        "bit_generator": "PCG64",
        "state": {"state": int(state), "inc": int(increment)},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }
    return np.random.Generator(bits)
