"""May a user's schedule be called for steps to come? Only if it cannot notice, which its code must show."""

from __future__ import annotations

import builtins
import dis
import functools
import inspect
import math
import numbers
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ssconverge._schedules import differs

_FUNCTIONS = "abs all any bool divmod enumerate float int len max min pow range reversed round sorted sum zip"
_BUILTINS = [getattr(builtins, name) for name in _FUNCTIONS.split()]
_MODULES = {"math", "bisect", "numpy", "keras", "keras.ops", "tensorflow", "jax.numpy", "torch"}
_HARMLESS = """abs bisect bisect_left bisect_right cast clip float32 get interp items keys math maximum
minimum ops power rsqrt searchsorted sum values where"""
_ATTRIBUTES = {*(name for name in dir(math) if not name.startswith("_")), *_HARMLESS.split()}
_WRITES = ("STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "IMPORT_")
UNKNOWN = object()  # stands for what cannot be found, and is not plain
DEEPEST = 6  # calls within calls


def is_pure(function: Any, depth: int = 0) -> bool:
    """Whether a function only does arithmetic on its arguments and on plain data. In doubt, it does not."""
    if depth > DEEPEST:
        return False
    if isinstance(function, functools.partial):
        return _is_plain([function.func, *function.args, *function.keywords.values()], depth)
    owner = None
    if not isinstance(function, types.FunctionType):  # a method, or an object with __call__
        owner = getattr(function, "__self__", function)
        function = getattr(function, "__func__", type(function).__call__)
    if not isinstance(function, types.FunctionType):
        return False
    code = function.__code__
    try:
        cells = {name: cell.cell_contents for name, cell in zip(code.co_freevars, function.__closure__ or ())}
    except ValueError:  # a variable that has no value yet
        return False
    used: list[Any] = [function.__defaults__, function.__kwdefaults__]
    loaded = False  # whether the last instruction loaded the last of `used`
    for op in _instructions(code):
        if op.opname.startswith(_WRITES) or (op.opname == "STORE_DEREF" and op.argval in cells):
            return False
        name = op.argval
        reads = op.opname in ("LOAD_ATTR", "LOAD_METHOD")
        if op.opname == "LOAD_GLOBAL":
            used.append(function.__globals__.get(name, getattr(builtins, name, UNKNOWN)))
        elif op.opname == "LOAD_DEREF" and name in cells:
            used.append(cells[name])
        elif reads and loaded and not op.is_jump_target and _stored(used[-1], name) is not UNKNOWN:
            used[-1] = _stored(used[-1], name)  # of a config object, only this much is used
        elif reads and (name not in _ATTRIBUTES or _stored(owner, name) is not UNKNOWN):
            used.append(_stored(owner, name))
        else:
            loaded = False
            continue
        loaded = True
    return _is_plain(used, depth)


def _stored(holder: Any, name: str) -> Any:
    """An attribute that is read without running any code of its holder's."""
    if isinstance(holder, types.ModuleType) or isinstance(type(holder).__getattribute__, types.FunctionType):
        return UNKNOWN
    value = inspect.getattr_static(holder, name, UNKNOWN)
    own = isinstance(value, types.FunctionType) and name in getattr(holder, "__dict__", ())
    return UNKNOWN if hasattr(type(value), "__get__") and not own else value


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _is_plain(value: Any, depth: int) -> bool:
    if value is None or isinstance(value, numbers.Number | str | range | np.ndarray | np.ufunc):
        return True
    if type(value) in (list, tuple, set, frozenset, dict):
        items = value.values() if isinstance(value, dict) else value
        if depth > DEEPEST:  # a list or a dict can hold itself
            return False
        return all(_is_plain(item, depth + 1 if isinstance(item, list | dict) else depth) for item in items)
    if isinstance(value, types.ModuleType):
        return value.__name__ in _MODULES
    built_in = any(value is builtin for builtin in _BUILTINS)
    if built_in or getattr(value, "__module__", None) in ("math", "_bisect"):
        return True
    return callable(value) and is_pure(value, depth + 1)


def changes_ahead(rate_at: Callable[[int], Any], now: int, end: float) -> bool:
    """Whether a rate that is a function of the step changes before `end`. It samples the steps to come."""
    left = int(min(end - 1 - now, 10**9))
    present = float(rate_at(now))
    for ahead in np.unique(np.geomspace(1, left, 40).round()) if left > 0 else ():
        try:
            if differs(float(rate_at(now + int(ahead))), present):
                return True
        except (LookupError, ArithmeticError, ValueError, TypeError):  # past the end of the user's function
            break
    return False
