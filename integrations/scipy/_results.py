"""Makes a drop-in's result and its report from the one record, so that they agree."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

from ssconverge import Reason
from ssconverge._noisy import relative_offset
from ssconverge._noisy.search import LUCKY_DIP_SIGMAS, N_FINAL_DRAWS, Answer
from ssconverge._stopping.verdict import Ending

from ._objective import Objective
from ._session import Session

NO_BETTER = "The objective is noisy, and no point nearby is clearly better."
UNPROVEN = "The objective is noisy, and the run ended at a point that may not be a minimum."
NOTHING_TO_GAIN = "A check in each variable's own scale found nothing more to gain."
MORE_TO_GAIN = "A check found more to gain, and the run ended before it reached a minimum."
NEVER_CHANGED = (
    "The objective gave the same value at every point that the solver tried, so nothing shows that this one "
    "is a minimum. Does it depend on the variables here, or is this a penalty?"
)
STOPPED_STATUS = 99  # scipy's own, for a run that a callback has ended
WARNING_LEVEL = 5  # from `after_end` to the user's call
# The fields that describe the solver's last point, or that come from differences of its values.
ABOUT_SOLVERS_POINT = {
    *("jac", "grad", "hess", "hess_inv", "lagrangian_grad", "optimality"),
    *("v", "multipliers", "constr", "direc", "final_simplex"),
}


class Results:
    """Counts a run's iterations, and makes its result when it ends."""

    def __init__(self, objective: Objective, session: Session) -> None:
        self._objective = objective
        self._session = session
        self.n_iterations = 0  # of the solver, as its callback has shown them
        self.n_own_steps = 0
        self.user_stopped = False
        self.best_so_far: Answer | None = None  # once our own steps have begun

    def after_error(self, error: BaseException, noise: float) -> OptimizeResult:
        lowest = self._objective.lowest
        answer = self.best_so_far or Answer(np.full(len(self._objective.region.low), np.nan), math.nan)
        if self.best_so_far is None and lowest is not None:
            answer = Answer(lowest.x, lowest.value)
        sample = self._objective.lowest_of_ours
        if sample.value < answer.value - LUCKY_DIP_SIGMAS * noise:
            answer = Answer(sample.x, sample.value)
        message = f"The run was ended by {error!r}."
        result = OptimizeResult(success=False, status=STOPPED_STATUS, message=message)
        result.update(nit=self.n_iterations + self.n_own_steps, nfev=self._objective.tally.n_calls)
        self._put_answer(result, answer)
        return self._with_report(result, Ending(message, is_vetoed=True))

    def after_end(
        self, result: OptimizeResult, answer: Answer, success_status: int, objection: str
    ) -> OptimizeResult:
        """Bring scipy's result up to date.

        Our verdict takes the place of scipy's if we have one. An `objection` turns a success of either into a
        failure. A success of scipy's that stands with a note of ours comes with a warning.
        """
        objective = self._objective
        is_noisy = answer.is_noisy
        has_moved = not np.array_equal(answer.x, result.x, equal_nan=True)
        if is_noisy or objective.is_dismissed or has_moved or answer.fields:
            self._put_answer(result, answer)
        else:
            result.fun_stderr = (
                np.full(np.shape(result.fun), answer.stderr) if "cost" in result else answer.stderr
            )
        self._put_counts(result, is_noisy)

        success, message = self._verdict(answer)
        if objective.tally.n_refused and result.get("success") and not message:
            objection = "The limit on evaluations was reached."
        if objection and (success or (not message and result.get("success"))):
            success, message = False, objection
        if message:
            result.success = success
            _set_message(result, f"{message} {answer.note}".strip())
            if "status" in result:
                result.status = success_status if success else STOPPED_STATUS
        elif answer.note:
            if result.get("success") and is_noisy:  # scipy's own word stands, but not in silence
                warnings.warn(
                    f"The objective is noisy. {answer.note}", RuntimeWarning, stacklevel=WARNING_LEVEL
                )
            _set_message(result, f"{_message(result).rstrip('. ')}. {answer.note}")
        if self._has_never_changed(answer):
            warnings.warn(NEVER_CHANGED, RuntimeWarning, stacklevel=WARNING_LEVEL)
        if (is_noisy or answer.is_minimum) and "lowest_optimization_result" in result:
            result.lowest_optimization_result.update(success=result.success, message=_message(result))
        return self._with_report(result, self._ending(result, answer, is_ours=bool(message)))

    def _has_never_changed(self, answer: Answer) -> bool:
        """Return whether all the solver's values equal the answer's. A feasibility problem's may well."""
        objective = self._objective
        values = objective.first_values
        is_constant = len(values) > 1 and all(value == answer.value for value in values)
        return is_constant and not objective.region.is_constrained

    def _verdict(self, answer: Answer) -> tuple[bool, str]:
        """Success and the message, or no message if scipy's own are to stand."""
        report = self._session.report
        if answer.is_minimum:
            return True, NO_BETTER if answer.is_noisy else NOTHING_TO_GAIN
        if self.user_stopped and (self.n_own_steps or self._objective.is_dismissed):
            return False, "The callback ended the run."
        if answer.is_minimum is False:
            return False, UNPROVEN if answer.is_noisy else MORE_TO_GAIN
        if report.stopped:
            return report.reason is Reason.STEADY, str(report).splitlines()[0]
        if self._objective.is_dismissed:
            return False, "The limit on evaluations was reached."
        return False, ""

    def _ending(self, result: OptimizeResult, answer: Answer, is_ours: bool) -> Ending:
        report = self._session.report
        is_vetoed = is_ours and not result.success and report.reason is Reason.STEADY
        if report.stopped and answer.is_minimum is None and not is_vetoed:
            sentences = [report.evidence, answer.note]
        elif is_ours:
            sentences = [_message(result)]
        else:
            sentences = [f"The solver ended by itself: {_message(result).rstrip('. ')}."]
        if answer.is_noisy and self._objective.is_rough:
            sentences.append(
                f"Each point repeats its value, but the objective is rough by about {answer.stderr:.2g}."
            )
        elif 0 < answer.stderr < math.inf:
            sentences.append(
                f"The best value is a mean of fresh evaluations, give or take {answer.stderr:.2g}."
            )
        if answer.is_noisy and (self._objective.failures.count or self._objective.penalties):
            sentences.append("Some evaluations failed, and were left out.")
        is_done = bool(answer.is_minimum) or self._session.ending.is_done
        return Ending(" ".join(filter(None, sentences)), is_done=is_done, is_vetoed=is_vetoed)

    def _with_report(self, result: OptimizeResult, ending: Ending) -> OptimizeResult:
        session = self._session
        value = np.ravel(result.get("cost", result.fun))[0]
        if session.watches_objective and math.isfinite(value) and self._objective.region.allows(result.x):
            ending.best_value = float(value)
            if not session.report.n_steps and session.signal is None:  # the solver never called back
                session.add_own_step(np.asarray(result.x), ending.best_value)
        session.ending = ending
        result.report = session.report
        return result

    def _put_answer(self, result: OptimizeResult, answer: Answer) -> None:
        """Put in a point that is not the solver's own, or whose derivatives would be noise."""
        _forget_solvers_point(result, answer)
        result.fun_stderr = answer.stderr
        region = self._objective.region
        for name in result.keys() & {"maxcv", "constr_violation"}:
            result[name] = region.violation(answer.x)
        if "population" in result:  # whose first member is the best
            result.population[0] = answer.x
            result.population_energies[0] = answer.value
        if "allvecs" in result:
            result.allvecs.append(answer.x)
        if "lowest_optimization_result" in result:
            _forget_solvers_point(result.lowest_optimization_result, answer)
        if self._objective.function.to_value is not None:
            self._put_residuals(result, answer)
        _put_fields(result, answer.fields)

    def _put_residuals(self, result: OptimizeResult, answer: Answer) -> None:
        """The fields of least_squares."""
        objective = self._objective
        at_answer = objective.returned_at(answer.x)[-N_FINAL_DRAWS:]  # earlier ones helped to pick the answer
        result.cost = answer.value
        if not len(at_answer) or objective.function.to_value is None:
            return
        # These sums hold one row at a time, since there may be millions of residuals.
        result.fun = sum(at_answer) / len(at_answer)
        result.cost = objective.function.to_value(result.fun)
        result.fun_stderr = np.full(len(result.fun), np.nan)
        if answer.is_exact:
            result.fun_stderr = np.zeros(len(result.fun))
        elif len(at_answer) > 1:
            variance = sum((row - result.fun) ** 2 for row in at_answer) / (len(at_answer) - 1)
            result.fun_stderr = np.sqrt(variance / len(at_answer))
        region = objective.region
        result.active_mask = (answer.x >= region.high).astype(int) - (answer.x <= region.low)
        if answer.is_minimum and answer.is_noisy:
            nearby = [item for item in objective.recent if item.value not in objective.penalties]
            points = np.array([item.x for item in nearby])
            residuals = [np.ravel(item.returned) for item in nearby]
            result.jac = relative_offset.regressed_jacobian(points, residuals)

    def _put_counts(self, result: OptimizeResult, is_noisy: bool) -> None:
        objective = self._objective
        if "cost" in result and not is_noisy:  # least_squares leaves its finite differences out of nfev
            result.nfev += objective.tally.n_own_calls
        else:
            result.nfev = objective.tally.n_calls
        if result.get("njev") is not None:
            result.njev += objective.tally.n_own_gradient_calls
        if (
            "nit" in result
            and self._session.monitor.kind == "solver"
            and (is_noisy or objective.is_dismissed)
        ):
            result.nit = self.n_iterations
        if "nit" in result:
            result.nit += self.n_own_steps
        if "niter" in result:
            result.niter = result.nit


