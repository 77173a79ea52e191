"""Drop-ins for five of scipy's solvers."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult

from ssconverge import Reason, _checks

from ._callback import SteadyStateCallback
from ._constraints import FEASIBLE, violation
from ._session import Session


class _Halt(Exception):
    """Leaves a solver that offers its callback no way out."""


def minimize(*args: Any, stop: SteadyStateCallback | None = None, **kwargs: Any) -> OptimizeResult:
    """``scipy.optimize.minimize``, with any method, that also stops on steady state."""
    session, call = _prepare(optimize.minimize, "solver", stop, args, kwargs)
    method = call["method"].lower() if isinstance(call.get("method"), str) else None
    limits = call.get("bounds"), call.get("constraints")
    user = _result_callback(
        call.get("callback"), lambda r: (np.copy(r.x), r)[: 1 + (method == "trust-constr")]
    )

    def callback(intermediate_result: OptimizeResult) -> None:
        user(intermediate_result)
        if violation(intermediate_result.x, *limits) <= FEASIBLE and session.iterate(intermediate_result):
            raise StopIteration

    if method == "tnc" or callable(call.get("method")) or _drops_variables(method, limits[0]):
        result = _minimize_by_points(call, callback)
    else:
        result = optimize.minimize(**{**call, "callback": callback})
    allowed = max(FEASIBLE, call.get("tol") or 0.0)
    return _finish(result, session, violation(result.x, *limits), allowed)


def _drops_variables(method: str | None, bounds: Any) -> bool:
    """Whether scipy may take fixed variables out, in which case 1.17 prints a result-style callback."""
    if bounds is None or method not in (None, "l-bfgs-b", "slsqp"):
        return False
    low, high = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else np.array(bounds, dtype=float).T
    return bool(np.any(low == high))


def _minimize_by_points(call: dict[str, Any], callback: Callable[[OptimizeResult], None]) -> OptimizeResult:
    """Run a method whose callback gets only ``x``. The value comes from the solver's own evaluations."""
    fun, extra = call["fun"], call.get("args", ())
    extra = extra if isinstance(extra, tuple) else (extra,)
    seen: dict[bytes, float] = {}
    latest = OptimizeResult(
        nit=0, nfev=0, status=99, success=False, message="`callback` raised `StopIteration`."
    )

    def remembered(x: Any, *args: Any) -> Any:
        key = np.asarray(x).tobytes()
        value = fun(x, *args)
        latest.nfev += 1
        if np.isrealobj(x):  # complex-step derivatives probe off the real line
            seen[key] = _checks.scalar("the objective", value[0] if call.get("jac") is True else value)
        return value

    def on_point(xk: Any) -> None:
        x = np.array(xk)
        if x.tobytes() not in seen:
            remembered(x.copy(), *extra)
        latest.update(x=x, fun=seen[x.tobytes()], nit=latest.nit + 1)
        seen.clear()
        seen[x.tobytes()] = latest.fun
        try:
            callback(OptimizeResult(x=x.copy(), fun=latest.fun))
        except StopIteration:
            if str(call.get("method")).lower() == "tnc" or callable(call.get("method")):
                raise _Halt from None
            raise

    try:
        return optimize.minimize(**{**call, "fun": remembered, "callback": on_point})
    except _Halt:
        return latest


def least_squares(*args: Any, stop: SteadyStateCallback | None = None, **kwargs: Any) -> OptimizeResult:
    """``scipy.optimize.least_squares`` that also stops on steady state.

    The subset signal comes from the solver's own residuals, at no extra evaluation.
    """
    session, call = _prepare(optimize.least_squares, "solver", stop, args, kwargs)
    if call.get("method") == "lm":
        raise ValueError("method='lm' never calls back, so it cannot be stopped; use 'trf' or 'dogbox'")
    user = _result_callback(call.get("callback"), lambda r: (np.copy(r.x),))

    def callback(intermediate_result: OptimizeResult) -> None:
        user(intermediate_result)
        if session.iterate(intermediate_result):
            raise StopIteration

    result = _finish(optimize.least_squares(**{**call, "callback": callback}), session)
    if result.report.reason is Reason.STEADY:
        result.status = 2  # for this solver success is a positive status, and 2 says that the cost settled
    return result


