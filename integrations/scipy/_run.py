"""What the five drop-ins share: the arguments, the user's callback, and the result."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ssconverge import Reason, _checks
from ssconverge._confirm import Answer, Referee

from ._callback import SteadyStateCallback
from ._constraints import FEASIBLE
from ._objective import Objective


class Halt(Exception):
    """Leaves a solver that offers its callback no way out."""


def read_call(
    solver: Callable[..., Any], stop: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[SteadyStateCallback, dict[str, Any]]:
    """Name every argument as scipy does, and find the stopper."""
    call = dict(inspect.signature(solver).bind(*args, **kwargs).arguments)
    if "rng" in call and "rng" not in kwargs:  # in its position, scipy still reads it as a seed
        call["seed"] = call.pop("rng")
    if stop is None and isinstance(call.get("callback"), SteadyStateCallback):
        stop = call.pop("callback")
    stop = SteadyStateCallback() if stop is None else stop
    if not isinstance(stop, SteadyStateCallback):
        raise TypeError(f"stop must be a SteadyStateCallback from this module, got {_checks.shown(stop)}")
    if call.get("callback") is not None:
        _checks.function("callback", call["callback"])
    return stop, reusable(call)


def reusable(call: dict[str, Any]) -> dict[str, Any]:
    """Bounds and constraints may come as iterators, and both scipy and we must read them."""
    once = {
        name: list(call[name]) for name in ("bounds", "constraints") if isinstance(call.get(name), Iterator)
    }
    return call | once


class Run:
    """One call of a drop-in."""

    def __init__(
        self, stop: SteadyStateCallback, kind: str, x: Any, objective: Objective, **known: Any
    ) -> None:
        """`known` is the budget and the ideal, where the solver's arguments give them."""
        self.objective = objective
        self.session = stop._open(kind, x, Referee.caution(kind) if stop.confirm else 1.0, **known)
        self.referee = self.session.referee = (
            Referee(objective, self.session.monitor) if stop.confirm else None
        )
        self.user_stopped = False

    def user_callback(
        self, callback: Callable[..., Any] | None, old_style: Callable[[OptimizeResult], tuple[Any, ...]]
    ) -> Callable[[OptimizeResult], Any]:
        """Call the user's callback as scipy would: with the result if it asks, else in the old style."""
        if callback is None:
            return lambda result: None
        try:
            wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
        except ValueError:  # some built-ins have no signature
            wants_result = False

        def call(result: OptimizeResult) -> Any:
            self.user_stopped = True  # unless it returns
            said = callback(intermediate_result=result) if wants_result else callback(*old_style(result))
            self.user_stopped = False
            return said

        return call

    def conclude(self, x: Any, fun: Any, field: Any = None, go_on: bool = False) -> Answer:
        """The answer, given the solver's. A run that the user stopped gets no more than a fresh value."""
        x, fun = np.asarray(x, float), _checks.scalar("the objective", fun)
        if self.referee is None or self.objective.region.violation(x) > FEASIBLE:
            return Answer(x, fun, math.nan if self.referee is None or self.referee.noise != 0 else 0.0)
        if self.user_stopped:
            return self.referee.conclude(x, fun)
        return self.referee.conclude(x, fun, field, go_on and not self.objective.opaque)

    def finish(self, result: OptimizeResult, answer: Answer, success_status: int = 0) -> OptimizeResult:
        """Put the answer and the report in scipy's result, and settle its success, status and message."""
        report, message = self.session.monitor.report, None
        if answer.stderr > 0:
            result.update(x=answer.x, fun=answer.fun)
            fresh = (
                f"Fresh evaluations give {answer.fun:.4g} at the answer, give or take {answer.stderr:.2g}."
            )
            report = replace(report, evidence=f"{report.evidence} {fresh}")
        result.update(
            report=report, fun_stderr=answer.stderr, nfev=result.get("nfev", 0) + self.objective.calls
        )
        if report.stopped:
            result.success, message = report.reason is Reason.STEADY, str(report).splitlines()[0]
        if answer.is_minimum:
            result.success, message = True, "The objective is noisy, and no point nearby is clearly better."
        elif answer.is_minimum is not None:
            message = "The objective is noisy, and the solver stalled at a point that may not be a minimum."
            result.success = bool(result.get("success")) and not report.stopped
            if result.success:  # scipy's own word stands, but not in silence
                warnings.warn(message, RuntimeWarning, stacklevel=3)
        if message:
            tell(result, message)
            if "status" in result and (result.success or report.stopped):
                result.status = success_status if result.success else result.status or 99
        return result


def tell(result: OptimizeResult, message: str) -> None:
    result.message = [message] if isinstance(result.get("message"), list) else message


def fail_outside(result: OptimizeResult, broken_by: float, allowed: float = FEASIBLE) -> OptimizeResult:
    """For a solver that has not vouched for the constraints itself."""
    if result.get("success") and broken_by > allowed:
        result.success = False
        tell(result, f"The solution breaks the constraints by {broken_by:.3g}.")
    return result
