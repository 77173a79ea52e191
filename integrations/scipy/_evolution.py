"""The drop-in for differential evolution."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult

from ssconverge._noisy.search import Answer

from .._common.workers import open_workers
from ._arguments import Call, as_scipy_calls, drop_in_for, has_loose_tolerance
from ._callback import SteadyStateCallback
from ._drop_in import DropIn, Halt, Plan
from ._final_check import NOT_CHECKED
from ._function import Function
from ._objective import Objective
from ._region import Region

SCIPY_TOL = 0.01
SCIPY_MAXITER = 1000


@drop_in_for(optimize.differential_evolution)
def differential_evolution(call: Call, stop: SteadyStateCallback) -> OptimizeResult:
    """``scipy.optimize.differential_evolution`` that stops on steady state and copes with noise.

    It takes scipy's arguments, and ``stop=SteadyStateCallback(...)`` for options. It returns scipy's result,
    with a ``report``, and with ``fun_stderr``, the standard error of ``fun``. Unless ``tol`` is given it is
    0: scipy's default is relative to the objective's level, so an offset makes it fire at once.
    """
    region = Region(None, call["bounds"], call.get("constraints"), call.get("integrality"))
    users_callback = as_scipy_calls(
        call.get("callback"), lambda result: (np.copy(result.x), result.convergence)
    )

    def tell_user(result: OptimizeResult) -> bool:
        return bool(users_callback(OptimizeResult(generations.latest | result)))

    with open_workers(call.pop("workers", None), (call["func"], call.get("args"))) as workers:
        args = () if call.get("args") is None else call["args"]
        function = Function(
            call["func"], args, is_vectorized=bool(call.get("vectorized")) and workers is None
        )
        objective = Objective(function, region, workers=workers, is_opaque=callable(call.get("strategy")))
        ours: Call = {"func": functools.partial(_value_or_worst, objective)}
        if callable(call.get("polish")):
            call["polish"] = functools.partial(_counted_polish, call["polish"], objective)
        if workers is not None:
            ours["workers"] = lambda _, points: map(_nan_as_worst, objective.evaluate_for_solver(points))
        with DropIn(stop, "population", region.low, objective, _maxiter(call), tell_user) as run:
            generations = _Generations(run, call)
            result = generations.evolve(ours)
            population = generations.latest or result
            plan = Plan(
                refines=bool(call.get("polish", True)) and not region.is_whole.any(),
                is_loose=has_loose_tolerance(call),
                is_local=False,
                population=(population.population, population.population_energies),
                polish=functools.partial(generations.polish_as_scipy_would, result),
            )
            answer = run.conclude(result, plan)
            if answer.is_noisy:
                answer = generations.with_verdict_under_noise(answer)
            is_infeasible = result.get("maxcv", 0.0) > 0
            return run.finish(
                result, answer, objection=region.objection(answer.x, 0.0) if is_infeasible else ""
            )


def _counted_polish(polish: Any, objective: Objective, *args: Any, **options: Any) -> Any:
    """Run the user's own polish, and count the calls that it has made in workers of its own."""
    n_before = objective.tally.n_calls
    found = polish(*args, **options)
    n_seen = objective.tally.n_calls - n_before
    objective.tally.add(max(getattr(found, "nfev", 0) - n_seen, 0))
    return found


def _at_one_point(objective: Any, is_vectorized: bool, x: Any) -> Any:
    return np.ravel(objective(x[:, None]))[0] if is_vectorized else objective(x)


def _value_or_worst(objective: Any, x: Any, *args: object) -> Any:
    return _nan_as_worst(objective(x))


def _nan_as_worst(returned: Any) -> Any:
    """scipy never replaces a member whose value is NaN, and takes it for the best."""
    if isinstance(returned, float):
        return math.inf if math.isnan(returned) else returned
    return np.nan_to_num(returned, nan=np.inf, posinf=np.inf, neginf=-np.inf)


def _maxiter(call: Call) -> int:
    return SCIPY_MAXITER if call.get("maxiter") is None else int(call["maxiter"])


