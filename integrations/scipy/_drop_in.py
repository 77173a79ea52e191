"""One call of a drop-in: the solver runs under supervision, and then come the phases of `DropIn.conclude`."""

from __future__ import annotations

import math
from collections.abc import Callable
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ssconverge._checks import Floats, scalar
from ssconverge._noisy.constraints import project
from ssconverge._noisy.halving import candidates_among
from ssconverge._noisy.noise import N_REPEATS, Retries
from ssconverge._noisy.roughness import typical_sizes
from ssconverge._noisy.search import N_FINAL_DRAWS, Answer, NoisySearch, can_refine
from ssconverge._noisy.supervision import Supervisor
from ssconverge.monitor import Kind

from ._callback import SteadyStateCallback
from ._function import Evaluation
from ._objective import Objective
from ._results import Results

UNCHECKED = "Nothing has shown that this point is a minimum."
MIN_EVALUATIONS = N_REPEATS + N_FINAL_DRAWS  # with fewer we can do nothing about noise


class Halt(Exception):
    """Leaves a solver that offers its callback no other way out."""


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
        """Its standard deviation, or None while that is not known."""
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
        """A stop needs none if the user wrote the detector, or if a fit's residuals or the ideal show it."""
        monitor = self.session.monitor
        lowest = self.objective.lowest
        if (
            self._supervisor is None
            or lowest is None
            or self.session.follows_detector
            or self.session.ending.is_done
        ):
            return True
        min_gain = monitor.min_gain or 0.0
        if monitor.ideal is not None and 0 <= lowest.value - monitor.ideal <= min_gain:
            return True
        if not self._supervisor.has_fresh_noise(lowest.x, lowest.value):
            return False
        if self.noise or self._kind == "population":
            return True
        return self._supervisor.is_at_minimum(lowest.x, lowest.value, min_gain)

    # When it has ended

    def conclude(
        self,
        x: ArrayLike,
        value: ArrayLike,
        *,
        population: tuple[Floats, Floats] | None = None,
        refines: bool = True,
        max_steps: float = math.inf,
        is_local: bool = True,
    ) -> Answer:
        """The answer, given the solver's. Under noise a `population` and its values give more candidates.

        A search `is_local` if it rests on a local solver, which roughness can stop.
        """
        objective = self.objective
        found = self._solvers_answer(np.asarray(x, float), scalar("the objective", value))
        supervisor = self._supervisor
        if supervisor is not None and not objective.region.allows(found.x):
            found = self._nearest_allowed_if_noisy(supervisor, found)
        if supervisor is None or not math.isfinite(found.value) or not objective.region.allows(found.x):
            return found._replace(stderr=0.0 if self.noise == 0 else math.nan)

        # Noise can vanish at one point, or repeat a value by chance, so an exact function is tried once more.
        noise = self.noise or supervisor.estimate_noise(found.x, found.value)
        if noise:
            return self._search(found, noise, population, refines, max_steps)
        if is_local and max_steps > 0 and self._may_be_misled_by_roughness():
            roughness = supervisor.check_roughness(found.x, found.value)
            answer = self._search(found, roughness, None, refines, max_steps) if roughness else found
            if answer.value < found.value:  # the check may be wrong, so the solver's answer must be beaten
                return answer
            return found._replace(stderr=0.0)
        return found._replace(stderr=0.0 if self.noise == 0 else math.nan)

    def _search(
        self,
        found: Answer,
        noise: float,
        population: tuple[Floats, Floats] | None,
        refines: bool,
        max_steps: float,
    ) -> Answer:
        """The phases under noise: select among candidates, refine, and evaluate afresh."""
        objective = self.objective
        self.results.best_so_far = found
        start = self._start if self._kind == "solver" else found.x
        search = NoisySearch(objective, start, noise, self._n_planned(population))
        if self.results.user_stopped:
            return search.evaluate(found)
        if self._supervisor and self._supervisor.is_rounding(found.value):
            return search.evaluate(found, N_REPEATS // 2)

        candidates = [] if population is None else candidates_among(objective, *population)
        answer = found._replace(x=search.select([found.x, *candidates]))
        if refines and not self.session.follows_detector and not objective.is_opaque:
            has_several_basins = self._kind == "population" and not self.session.report.stopped
            other_basins = candidates[1:] if has_several_basins else []
            answer = search.refine(answer, other_basins, max_steps, self._take_own_step)
        elif not self.session.report.stopped:
            answer = answer._replace(note=UNCHECKED)
        return search.evaluate(answer)

    def _may_be_misled_by_roughness(self) -> bool:
        """A user's own gradient is not, and a stop of the user's own is no claim of a minimum."""
        is_users_stop = self.results.user_stopped or self.session.follows_detector
        objective = self.objective
        return not (
            objective.has_gradient
            or objective.is_opaque
            or is_users_stop
            or objective.n_left < MIN_EVALUATIONS
        )

    def _solvers_answer(self, x: Floats, value: float) -> Answer:
        """That is its lowest point, if it was dismissed, or if noise or a failed run has sent it astray."""
        objective = self.objective
        lowest = objective.lowest
        is_misled = bool(self.noise) or objective.failures.are_random
        is_astray = not math.isfinite(value) or (self._kind == "solver" and is_misled)
        has_stand_in = objective.is_dismissed or (
            objective.tally.n_refused > 0 and value == objective.highest
        )
        if lowest is not None and (has_stand_in or (is_astray and self._supervisor)):
            return Answer(np.asarray(lowest.x, float), lowest.value)
        return Answer(x, value)

    def _nearest_allowed_if_noisy(self, supervisor: Supervisor, found: Answer) -> Answer:
        """Noise can keep a solver from ever meeting its constraints."""
        if self.noise == 0 or self.results.user_stopped or not np.isfinite(found.x).all():
            return found
        x = project(self.objective.region, found.x, typical_sizes(found.x, self._start))
        (value,) = self.objective.evaluate([x])
        if math.isfinite(value) and supervisor.estimate_noise(x, value):
            return Answer(x, value)
        return found

    def _n_planned(self, population: object) -> float:
        """The evaluations that a global search would have made in all its iterations."""
        report = self.session.report
        if population is None:
            return math.inf
        return self.objective.n_evaluations * max(
            (self.session.monitor.budget or 0) / max(report.n_steps, 1), 1
        )

    def _take_own_step(self, x: Floats, value: float) -> bool:
        """True if the user asks for a stop."""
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
