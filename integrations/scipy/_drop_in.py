"""One call of a drop-in: the solver runs under supervision, and then come the phases of `DropIn.conclude`."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ssconverge import Reason
from ssconverge._checks import Floats, scalar
from ssconverge._noisy.check import NEGLIGIBLE_SHARE_OF_VALUE, Check
from ssconverge._noisy.constraints import project
from ssconverge._noisy.descent import Descent
from ssconverge._noisy.halving import candidates_among
from ssconverge._noisy.noise import N_REPEATS, Retries
from ssconverge._noisy.roughness import estimate_roughness, typical_sizes
from ssconverge._noisy.search import N_FINAL_DRAWS, Answer, NoisySearch, can_refine
from ssconverge._noisy.supervision import Supervisor
from ssconverge.monitor import Kind

from ._callback import SteadyStateCallback
from ._final_check import NOT_CHECKED, FinalCheck
from ._function import Evaluation
from ._objective import Objective
from ._results import Results

NOT_REFINED = "A check did not show a minimum here, but your options end the run."
MIN_EVALUATIONS = N_REPEATS + N_FINAL_DRAWS  # with fewer we can do nothing about noise
MIN_CALLS_FOR_CHECK = 7


class Halt(Exception):
    """Leaves a solver that offers its callback no other way out."""


class Plan(NamedTuple):
    """What may follow the solver's end."""

    max_steps: float = math.inf  # The user's limit on iterations has left so many.
    refines: bool = True  # Whether the user allows a local search of ours.
    is_loose: bool = False  # Whether the user has set a loose tolerance.
    is_local: bool = True  # Whether the answer rests on a local solver, which roughness can stop.
    population: tuple[Floats, Floats] | None = None  # Under noise these points and values are candidates.
    polish: Callable[[], Answer] | None = None  # It improves an exact answer before the check.
    descent: Callable[..., Descent] = Descent