class _Generations:
    """Runs scipy's search with its tolerance off, and notes where that tolerance would have ended it."""

    def __init__(self, run: DropIn, call: Call) -> None:
        self._run = run
        self._call = call
        self._has_no_tolerance = "tol" not in call and "atol" not in call
        self._scipys_end: OptimizeResult | None = None
        self.latest = OptimizeResult()
        self.has_collapsed = False

    def evolve(self, ours: Call) -> OptimizeResult:
        # A population with one value, such as a penalty, meets even a tolerance of 0, but not one of -1.
        tolerances = {"tol": 0.0, "atol": -1.0 if self._has_no_tolerance else 0.0}
        try:
            result = optimize.differential_evolution(
                **tolerances | self._call | ours | {"callback": self._take}
            )
        except Halt:
            result = OptimizeResult(
                self.latest, success=False, message="Maximum number of iterations has been exceeded."
            )
            del result["convergence"]
        if self.has_collapsed:
            result.update(success=True, message="Every member of the population has the same value.")
        elif not result.success and self._scipys_end is not None and not self._run.results.user_stopped:
            result.update(
                success=True, message="The population met scipy's tolerance, and went on to maxiter."
            )
        return result

    def _take(self, intermediate_result: OptimizeResult) -> bool:
        result = intermediate_result
        run = self._run
        energies = result.population_energies
        if "tol" not in self._call and np.isfinite(energies).all():
            spread = np.std(energies)
            level = abs(np.mean(energies))
            tiny = np.finfo(float).eps
            relative_spread = spread / (level + tiny)
            result.convergence = SCIPY_TOL / (relative_spread + tiny)  # as the user's callback expects
            if self._scipys_end is None and spread <= self._call.get("atol", 0) + SCIPY_TOL * level:
                self._scipys_end = OptimizeResult(x=np.copy(result.x), nit=result.nit)
        self.latest = OptimizeResult(result, population_energies=energies.copy())
        stops = run.take_iteration(result)
        if run.results.user_stopped:
            return True
        # Until a higher value has been seen, the one value may be a penalty that hides a minimum.
        is_flat = energies.min() == energies.max() < run.objective.highest
        self.has_collapsed = bool(self._has_no_tolerance and is_flat)
        stops = stops or self.has_collapsed
        if run.noise and (stops or result.nit >= _maxiter(self._call)):
            raise Halt  # past the polishing, whose finite differences would see only noise
        return stops

    def with_verdict_under_noise(self, answer: Answer) -> Answer:
        """Return the answer of our steps, which take the place of polishing and so have no say in success."""
        session = self._run.session
        if self.has_collapsed:  # The members may share one of a few values by chance.
            return answer._replace(is_minimum=answer.is_minimum is True)
        if answer.is_minimum or (
            answer.is_minimum is False and (session.report.stopped or session.ending.is_done)
        ):
            return answer._replace(is_minimum=None, note="")
        return answer._replace(is_minimum=None, note=NOT_CHECKED)

    def polish_as_scipy_would(self, result: OptimizeResult) -> Answer:
        """Return the better of the result and a polish from scipy's own end, perhaps in another basin."""
        end = self._scipys_end
        polish = self._call.get("polish", True)
        objective = self._run.objective
        region = objective.region
        if not polish or end is None or end.nit == result.nit or np.all(region.is_whole):
            return Answer(result.x, result.fun)
        if not callable(polish):
            method = "trust-constr" if region.is_constrained else "L-BFGS-B"
            polish = functools.partial(optimize.minimize, method=method)
        found = polish(
            functools.partial(_at_one_point, objective, objective.function.is_vectorized),
            end.x,
            bounds=Bounds(
                np.where(region.is_whole, end.x, region.low), np.where(region.is_whole, end.x, region.high)
            ),
            constraints=self._call.get("constraints", ()),
        )
        if found.success and found.fun < result.fun and region.violation(found.x) == 0:
            result.update(x=found.x, fun=found.fun, jac=found.get("jac"))
            result.population[0] = found.x
            result.population_energies[0] = found.fun
        return Answer(result.x, result.fun)
