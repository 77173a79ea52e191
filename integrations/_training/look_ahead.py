"""Reads the future of a user's schedule function, without the function's noticing.

The function itself is never called. A copy is, which can only read the function's data, and compute.
If the copy needs anything else, keeps state, or might tell its data from the originals, the schedule cannot
be read.
"""

from __future__ import annotations

import builtins
import dis
import enum
import functools
import inspect
import math
import numbers
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from ssconverge._stopping.schedules import differs

BUILTIN_NAMES = """abs all any bool dict divmod enumerate float int len list max min pow range reversed
round sorted str sum tuple zip"""
BUILTINS = {name: getattr(builtins, name) for name in BUILTIN_NAMES.split()}
MODULES = {"math", "bisect", "numpy", "keras", "keras.ops", "tensorflow", "jax.numpy", "torch"}
OPERATIONS = """abs array bisect bisect_left bisect_right cast clip float32 interp math maximum minimum ops
power rsqrt searchsorted sum tensor where"""
MODULE_ATTRIBUTES = {*(name for name in dir(math) if not name.startswith("_")), *OPERATIONS.split()}
MAX_DEPTH = 8  # of objects within objects
MISSING = object()
N_NEXT_STEPS = 100  # are all read, and the later ones are sampled
N_SAMPLED_STEPS = 40
MAX_STEPS_AHEAD = 10**9


class Unreadable(Exception):
    """The future of a schedule cannot be told."""


def harmless_copy(function: Any) -> Callable[..., float]:
    """It raises `Unreadable`, or `LookupError` past the end of a table."""
    if not isinstance(function, types.FunctionType | types.MethodType | functools.partial):
        function = types.MethodType(type(function).__call__, function)
    copier = _Copier()
    copied = copier.copy(function, frozenset(), 0)

    def rate_at(*arguments: object) -> float:
        try:
            rate = float(copied(*arguments))
        except LookupError:
            raise
        except Exception as error:  # the user's code may raise anything, but not through us
            raise Unreadable from error
        if copier.has_a_variable_changed():
            raise Unreadable
        return rate

    return rate_at


def is_set_from_outside(function: Any, n_arguments: int = 1) -> bool:
    """Return whether a schedule ignores its arguments, and reads a variable that its caller may change."""
    try:
        harmless_copy(function)(*[_Barred()] * n_arguments)
    except (Unreadable, LookupError):
        return False
    code = getattr(function, "__code__", None)
    return code is None or bool(code.co_names or code.co_freevars)


def changes_ahead(rate_at: Callable[[int], float], now: int, end: float) -> bool:
    """Whether a rate may change before the step `end`, going by a sample of the steps to come."""
    n_left = int(min(end - 1 - now, MAX_STEPS_AHEAD))
    if n_left < 1:
        return False
    sampled = np.geomspace(1, n_left, N_SAMPLED_STEPS).round().astype(int)
    steps = now + np.union1d(np.arange(1, min(n_left, N_NEXT_STEPS) + 1), sampled)
    try:
        present = rate_at(now)
        for step in steps.tolist():
            if differs(rate_at(step), present):
                return True
    except LookupError:
        return _table_changes(rate_at, now, now + n_left)
    except Unreadable:
        return True
    return False


def _table_changes(rate_at: Callable[[int], float], now: int, last: int) -> bool:
    """A sample may have jumped over the last entries of a table, so it is read to its end."""
    try:
        return any(differs(rate_at(step), rate_at(now)) for step in range(now + 1, last + 1))
    except LookupError:
        return False
    except Unreadable:
        return True


class _Barred:
    """It stands for what may not be reached. Any use of it fails, but for reading the attributes given."""

    def __init__(self, **attributes: Any) -> None:
        vars(self).update(attributes)

    def _fail(self, *_: object) -> NoReturn:
        raise Unreadable

    __bool__ = __eq__ = __setattr__ = __repr__ = _fail


class _ReadOnlyDict(Mapping[Any, Any]):
    """Its values are copied only when they are read, since a configuration may hold much else."""

    def __init__(self, original: Mapping[Any, Any], copy: Callable[[Any], Any]) -> None:
        self._original = original
        self._copy = copy

    def __getitem__(self, key: Any) -> Any:
        return self._copy(self._original[key])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._original)

    def __len__(self) -> int:
        return len(self._original)


def _is_instance(value: Any, kinds: Any) -> bool:
    """Return what `isinstance` says of the original of a copy."""
    if isinstance(value, _Barred):
        raise Unreadable
    return isinstance({} if isinstance(value, _ReadOnlyDict) else value, kinds)


