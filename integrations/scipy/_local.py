"""The drop-in for scipy's minimize."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import scipy
from scipy import optimize
from scipy.optimize import OptimizeResult

from ssconverge._checks import Floats

from .._common.workers import Map, open_workers
from ._arguments import Call, as_scipy_calls, drop_in_for, has_loose_tolerance
from ._callback import SteadyStateCallback
from ._drop_in import DropIn, Halt, Plan
from ._function import Evaluation, Function
from ._objective import Objective
from ._region import Region

RELEASE = tuple(map(int, scipy.__version__.split(".")[:2]))
# The methods whose callback gets only x, and cannot stop them.
UNSTOPPABLE = {"tnc"} | {
    name for name, since in {"cobyla": (1, 16), "slsqp": (1, 17)}.items() if since > RELEASE
}
TAKE_CONSTRAINTS = ("cobyla", "cobyqa", "slsqp", "trust-constr", "custom")
TAKE_BOUNDS = (*TAKE_CONSTRAINTS, "nelder-mead", "powell", "l-bfgs-b", "tnc")
TAKE_WORKERS = ("bfgs", "cg", "l-bfgs-b", "slsqp", "tnc", "trust-constr") if RELEASE >= (1, 16) else ()


@drop_in_for(optimize.minimize)
def minimize(call: Call, stop: SteadyStateCallback) -> OptimizeResult:
    """``scipy.optimize.minimize``, with any method, that also stops on steady state and copes with noise.

    It takes scipy's arguments, and ``stop=SteadyStateCallback(...)`` for options. It returns scipy's result,
    with a ``report``, and with ``fun_stderr``, the standard error of ``fun``. ``workers`` is a number of
    processes or a function like ``map``, for finite differences and for our own evaluations.
    """
    options = call.get("options") or {}
    method = _method(call)
    max_iterations = None if method == "cobyla" else options.get("maxiter")  # COBYLA's are evaluations

    def old_style(result: OptimizeResult) -> tuple[object, ...]:
        return (np.copy(result.x), result) if method == "trust-constr" else (np.copy(result.x),)

    users_callback = as_scipy_calls(None if method == "custom" else call.get("callback"), old_style)

    def tell_user(result: OptimizeResult) -> bool:
        return bool(users_callback(result)) and method == "trust-constr"  # the one method that heeds a True

    given_workers = call.pop("workers", options.get("workers"))
    with open_workers(given_workers, (call["fun"], call.get("args"), call.get("jac"))) as workers:
        objective = objective_of(call["fun"], call["x0"], call, workers)
        _set_limit(objective, method, options)
        if workers is not None and ("workers" in options or method in TAKE_WORKERS):
            call["options"] = options | {"workers": objective.map_for_solver}
        with DropIn(stop, "solver", call["x0"], objective, options.get("maxiter"), tell_user) as run:
            result = _run_minimize(run, call, method)
            if not (isinstance(result, OptimizeResult) and {"x", "fun"} <= result.keys()):
                return result  # a custom method may return anything
            n_steps = max(run.results.n_iterations, 0 if objective.is_dismissed else result.get("nit", 0))
            n_steps_left = (math.inf if max_iterations is None else max_iterations) - n_steps
            answer = run.conclude(result, Plan(n_steps_left, is_loose=has_loose_tolerance(call, options)))
            keeps_region = method in (TAKE_CONSTRAINTS if objective.region.is_constrained else TAKE_BOUNDS)
            is_unchecked = not keeps_region or run.session.report.stopped
            objection = objective.region.objection(answer.x) if is_unchecked else ""
            return run.finish(result, answer, objection=objection)


def objective_of(fun: Callable[..., Any], x0: Any, call: Call, workers: Map | None = None) -> Objective:
    """The objective for these arguments of ``minimize``."""
    args = call.get("args", ())
    region = Region(np.size(x0), call.get("bounds"), call.get("constraints"))
    function = Function(fun, args if isinstance(args, tuple) else (args,), jac=call.get("jac"))
    return Objective(function, region, workers=workers)


def _method(call: Call) -> str:
    """The method's name, with scipy's own choice where none is given."""
    method = call.get("method")
    if callable(method):
        return "custom"
    if method:
        return str(method).lower()
    if call.get("constraints"):
        return "slsqp"
    return "bfgs" if call.get("bounds") is None else "l-bfgs-b"


def _set_limit(objective: Objective, method: str, options: Call) -> None:
    strict_limit = options.get("maxiter" if method == "cobyla" else "maxfev")
    limit = options.get("maxfun") if strict_limit is None else strict_limit
    objective.tally.limit = math.inf if limit is None else limit
    objective.tally.is_limit_strict = method in ("nelder-mead", "powell", "cobyla", "cobyqa")


def _run_minimize(run: DropIn, call: Call, method: str) -> OptimizeResult:
    objective = run.objective
    call = call | {"fun": objective}
    if method == "custom":
        return _run_custom_method(run, call)
    jac = call.get("jac")
    if callable(jac):
        call["jac"] = lambda x, *args: np.zeros(len(x)) if objective.is_dismissed else jac(x, *args)

    def on_result(intermediate_result: OptimizeResult) -> None:
        intermediate_result.x = objective.region.with_fixed_variables(intermediate_result.x)
        if run.take_iteration(intermediate_result):
            raise StopIteration

    # With fixed variables taken out, scipy 1.17 prints any callback that asks for the result.
    has_fixed = method in ("l-bfgs-b", "slsqp") and np.any(objective.region.low == objective.region.high)
    if method not in UNSTOPPABLE and not has_fixed:
        return optimize.minimize(**call | {"callback": on_result})

    result_at = _remember_values(objective)

    def on_point(xk: Floats) -> None:
        result = result_at(xk)
        if method == "cobyla" and objective.lowest:  # whose x has not been evaluated yet
            result.fun = objective.lowest.value
        if method not in UNSTOPPABLE:
            on_result(result)
        elif run.take_iteration(result):
            objective.dismiss_solver()

    return optimize.minimize(**call | {"callback": on_point})


def _remember_values(objective: Objective) -> Callable[[Floats], OptimizeResult]:
    """For a callback that gets only x: the result there, whose `fun` is None if x was not just evaluated."""
    values: dict[bytes, float | None] = {}

    def remember(evaluation: Evaluation) -> None:
        if np.isrealobj(evaluation.x):
            values[evaluation.x.astype(float).tobytes()] = evaluation.value

    def result_at(point: Floats) -> OptimizeResult:
        x = np.array(point, float)
        value = values.get(x.tobytes())
        values.clear()
        values[x.tobytes()] = value
        return OptimizeResult(x=x, fun=value)

    objective.after_solver_call.append(remember)
    return result_at


def _run_custom_method(run: DropIn, call: Call) -> OptimizeResult:
    """The user's callback gets its own protocol unchanged. Only an exception can stop it."""
    users_callback = call.get("callback")
    result_at = _remember_values(run.objective)

    def halt() -> NoReturn:
        raise Halt

    def callback(*args: Any, **kwargs: Any) -> object:
        said = users_callback(*args, **kwargs) if users_callback else None
        given = next(iter([*args, *kwargs.values()]), None)
        if isinstance(given, np.ndarray | list):
            given = result_at(np.asarray(given))
        if isinstance(given, dict) and run.take_iteration(
            OptimizeResult(x=given.get("x"), fun=given.get("fun"))
        ):
            halt()
        return said

    if users_callback:
        functools.update_wrapper(callback, users_callback, updated=())  # lends it that signature
    run.objective.stand_in = halt
    try:
        return optimize.minimize(**call | {"callback": callback})
    except Halt:
        run.objective.dismiss_solver()
        return OptimizeResult(x=np.ravel(call["x0"]), fun=math.nan, nit=0, status=0, success=False)
