"""May a user's schedule be called for steps to come? Only if it cannot notice, which its code must show."""

from __future__ import annotations

import builtins
import dis
import functools
import math
import numbers
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ssconverge._schedules import differs

_BUILTINS = (
    abs,
    all,
    any,
    bool,
    divmod,
    enumerate,
    float,
    int,
    len,
    max,
    min,
    pow,
    range,
    reversed,
    round,
    sorted,
    sum,
    zip,
)
_MODULES = {"math", "bisect", "numpy", "keras", "keras.ops", "tensorflow", "jax.numpy", "torch"}
_ATTRIBUTES = {
    *(name for name in dir(math) if not name.startswith("_")),
    *(
        "abs",
        "bisect",
        "bisect_left",
        "bisect_right",
        "cast",
        "clip",
        "float32",
        "get",
        "interp",
        "items",
        "keys",
    ),
    *("math", "maximum", "minimum", "ops", "power", "rsqrt", "searchsorted", "sum", "values", "where"),
}
_WRITES = ("STORE_GLOBAL", "STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_", "IMPORT_")
DEEPEST = 6  # calls within calls


def is_pure(function: Any, depth: int = 0) -> bool:
    """Whether a function only does arithmetic on its arguments and on plain data. In doubt, it does not."""
    if depth > DEEPEST:
        return False
    if isinstance(function, functools.partial):
        return _is_plain([function.func, *function.args, *function.keywords.values()], depth)
    own: dict[str, Any] = {}
    if not isinstance(function, types.FunctionType):  # a method, or an object with __call__
        owner = getattr(function, "__self__", function)
        own, function = getattr(owner, "__dict__", {}), getattr(function, "__func__", type(function).__call__)
    if not isinstance(function, types.FunctionType):
        return False
    used: list[Any] = [function.__defaults__, function.__kwdefaults__]
    try:
        used += [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # a variable that has no value yet
        return False
    # A name that cannot be found stands as `print`, which is not pure.
    for op in _instructions(function.__code__):
        writes_outside = op.opname == "STORE_DEREF" and op.argval in function.__code__.co_freevars
        if op.opname.startswith(_WRITES) or writes_outside:
            return False
        if op.opname == "LOAD_GLOBAL":
            used.append(function.__globals__.get(op.argval, getattr(builtins, op.argval, print)))
        elif op.opname in ("LOAD_ATTR", "LOAD_METHOD") and (op.argval in own or op.argval not in _ATTRIBUTES):
            used.append(own.get(op.argval, print))
    return _is_plain(used, depth)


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
        return depth <= DEEPEST and all(
            _is_plain(item, depth + isinstance(item, list | dict)) for item in items
        )
    if isinstance(value, types.ModuleType):
        return value.__name__ in _MODULES
    if any(value is builtin for builtin in _BUILTINS) or getattr(value, "__module__", None) in (
        "math",
        "_bisect",
    ):
        return True
    return callable(value) and is_pure(value, depth + 1)


def changes_ahead(rate_at: Callable[[int], Any], now: int, end: float) -> bool:
    """Whether a rate that is a function of the step changes before `end`. It samples the steps to come."""
    left, present = int(min(end - 1 - now, 10**9)), float(rate_at(now))
    for ahead in np.unique(np.geomspace(1, left, 40).round()) if left > 0 else ():
        try:
            if differs(float(rate_at(now + int(ahead))), present):
                return True
        except (LookupError, ArithmeticError, ValueError, TypeError):  # past the end of the user's function
            break
    return False