def differential_evolution(
    *args: Any, stop: SteadyStateCallback | None = None, **kwargs: Any
) -> OptimizeResult:
    """``scipy.optimize.differential_evolution`` that stops on steady state.

    Unless ``tol`` is given it is 0: scipy's default is relative to the objective's level, so an
    offset makes it fire at once.
    """
    session, call = _prepare(optimize.differential_evolution, "population", stop, args, kwargs)
    user = _result_callback(call.get("callback"), lambda r: (np.copy(r.x), r.convergence))

    # A population with one value, such as a penalty, meets even a tolerance of 0. So the tolerance is put
    # out of reach, and a collapsed population ends the run here, once it has been seen to vary.
    ours = "tol" not in call and "atol" not in call
    varied = collapsed = False

    def callback(intermediate_result: OptimizeResult) -> bool:
        nonlocal varied, collapsed
        energies = intermediate_result.population_energies
        varied = varied or energies.min() < energies.max()
        collapsed = bool(ours and varied and energies.min() == energies.max())
        return bool(user(intermediate_result)) or session.iterate(intermediate_result) or collapsed

    tolerances = {"tol": 0.0, "atol": -1.0 if ours else 0.0}
    result = optimize.differential_evolution(**{**tolerances, **call, "callback": callback})
    if collapsed:
        result.update(success=True, message="Every member of the population has the same value.")
    return _finish(result, session, float(result.get("maxcv", 0.0)), 0.0)


def basinhopping(*args: Any, stop: SteadyStateCallback | None = None, **kwargs: Any) -> OptimizeResult:
    """``scipy.optimize.basinhopping`` that also stops on steady state. A step is one hop."""
    session, call = _prepare(optimize.basinhopping, "hops", stop, args, kwargs)
    user = call.get("callback") or (lambda *_: None)
    local = call.get("minimizer_kwargs") or {}
    limits = local.get("bounds"), local.get("constraints")

    def callback(x: Any, f: float, accept: bool) -> bool:
        return bool(user(x, f, accept)) or (violation(x, *limits) <= FEASIBLE and session.hop(x, f))

    result = optimize.basinhopping(**{**call, "callback": callback})
    return _finish(result, session, violation(result.x, *limits))


def dual_annealing(*args: Any, stop: SteadyStateCallback | None = None, **kwargs: Any) -> OptimizeResult:
    """``scipy.optimize.dual_annealing`` that also stops on steady state.

    scipy calls back only on a new best, so the objective is watched instead. A step is the best
    of ``2 * len(x)`` evaluations, which is one iteration of annealing.
    """
    session, call = _prepare(optimize.dual_annealing, "hops", stop, args, kwargs)
    func = call["func"]
    limits = call["bounds"], (call.get("minimizer_kwargs") or {}).get("constraints")
    best = OptimizeResult(x=None, fun=np.inf, nfev=0, nit=0, status=0, success=False, message=[])
    sweep = OptimizeResult(x=None, fun=np.inf)

    def watched(x: Any, *extra: Any) -> Any:
        value = func(x, *extra)
        loss = _checks.scalar("the objective", value)
        best.nfev += 1
        if -np.inf < loss < sweep.fun and violation(x, *limits) <= FEASIBLE:
            sweep.update(x=np.array(x), fun=loss)
            if loss < best.fun:
                best.update(sweep)
        if best.nfev % (2 * np.size(x)) == 0:
            best.nit += 1
            if session.hop(sweep.x, sweep.fun):
                raise _Halt
            sweep.fun = np.inf
        return value

    try:
        result = optimize.dual_annealing(**{**call, "func": watched})
    except _Halt:
        result = best
    return _finish(result, session, violation(result.x, *limits))


def _prepare(
    solver: Callable[..., Any],
    kind: str,
    stop: SteadyStateCallback | None,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> tuple[Session, dict[str, Any]]:
    """Name every argument as scipy does, and start the stopper afresh."""
    call = dict(inspect.signature(solver).bind(*args, **kwargs).arguments)
    if stop is None and isinstance(call.get("callback"), SteadyStateCallback):
        stop = call.pop("callback")
    stop = SteadyStateCallback() if stop is None else stop
    if not isinstance(stop, SteadyStateCallback):
        raise TypeError(f"stop must be a SteadyStateCallback from this module, got {_checks.shown(stop)}")
    if call.get("callback") is not None:
        _checks.function("callback", call["callback"])
    bounds: Any = call.get("bounds")
    return stop._open(
        kind, call["x0"] if "x0" in call else bounds.lb if hasattr(bounds, "lb") else [0] * len(bounds)
    ), call


def _result_callback(
    callback: Callable[..., Any] | None, old_style: Callable[[OptimizeResult], tuple[Any, ...]]
) -> Callable[[OptimizeResult], Any]:
    """Call the user's callback as scipy would: with the result if it asks for it, else in the old style."""
    if callback is None:
        return lambda result: None
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        wants_result = False
    if wants_result:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(*old_style(result))


def _finish(
    result: OptimizeResult, session: Session, broken_by: float = 0.0, allowed: float = FEASIBLE
) -> OptimizeResult:
    """Add the report, and make ``success``, ``status`` and ``message`` agree with it."""
    report = result.report = session.monitor.report
    message = None
    if report.stopped:
        result.success = report.reason is Reason.STEADY
        message = str(report).splitlines()[0]
        if result.success and "status" in result:
            result.status = 0
    if result.success and broken_by > allowed:
        result.success = False
        message = f"The solution breaks the constraints by {broken_by:.3g}."
    if message:
        result.message = [message] if isinstance(result.get("message"), list) else message
    return result
