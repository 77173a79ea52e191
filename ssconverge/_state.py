"""Versioned, JSON-safe state, written once for every stateful class."""

from __future__ import annotations

import copy
import enum
import math
from array import array
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from ._checks import shown

FORMAT_VERSION = 1


class Stateful:
    """Gives a class ``state_dict`` and ``load_state_dict``.

    A subclass lists its constructor's saved arguments in ``_options`` and the attributes that change
    as it runs in ``_fields``. These names are the saved format: changing one needs a new
    ``FORMAT_VERSION`` and a migration.
    """

    _options: ClassVar[tuple[str, ...]] = ()
    _fields: ClassVar[tuple[str, ...]] = ()
    # Constructor arguments that cannot be saved as data, such as functions. Loading keeps the present ones.
    _kept: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _kind(cls) -> str:
        """The class's name in saved state. Adapters share a class name, so theirs has the framework too."""
        package, _, module = cls.__module__.rpartition(".")
        return f"{module}.{cls.__name__}" if package.endswith("integrations") else cls.__name__

    def state_dict(self) -> dict[str, Any]:
        """Return the options and progress as plain data, which strict JSON can hold."""
        return {
            "class": self._kind(),
            "version": FORMAT_VERSION,
            "options": {name: _encode(getattr(self, name)) for name in self._options},
            "state": {name.lstrip("_"): _encode(getattr(self, name)) for name in self._fields},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take over the options and progress in ``state``. If it is refused, nothing changes."""
        self.__dict__.update(self._loaded(state).__dict__)

    def _loaded(self, state: Mapping[str, Any]) -> Self:
        kind = self._kind()
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a dict from {kind}.state_dict(), got {shown(state)}")
        if state.get("class") != kind:
            raise ValueError(f"this is not the state of a {kind}: its class is {state.get('class')!r}")
        if state.get("version") != FORMAT_VERSION:
            raise ValueError(
                f"this {kind} state has format version {state.get('version')!r}, and this ssconverge reads "
                f"version {FORMAT_VERSION}; upgrade ssconverge if a later one saved it"
            )
        try:
            options = {name: state["options"][name] for name in self._options}
            fresh = type(self)(**{name: getattr(self, name) for name in self._kept}, **options)
            for name in self._fields:
                setattr(fresh, name, _decode(state["state"][name.lstrip("_")], fresh._template(name)))
            fresh._check_loaded()
        except KeyError as error:
            raise ValueError(f"cannot load this {kind} state: it lacks {error}") from error
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"cannot load this {kind} state: {error}") from error
        return fresh

    def _template(self, name: str) -> Any:
        """A value with the type, and the size if that is fixed, that a loaded field must have."""
        return getattr(self, name)

    def _check_loaded(self) -> None:
        """Raise ValueError if the loaded fields do not fit together."""

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={getattr(self, name)!r}" for name in (*self._kept, *self._options))
        return f"{type(self).__name__}({options})"


def _encode(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, Stateful):
        return value.state_dict()
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, np.ndarray | array):
        return _encode(value.tolist())
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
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


def _decode(saved: Any, like: Any) -> Any:
    if isinstance(like, float):
        return math.nan if saved is None else float(saved)
    if isinstance(like, Stateful):
        return like._loaded(saved)
    if isinstance(like, enum.Enum):
        return type(like)(saved)
    if isinstance(like, np.random.Generator):
        return _generator(*saved)
    if isinstance(like, np.ndarray):
        # An array that starts empty takes its shape from the stream, and its owner checks that.
        result = np.array(saved, dtype=like.dtype)
        return result.reshape(like.shape) if like.size or not result.size else result
    if isinstance(like, list | array):
        return _sequence(saved, like)
    if type(saved) is not type(like):
        raise TypeError(f"expected {type(like).__name__}, found {shown(saved)}")
    return saved


def _sequence(saved: Any, like: Any) -> Any:
    """A sequence that starts empty grows and holds floats; any other keeps its length and types."""
    if not isinstance(saved, list | tuple):
        raise TypeError(f"expected a list, found {shown(saved)}")
    if not like:
        result = copy.copy(like)
        result.extend(_decode(item, 0.0) for item in saved)
        return result
    if len(saved) != len(like):
        raise ValueError(f"expected {len(like)} items, found {len(saved)}")
    return [_decode(item, model) for item, model in zip(saved, like)]


def _generator(state: str, increment: str, has_uint32: int, uinteger: int) -> np.random.Generator:
    bits = np.random.PCG64(0)
    bits.state = {
        "bit_generator": "PCG64",
        "state": {"state": int(state), "inc": int(increment)},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }
    return np.random.Generator(bits)
