"""Reads the arguments of a drop-in, which are those of its namesake in the installed scipy, and two more."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ssconverge import _checks

from ._callback import SteadyStateCallback

Call = dict[str, Any]  # the arguments that were given, by name
Solver = Callable[..., OptimizeResult]
TOLERANCES = "tol", "atol", "ftol", "xtol", "gtol", "fatol", "xatol", "xrtol", "final_tr_radius"
LOOSEST_DEFAULT = 1e-4


def drop_in_for(solver: Solver) -> Callable[[Callable[[Call, SteadyStateCallback], OptimizeResult]], Solver]:
    """Give a function of ``(call, stop)`` the solver's own signature, which differs between releases."""
    theirs = inspect.signature(solver)
    added = [name for name in ("workers", "stop") if name not in theirs.parameters]
    ours = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in added]
    signature = theirs.replace(parameters=[*theirs.parameters.values(), *ours])

    def decorate(function: Callable[[Call, SteadyStateCallback], OptimizeResult]) -> Solver:
        @functools.wraps(function)
        def drop_in(*args: Any, stop: SteadyStateCallback | None = None, **kwargs: Any) -> OptimizeResult:
            seed = {"seed": kwargs.pop("seed")} if "seed" in kwargs and "rng" in theirs.parameters else {}
            call = with_lists(signature.bind(*args, **kwargs).arguments | seed)
            if "rng" in call and "rng" not in kwargs:  # in its position, scipy still reads it as a seed
                call["seed"] = call.pop("rng")
            return function(call, stopper_in(call, stop))

        drop_in.__signature__ = signature  # type: ignore[attr-defined]
        return drop_in

    return decorate


def stopper_in(call: Call, stop: object) -> SteadyStateCallback:
    """Return the stopper. It may have been given as the callback, and is then taken out of the call."""
    if stop is None and isinstance(call.get("callback"), SteadyStateCallback):
        stop = call.pop("callback")
    if call.get("callback") is not None:
        _checks.function("callback", call["callback"])
    if stop is None:
        return SteadyStateCallback()
    if not isinstance(stop, SteadyStateCallback):
        raise TypeError(f"stop must be a SteadyStateCallback from this module, got {_checks.shown(stop)}")
    return stop


def with_lists(call: Call) -> Call:
    """Bounds and constraints may come as iterators, and both scipy and we must read them."""
    names = [name for name in ("bounds", "constraints") if isinstance(call.get(name), Iterator)]
    return call | {name: list(call[name]) for name in names}


def as_scipy_calls(
    callback: Callable[..., object] | None, old_style: Callable[[OptimizeResult], tuple[object, ...]]
) -> Callable[[OptimizeResult], object]:
    """The user's callback gets the result if it asks for that by name, and else the `old_style` arguments."""
    if callback is None:
        return lambda result: None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(*old_style(result))


def has_loose_tolerance(*options: Call) -> bool:
    """Return whether the user has set a tolerance that is looser than any solver's default."""
    given = [group.get(name) for group in options for name in TOLERANCES]
    return any(value is not None and np.max(value) > LOOSEST_DEFAULT for value in given)