def _forget_solvers_point(result: OptimizeResult, answer: Answer) -> None:
    result.update(x=answer.x, fun=answer.value)
    for name in result.keys() & ABOUT_SOLVERS_POINT:
        result[name] = _nan_like(result[name])


def _put_fields(result: OptimizeResult, fields: Mapping[str, Any]) -> None:
    """Put in what is known at the answer, under the names and in the forms that this solver uses."""
    fields = dict(fields)
    gradient = fields.pop("gradient", None)
    hess_inv = fields.pop("hess_inv", None)
    result.update(fields)
    # Under trust-constr, "jac" holds the Jacobians of the constraints.
    name = "grad" if "grad" in result else "jac"
    if gradient is not None and result.get(name) is not None:
        result[name] = gradient
    if hess_inv is not None and isinstance(result.get("hess_inv"), LbfgsInvHessProduct):
        # From its eigenvectors, L-BFGS builds the very matrix.
        variances, axes = np.linalg.eigh(hess_inv)
        result.hess_inv = LbfgsInvHessProduct(axes.T * variances[:, None], axes.T)
    elif hess_inv is not None and "hess_inv" in result:
        result.hess_inv = hess_inv


def _nan_like(item: Any) -> object:
    if isinstance(item, list | tuple):
        return type(item)(_nan_like(part) for part in item)
    if isinstance(item, LbfgsInvHessProduct):
        unknown = np.full((1, item.shape[0]), np.nan)
        return LbfgsInvHessProduct(unknown, unknown)
    if item is None:
        return None
    return item * math.nan  # which keeps a sparse matrix sparse


def _message(result: OptimizeResult) -> str:
    message = result.get("message", "")
    return " ".join(map(str, message)) if isinstance(message, list) else str(message)


def _set_message(result: OptimizeResult, message: str) -> None:
    result.message = [message] if isinstance(result.get("message"), list) else message