class _Copier:
    """Makes copies that cannot be written to, and watches the variables and the lists, which can."""

    def __init__(self) -> None:
        self._cells: list[tuple[types.CellType, object]] = []
        self._lists: list[tuple[list[Any], list[int]]] = []  # Each list comes with the ids of its items.
        self._globals: list[tuple[dict[str, Any], dict[str, Any]]] = []

    def has_a_variable_changed(self) -> bool:
        if any(cell.cell_contents is not first for cell, first in self._cells):
            return True
        if any(list(map(id, items)) != first for items, first in self._lists):
            return True
        return any(now.get(name) is not first.get(name) for now, first in self._globals for name in now)

    def copy(self, value: Any, names: frozenset[str], depth: int) -> Any:
        """Of an object, only those attributes are copied whose `names` the code holds."""
        if value is None or isinstance(value, numbers.Number | str | range | np.ufunc | enum.Enum):
            return value
        if depth > MAX_DEPTH:
            return _Barred()
        copy_part = functools.partial(self.copy, names=names, depth=depth + 1)
        if isinstance(value, np.ndarray) and value.dtype != object:
            return np.broadcast_to(value, value.shape)  # a view that is read-only
        if type(value) is list:
            items = list(map(copy_part, value))
            self._lists.append((items, list(map(id, items))))
            return items
        if type(value) is tuple:
            return tuple(map(copy_part, value))
        if type(value) in (set, frozenset):
            return frozenset(value) if all(copy_part(item) is item for item in value) else _Barred()
        if type(value) in (dict, OrderedDict):
            return _ReadOnlyDict(value, copy_part)
        if isinstance(value, types.ModuleType):
            return _arithmetic_of(value, names)
        if isinstance(value, types.BuiltinFunctionType):
            return value if value.__module__ in ("math", "_bisect") else _Barred()
        if isinstance(value, types.MethodType):
            value = functools.partial(value.__func__, value.__self__)
        if isinstance(value, functools.partial):
            names |= _names_in(getattr(value.func, "__code__", None))
            function, *arguments = (self.copy(part, names, depth + 1) for part in (value.func, *value.args))
            if not callable(function):
                return _Barred()
            return functools.partial(function, *arguments, **self.copy(value.keywords, names, depth))
        if isinstance(value, types.FunctionType):
            return self._copy_function(value, names, depth)
        return _Barred(**{name: copy_part(part) for name, part in _stored_attributes(value, names).items()})

    def _copy_function(self, function: types.FunctionType, names: frozenset[str], depth: int) -> Any:
        # A bare `except` would swallow the sign that the copy cannot be read.
        if any(step.opname == "PUSH_EXC_INFO" for step in dis.get_instructions(function)):
            return _Barred()
        own_names = _names_in(function.__code__)
        copy_part = functools.partial(self.copy, names=names | own_names, depth=depth + 1)
        try:
            cells = tuple(
                types.CellType(copy_part(cell.cell_contents)) for cell in function.__closure__ or ()
            )
        except ValueError:  # a variable that has no value yet
            return _Barred()
        variables = {
            name: copy_part(function.__globals__[name]) for name in own_names & function.__globals__.keys()
        }
        variables["__builtins__"] = BUILTINS | {"isinstance": _is_instance, "print": lambda *_, **__: None}
        self._cells += [(cell, cell.cell_contents) for cell in cells]
        self._globals.append((variables, dict(variables)))
        copied = types.FunctionType(
            function.__code__, variables, None, copy_part(function.__defaults__), cells
        )
        copied.__kwdefaults__ = dict(copy_part(function.__kwdefaults__ or {}))
        return copied


def _stored_attributes(holder: Any, names: frozenset[str]) -> dict[str, Any]:
    """Those that can be read without running any code of the holder's. So a property is left out."""
    found = {}
    for name in names:
        stored = inspect.getattr_static(holder, name, MISSING)
        if isinstance(stored, types.FunctionType) and name not in getattr(holder, "__dict__", ()):
            found[name] = types.MethodType(stored, holder)
        elif isinstance(stored, types.FunctionType) or not (
            stored is MISSING or hasattr(type(stored), "__get__")
        ):
            found[name] = stored
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _arithmetic_of(module: types.ModuleType, names: frozenset[str]) -> _Barred:
    """Its functions that only compute, and those of an inner module such as ``keras.ops``."""

    def parts_of(owner: types.ModuleType) -> dict[str, Any]:
        return {name: getattr(owner, name) for name in names & MODULE_ATTRIBUTES if hasattr(owner, name)}

    parts = parts_of(module) if module.__name__ in MODULES else {}
    for name, part in parts.items():
        if isinstance(part, types.ModuleType):
            parts[name] = _Barred(**{key: item for key, item in parts_of(part).items() if callable(item)})
    return _Barred(**parts)


def _names_in(code: types.CodeType | None) -> frozenset[str]:
    """The global names and the attributes that the code mentions, in its inner functions too."""
    if code is None:
        return frozenset()
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(*inner)