class DropIn:
    """As a context manager, it leaves the best point so far in ``stop.result`` if the run fails."""

    def __init__(
        self,
        stop: SteadyStateCallback,
        kind: Kind,
        start: ArrayLike,
        objective: Objective,
        budget: float | None,
        tell_user: Callable[[OptimizeResult], bool],
    ) -> None:
        """`tell_user` calls the user's callback with a step, and returns True if that asks for a stop."""
        self._stop = stop
        self._tell_user = tell_user
        self._kind = kind
        self._start = np.ravel(start).astype(float)
        self.objective = objective
        is_checked = stop.confirm and kind == "solver"
        self.session = stop._open(kind, start, is_checked, budget)
        self.session.upper_bounds = objective.region.high
        self.results = Results(objective, self.session)
        self._supervisor = Supervisor(objective, self._start, stop.noisy) if stop.confirm else None
        self._last_step = math.inf  # Our own steps end at this count.
        # A failed member soon drops out of a population, and a small strict limit is the solver's alone.
        has_room = not objective.tally.is_limit_strict or objective.tally.limit > MIN_EVALUATIONS
        if stop.confirm and kind != "population" and has_room:
            objective.failures.retries = Retries()
            objective.after_solver_call.append(self._supervise_call)

    def __enter__(self) -> Self:
        self._stop._result = None
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is not None:
            self._publish(self.results.after_error(error, self.noise or 0.0))

    @property
    def noise(self) -> float | None:
        """The standard deviation of the noise, or None while that is not known."""
        return self._supervisor.noise if self._supervisor else None

    # While the solver runs

    def _supervise_call(self, evaluation: Evaluation) -> None:
        supervisor = self._supervisor
        lowest = self.objective.lowest
        if supervisor is None or lowest is None:
            return
        may_take_over = self._kind == "solver" and not self.session.follows_detector
        is_out = supervisor.is_out_of_evaluations(lowest.x, lowest.value)
        if is_out or (may_take_over and supervisor.has_noise_stalled_solver(lowest.x, lowest.value)):
            self.objective.dismiss_solver()

    def take_iteration(self, result: OptimizeResult) -> bool:
        """Take what a solver hands its callback. True means stop."""
        if self.objective.is_dismissed:
            return True
        self.results.n_iterations += 1
        if self._user_stops(result):
            return True
        if result.fun is None or not self.objective.region.allows(result.x):
            return False
        self._note_step()
        return self._stop_stands(self.session.add_iteration(result, self.noise, self._hold()))

    def take_hop(self, x: Floats, value: float) -> bool:
        self._note_step()
        return self._stop_stands(self.session.add_hop(x, value, self.noise, self._hold()))

    def _user_stops(self, step: OptimizeResult) -> bool:
        try:
            self.results.user_stopped = self._tell_user(step)
        except StopIteration:
            self.results.user_stopped = True
        return self.results.user_stopped

    def _note_step(self) -> None:
        if self._supervisor and self.objective.lowest:
            self._supervisor.note_step(self.objective.lowest.x, self.objective.lowest.value)

    def _hold(self) -> str:
        """Return what a stop must wait for, in words for the report, or nothing."""
        if self._supervisor is None or self.session.follows_detector:
            return ""
        if self.noise and self._kind == "solver" and not can_refine(self.objective):
            return "the solver's own end"
        return "a point that proves to be a minimum" if self._supervisor.is_stalled else ""

    def _stop_stands(self, has_stopped: bool) -> bool:
        """Lift a stop of the monitor's that fails our check."""
        if has_stopped and not self._passes_check():
            self.session.monitor.resume()
            has_stopped = False
        self._stop._show_progress(self.session, has_ended=False)
        return has_stopped

    def _passes_check(self) -> bool:
        """Return whether a stop of the monitor's may stand. A detector that the user wrote needs no check."""
        lowest = self.objective.lowest
        if self._supervisor is None or lowest is None or self.session.follows_detector:
            return True
        if self.session.ending.is_done or self._has_reached_ideal(lowest.value):
            return True
        if not self._supervisor.has_fresh_noise(lowest.x, lowest.value):
            return False
        if self.noise or self._kind != "solver":
            return True
        return self._supervisor.is_at_minimum(lowest.x, lowest.value, self._least_gain(lowest.value))

    def _has_reached_ideal(self, value: float) -> bool:
        monitor = self.session.monitor
        return monitor.ideal is not None and 0 <= value - monitor.ideal <= (monitor.min_gain or 0.0)

    def _least_gain(self, value: float) -> float:
        """Return the gain that is nothing to the user, or beside the variance of a fit's residuals."""
        min_gain = self.session.monitor.min_gain or 0.0
        if self.session.is_fit and self.session.ending.is_done:
            return max(min_gain, NEGLIGIBLE_SHARE_OF_VALUE * abs(value))
        return min_gain

    # When it has ended

    def conclude(self, result: OptimizeResult, plan: Plan) -> Answer:
        """Return the answer, given the solver's result. Every run ends in a check here, or says why not."""
        objective = self.objective
        value = scalar("the objective", result.get("cost", result.fun))
        found = self._solvers_answer(np.asarray(result.x, float), value)
        self._last_step = self.results.n_own_steps + plan.max_steps
        supervisor = self._supervisor
        if supervisor is not None and not objective.region.allows(found.x):
            found = self._nearest_allowed_if_noisy(supervisor, found)
        if supervisor is None or not math.isfinite(found.value) or not np.isfinite(found.x).all():
            return found._replace(stderr=0.0 if self.noise == 0 else math.nan, note=NOT_CHECKED)

        # Noise can vanish at one point, or repeat a value by chance, so an exact function is tried once more.
        noise = 0.0
        if objective.region.allows(found.x):
            noise = self.noise or supervisor.estimate_noise(found.x, found.value)
        if noise and not supervisor.is_rounding(found.value):
            return self._search(found, noise, plan)
        if noise:
            answer = self._check(supervisor, found, result, plan)
            return NoisySearch(objective, self._start, noise).evaluate(answer, N_REPEATS // 2)
        if plan.polish is not None and self.noise == 0 and not self.results.user_stopped:
            found = plan.polish()
        found = found._replace(stderr=0.0 if self.noise == 0 else math.nan)
        return self._check(supervisor, found, result, plan)

    def _check(self, supervisor: Supervisor, found: Answer, result: OptimizeResult, plan: Plan) -> Answer:
        """Return the answer on an exact function, after the final check and any steps that follow it."""
        objective = self.objective
        report = self.session.report
        has_succeeded = report.reason is Reason.STEADY if report.stopped else bool(result.get("success"))
        is_users_stop = self.results.user_stopped or (report.stopped and self.session.follows_detector)
        is_at_limit = plan.max_steps <= 0 or objective.n_left < MIN_CALLS_FOR_CHECK
        # A global search that has failed is not mended by a local minimum.
        is_hopeless = not has_succeeded and (report.stopped or not plan.is_local)
        if is_users_stop or is_at_limit or is_hopeless or objective.is_opaque:
            return found._replace(note=NOT_CHECKED)
        if self._has_reached_ideal(found.value):
            return found
        x, value = found.x, found.value
        if not objective.region.allows(x):
            # Some solvers succeed a little outside their constraints.
            if not has_succeeded:
                return found._replace(note=NOT_CHECKED)
            x, value = self._nearest_allowed(x)
            if not math.isfinite(value):
                return found._replace(note=NOT_CHECKED)

        least_gain = self._least_gain(value)
        check = supervisor.check(x, value, least_gain, result.get("grad"))
        if not check.is_minimum and self._is_content(check, plan):
            return found._replace(note=NOT_REFINED)
        self.results.best_so_far = found
        final = FinalCheck(
            objective,
            supervisor,
            lambda check: plan.descent(objective, check, self._take_descent_step),
            lambda answer: self._search_if_rough(answer, plan),
        )
        has_strayed = self._kind == "solver" and not plan.is_loose and check.has_strayed(self._start)
        answer = final.go_on(check, least_gain)
        if has_strayed and not self.results.user_stopped:
            answer = final.try_again_from(objective.region.clip(self._start), answer, check.negligible)
        # Our steps lift a stop of the monitor's, so its success no longer stands and the check must speak.
        is_stop_lifted = report.stopped and not self.session.report.stopped
        return self._choose(found, answer, check, has_succeeded and not is_stop_lifted)

    def _choose(self, found: Answer, answer: Answer, check: Check, has_succeeded: bool) -> Answer:
        """Return the solver's answer or the check's. An `is_minimum` of None leaves the verdict to scipy."""
        has_moved = answer.x is not check.x
        was_cut_short = self.objective.n_left < 1 or answer.is_minimum is None
        if was_cut_short:
            return answer._replace(is_minimum=False) if has_moved else found._replace(note=NOT_CHECKED)
        if not has_moved:
            return found if has_succeeded else found._replace(is_minimum=answer.is_minimum)
        if has_succeeded and check.is_negligible(check.value - answer.value, answer.x - check.x):
            return answer._replace(is_minimum=None)
        return answer

    def _is_content(self, check: Check, plan: Plan) -> bool:
        """Return whether the user has chosen to leave what is still to gain."""
        if not plan.refines:
            return True
        if not plan.is_loose or not self.objective.first_values:
            return False
        # A tolerance that has kept the solver from most of the way was given in the wrong units.
        progress = self.objective.first_values[0] - check.value
        return progress > 0 and (check.model is None or check.gain < progress)

    def _search_if_rough(self, found: Answer, plan: Plan) -> Answer | None:
        objective = self.objective
        if not plan.is_local:
            return None
        roughness = estimate_roughness(objective, found.x, self._start)
        if not roughness:
            return None
        objective.is_rough = True
        return self._search(found, roughness, plan._replace(population=None))

    def _search(self, found: Answer, noise: float, plan: Plan) -> Answer:
        """The phases under noise: select among candidates, refine, and evaluate afresh."""
        objective = self.objective
        population = plan.population
        self.results.best_so_far = found
        start = self._start if self._kind == "solver" else found.x
        min_gain = self.session.monitor.min_gain or 0.0
        search = NoisySearch(objective, start, noise, self._n_planned(population), min_gain)
        if self.results.user_stopped:
            return search.evaluate(found._replace(note=NOT_CHECKED))

        candidates = [] if population is None else candidates_among(objective, *population)
        answer = found._replace(x=search.select([found.x, *candidates]))
        if plan.refines and not self.session.follows_detector and not objective.is_opaque:
            has_several_basins = self._kind == "population" and not self.session.report.stopped
            other_basins = candidates[1:] if has_several_basins else []
            max_steps = self._last_step - self.results.n_own_steps
            answer = search.refine(answer, other_basins, max_steps, self._take_own_step)
        else:
            answer = answer._replace(note=NOT_CHECKED)
        return search.evaluate(answer)

    def _solvers_answer(self, x: Floats, value: float) -> Answer:
        """Return the solver's point, or its lowest if we cut it short or noise has sent it astray."""
        objective = self.objective
        lowest = objective.lowest
        is_misled = bool(self.noise) or objective.failures.are_random
        is_astray = not value < math.inf or (self._kind == "solver" and is_misled)
        has_stand_in = objective.is_dismissed or (
            objective.tally.n_refused > 0 and value == objective.highest
        )
        if lowest is not None and (has_stand_in or (is_astray and self._supervisor)):
            return Answer(np.asarray(lowest.x, float), lowest.value)
        return Answer(x, value)

    def _nearest_allowed_if_noisy(self, supervisor: Supervisor, found: Answer) -> Answer:
        """Return the nearest allowed point under noise, which can keep a solver from its constraints."""
        if self.noise == 0 or self.results.user_stopped or not np.isfinite(found.x).all():
            return found
        x, value = self._nearest_allowed(found.x)
        if math.isfinite(value) and supervisor.estimate_noise(x, value):
            return Answer(x, value)
        return found

    def _nearest_allowed(self, x: Floats) -> tuple[Floats, float]:
        nearest = project(self.objective.region, x, typical_sizes(x, self._start))
        return nearest, float(self.objective.evaluate([nearest])[0])

    def _take_descent_step(self, x: Floats, value: float) -> bool:
        """Return True if the user asks for a stop, or if their limit on iterations is used up."""
        return self._take_own_step(x, value) or self.results.n_own_steps >= self._last_step

    def _n_planned(self, population: object) -> float:
        """The evaluations that a global search would have made in all its iterations."""
        report = self.session.report
        if population is None:
            return math.inf
        return self.objective.n_evaluations * max(
            (self.session.monitor.budget or 0) / max(report.n_steps, 1), 1
        )

    def _take_own_step(self, x: Floats, value: float) -> bool:
        """Record a step of ours, and return True if the user asks for a stop."""
        results = self.results
        results.n_own_steps += 1
        if math.isfinite(value):
            results.best_so_far = Answer(x, value)
        self.session.add_own_step(x, value)
        self._stop._show_progress(self.session, has_ended=False)
        return self._user_stops(
            OptimizeResult(x=x.copy(), fun=value, nit=results.n_iterations + results.n_own_steps)
        )

    def finish(
        self, result: OptimizeResult, answer: Answer, *, success_status: int = 0, objection: str = ""
    ) -> OptimizeResult:
        """scipy's result, brought up to date. An `objection` turns a success into a failure."""
        self.objective.raise_if_dead()
        if self.objective.failures.n_in_a_row >= N_REPEATS:
            objection = "The objective has stopped giving values, even where it once did."
        return self._publish(self.results.after_end(result, answer, success_status, objection))

    def _publish(self, result: OptimizeResult) -> OptimizeResult:
        self._stop._result = result
        self._stop._show_progress(self.session, has_ended=True)
        return result
