"""The drop-in for scipy's least_squares."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult

from ssconverge._checks import Floats
from ssconverge._noisy.check import Check
from ssconverge._noisy.descent import MAX_STEPS, TOLERANCE, Descent, Interrupted
from ssconverge._noisy.noise import N_REPEATS

from .._common.workers import open_workers
from ._arguments import Call, as_scipy_calls, drop_in_for, has_loose_tolerance
from ._callback import SteadyStateCallback
from ._drop_in import DropIn, Plan
from ._function import Evaluation, Function
from ._local import RELEASE
from ._objective import Objective
from ._region import Region

LOSSES: dict[str, Callable[[Floats], Floats]] = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}
# A second run keeps these arguments, which say what the problem is, and gives these fields.
PROBLEM_ARGUMENTS = "bounds", "loss", "f_scale", "jac_sparsity", "args", "kwargs"
POINT_FIELDS = "cost", "fun", "jac", "grad", "optimality", "active_mask"


@drop_in_for(optimize.least_squares)
def least_squares(call: Call, stop: SteadyStateCallback) -> OptimizeResult:
    """``scipy.optimize.least_squares`` that also stops on steady state and copes with noise.

    It takes scipy's arguments, and ``stop=SteadyStateCallback(...)`` for options. It returns scipy's result,
    with a ``report``, and with ``fun_stderr``, the standard error of each residual. It needs scipy 1.16. The
    method "lm" never calls back, so on exact residuals it runs to its own end.
    """
    if RELEASE < (1, 16):
        raise NotImplementedError(
            f"least_squares needs the callback that came in scipy 1.16, and this is {scipy.__version__}; "
            "upgrade scipy, or call scipy.optimize.least_squares"
        )
    return solve_least_squares(call, stop)


def solve_least_squares(call: Call, stop: SteadyStateCallback) -> OptimizeResult:
    """Run the drop-in. Before scipy 1.16 the solver never calls back, and so runs to its own end."""
    bounds = call.get("bounds", (-np.inf, np.inf))
    region = Region(np.size(call["x0"]), bounds if isinstance(bounds, Bounds) else Bounds(*bounds))
    fun = functools.partial(call["fun"], **call.get("kwargs") or {})
    cost = functools.partial(_cost, call.get("loss", "linear"), call.get("f_scale", 1.0))
    users_callback = as_scipy_calls(call.get("callback"), lambda result: (np.copy(result.x),))

    def tell_user(result: OptimizeResult) -> bool:
        if "cost" not in result:  # it is a step of ours
            residuals = objective.returned_at(result.x)
            result = OptimizeResult(result, cost=result.fun, fun=sum(residuals) / len(residuals))
        users_callback(result)
        return False

    def callback(intermediate_result: OptimizeResult) -> None:
        if run.take_iteration(intermediate_result):
            raise StopIteration

    with open_workers(call.pop("workers", None), (fun, call.get("args"))) as workers:
        function = Function(fun, call.get("args", ()), to_value=cost)
        objective = Objective(function, region, limit=call.get("max_nfev"), workers=workers)
        ours: Call = {"fun": objective}
        if RELEASE >= (1, 16):
            ours["callback"] = None if call.get("method") == "lm" else callback
        if RELEASE >= (1, 16) and workers is not None:
            ours["workers"] = objective.map_for_solver
        with DropIn(stop, "solver", call["x0"], objective, None, tell_user) as run:
            result = optimize.least_squares(**call | ours)
            plan = Plan(is_loose=has_loose_tolerance(call), descent=functools.partial(_Refit, call))
            answer = run.conclude(result, plan)
            if answer.is_noisy and not callable(call.get("jac")):
                result.njev = 0  # its finite differences saw only noise, and count in nfev
            result = run.finish(result, answer, success_status=2)  # which says that the cost has settled
    if answer.is_noisy and call.get("loss", "linear") != "linear":  # scipy's is weighted by the loss
        result.jac = result.jac * math.nan
    return result


def _cost(loss: str | Callable[[Floats], Floats], scale: float, residuals: Floats) -> float:
    """The cost as least_squares defines it."""
    if loss == "linear":
        scale = 1.0
    with np.errstate(over="ignore"):
        z = (np.atleast_1d(residuals) / scale) ** 2
    rho = loss(z)[0] if callable(loss) else LOSSES[loss](z)
    return float(0.5 * scale**2 * np.sum(rho))


class _Refit(Descent):
    """Goes on with least_squares itself, whose Gauss-Newton steps are quicker and leave a Jacobian."""

    def __init__(self, call: Call, objective: Objective, check: Check, *arguments: Any) -> None:
        super().__init__(objective, check, *arguments)
        self._call = call
        self._objective = objective
        self._latest = np.empty(0)  # These are the residuals at the solver's last point.

    def _follow_gradient(self, step: float) -> None:
        _, scales, steps = self._scales(step)
        users_jac = self._call.get("jac", "2-point")

        def residuals(x: Floats, *args: object, **kwargs: object) -> Floats:
            self._stop_if_out_of_calls(1 + 2 * len(x) * (not callable(users_jac)))
            (evaluation,) = self._objective.evaluate_fully([x])
            if not self._latest.size and not math.isfinite(evaluation.value):
                evaluation = self._retry_start(x)
            self._note(evaluation.x, evaluation.value)
            self._after_step(x)
            self._latest = self._residuals_of(evaluation)
            return self._latest

        def differences(x: Floats, *args: object, **kwargs: object) -> Floats:
            def evaluate(points: Floats) -> list[Floats]:
                return [self._residuals_of(item) for item in self._objective.evaluate_fully(points)]

            return self._differences(x, self._latest, steps, evaluate).T

        is_users = callable(users_jac) or self._call.get("jac_sparsity") is not None
        result = optimize.least_squares(
            residuals,
            self._problem.region.clip(self.x),
            users_jac if is_users else differences,
            x_scale=scales,
            ftol=TOLERANCE,
            xtol=np.finfo(float).eps,
            gtol=None,
            max_nfev=MAX_STEPS,
            **{name: self._call[name] for name in PROBLEM_ARGUMENTS if name in self._call},
        )
        if result.cost <= self.value + self._check.negligible:
            self.x = result.x
            self.value = result.cost
            self.fields = {name: result[name] for name in POINT_FIELDS}

    def _retry_start(self, x: Floats) -> Evaluation:
        """Return an evaluation that works. The start has worked before, so it has failed at random."""
        for _ in range(N_REPEATS):
            (evaluation,) = self._objective.evaluate_fully([x])
            if math.isfinite(evaluation.value):
                return evaluation
        raise Interrupted

    def _residuals_of(self, evaluation: Evaluation) -> Floats:
        if evaluation.returned is None:
            assert self._objective.lowest is not None
            return np.full(np.size(self._objective.lowest.returned), np.nan)
        return np.atleast_1d(np.asarray(evaluation.returned, float))
