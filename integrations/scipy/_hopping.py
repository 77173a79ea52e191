"""Drop-ins for scipy's searches that hop from basin to basin."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager

from scipy import optimize
from scipy.optimize import OptimizeResult

from ssconverge._checks import Floats

from .._common.workers import open_workers
from ._arguments import Call, drop_in_for, has_loose_tolerance, with_lists
from ._callback import SteadyStateCallback
from ._drop_in import DropIn, Plan
from ._final_check import NOT_CHECKED
from ._function import Evaluation, Function
from ._local import objective_of
from ._objective import Objective
from ._region import Region

FROM_LOCAL_SEARCH = 1  # as annealing tells its callback where a point comes from


@drop_in_for(optimize.basinhopping)
def basinhopping(call: Call, stop: SteadyStateCallback) -> OptimizeResult:
    """``scipy.optimize.basinhopping`` that also stops on steady state and copes with noise.

    It takes scipy's arguments, and ``stop=SteadyStateCallback(...)`` for options. It returns scipy's result,
    with a ``report``, and with ``fun_stderr``, the standard error of ``fun``. ``workers`` is a number of
    processes or a function like ``map``, for our own evaluations.
    """
    local = with_lists(dict(call.get("minimizer_kwargs") or {}))
    with open_workers(
        call.pop("workers", None), (call["func"], local.get("args"), local.get("jac"))
    ) as workers:
        objective = objective_of(call["func"], call["x0"], local, workers)
        with _with_counted_workers(local, objective) as local:
            return _hop(call, local, objective, stop)


@contextmanager
def _with_counted_workers(local: Call, objective: Objective) -> Iterator[Call]:
    """Yield the local solver's arguments, with any workers of its own wrapped so that their calls count."""
    options = local.get("options") or {}
    with open_workers(options.get("workers"), objective) as workers:
        if workers is not None:
            counted = functools.partial(objective.map_for_solver, workers=workers)
            local = local | {"options": options | {"workers": counted}}
        yield local


def _hop(call: Call, local: Call, objective: Objective, stop: SteadyStateCallback) -> OptimizeResult:
    objective.is_opaque = call.get("accept_test") is not None or call.get("take_step") is not None
    users_callback = call.get("callback") or (lambda x, f, accept: None)

    def callback(x: Floats, f: float, accept: bool) -> bool:
        run.results.n_iterations += 1
        run.results.user_stopped = bool(users_callback(x, f, accept))
        # A minimum that the user's own test turns down is no answer, however low it is.
        is_valid = (accept or call.get("accept_test") is None) and objective.region.allows(x)
        return run.results.user_stopped or (is_valid and run.take_hop(x, f))

    def tell_user(step: OptimizeResult) -> bool:
        return bool(users_callback(step.x, step.fun, True))

    with DropIn(stop, "hops", call["x0"], objective, call.get("niter", 100) + 1, tell_user) as run:
        result = optimize.basinhopping(
            **call | {"func": objective, "minimizer_kwargs": local, "callback": callback}
        )
        is_loose = has_loose_tolerance(local, local.get("options") or {})
        answer = run.conclude(result, Plan(is_loose=is_loose, population=run.session.lowest_hops()))
        is_rugged = objective.is_rough and not stop.noisy and not run.results.user_stopped
        if is_rugged and answer.is_minimum is False:  # it is lower than scipy's answer, so no failure
            answer = answer._replace(is_minimum=None, note=NOT_CHECKED)
        objection = objective.region.objection(answer.x) if run.session.report.stopped else ""
        if not (result.success or answer.is_minimum):
            objection = "The best value is steady, but no local minimization succeeded."
        return run.finish(result, answer, objection=objection)


@drop_in_for(optimize.dual_annealing)
def dual_annealing(call: Call, stop: SteadyStateCallback) -> OptimizeResult:
    """``scipy.optimize.dual_annealing`` that also stops on steady state and copes with noise.

    It takes scipy's arguments, and ``stop=SteadyStateCallback(...)`` for options. It returns scipy's result,
    with a ``report``, and with ``fun_stderr``, the standard error of ``fun``. A step is the best of ``2 *
    len(x)`` evaluations, which is one iteration of annealing. ``workers`` is a number of processes or a
    function like ``map``, for our own evaluations.
    """
    region = Region(None, call["bounds"], (call.get("minimizer_kwargs") or {}).get("constraints"))
    args = call.get("args", ())
    with open_workers(call.pop("workers", None), (call["func"], args)) as workers:
        objective = Objective(Function(call["func"], args), region, limit=call.get("maxfun"), workers=workers)
        with _with_counted_workers(call.get("minimizer_kwargs") or {}, objective) as local:
            return _anneal(call | {"minimizer_kwargs": local} if local else call, objective, stop)


def _anneal(call: Call, objective: Objective, stop: SteadyStateCallback) -> OptimizeResult:
    region = objective.region
    users_callback = call.get("callback") or (lambda x, f, context: None)
    sweep: list[Evaluation] = []

    def take_call(evaluation: Evaluation) -> None:
        """scipy calls back only on a new best value, so the calls themselves are watched."""
        sweep.append(evaluation)
        if len(sweep) < 2 * len(region.low) or objective.is_dismissed:
            return
        ranked = sorted((item for item in sweep if math.isfinite(item.value)), key=lambda item: item.value)
        best = next((item for item in ranked if region.allows(item.x)), None)
        sweep.clear()
        run.results.n_iterations += 1
        if best is not None and run.take_hop(best.x, best.value):
            objective.dismiss_solver()

    def new_best_value() -> float:
        """It makes a dismissed search call back, so that it can be stopped. It enters no record."""
        assert objective.lowest is not None
        return objective.lowest.value - abs(objective.lowest.value) - 1

    def callback(x: Floats, f: float, context: int) -> bool:
        if not objective.is_dismissed:
            run.results.user_stopped = bool(users_callback(x, f, context))
        return objective.is_dismissed or run.results.user_stopped

    def tell_user(step: OptimizeResult) -> bool:
        return bool(users_callback(step.x, step.fun, FROM_LOCAL_SEARCH))

    with DropIn(stop, "hops", region.low, objective, None, tell_user) as run:
        objective.after_solver_call.append(take_call)
        objective.stand_in = new_best_value
        if stop.confirm and 1 < objective.tally.limit < math.inf:
            call["maxfun"] = objective.tally.limit - 1  # one repeat shows whether there is noise
        result = optimize.dual_annealing(**call | {"func": objective, "callback": callback})
        hops = run.session.lowest_hops()
        refines = not call.get("no_local_search")
        answer = run.conclude(result, Plan(refines=refines, is_local=False, population=hops))
        return run.finish(result, answer, objection=region.objection(answer.x))
