"""Goes on from a point that a check has not shown to be a minimum, with a solver in the check's own scales.

The variables are divided by their scales and the value by what is left to gain, so that the solver's absolute
tolerances mean the same in any units.
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from .._checks import Floats
from .check import Check
from .constraints import for_slsqp
from .problem import Problem
from .quadratic import MAX_MOVES_WITH_CROSS_TERMS

TOLERANCE = 1e-9  # A solver ends when a step gains less than this share of what the check expected.
MAX_STEPS = 200  # The next check then gives fresh scales.
SIMPLEX_SHARE = 0.05  # This is scipy's own share of each variable's size.
SIMPLEX_TOLERANCE = 1e-4
LONGEST_SCALE = 0.1  # This share of a variable's size is its scale, unless its curvature gives a shorter one.
PENALTY_RATIO = 1e9  # A step that changes the value so many times as much as the opposite one has failed.


class Interrupted(Exception):
    """Leaves the solver when the user asks for a stop, or when a limit is used up."""


class Descent:
    """One run of a solver. `x` and `value` are the lowest allowed point so far."""

    def __init__(self, problem: Problem, check: Check, take_step: Callable[[Floats, float], bool]) -> None:
        """`take_step` hears of each step that gains, in the user's units. It returns True to end the run."""
        self._problem = problem
        self._check = check
        self._take_step = take_step
        self.x = check.lowest_x
        self.value = check.lowest_value
        self.fields: dict[str, Any] = {}  # A subclass may put entries for scipy's result here.
        self.was_interrupted = False
        self._start = self.x
        self._start_value = self.value
        self._reported_value = self.value
        self._is_free = check.sizes > 0

    def run(self, step: float | None) -> None:
        """Follow the gradient from differences of this step, or use a simplex if no step is smooth."""
        try:
            # The solver's warnings are about a problem that the user has not posed.
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.filterwarnings("ignore", module="scipy.optimize")
                if step is not None:
                    self._follow_gradient(step)
                elif len(self.x) <= MAX_MOVES_WITH_CROSS_TERMS:
                    self._shrink_simplex()
        except Interrupted:
            self.was_interrupted = True

    def _follow_gradient(self, step: float) -> None:
        region = self._problem.region
        unit, scales, steps = self._scales(step)

        def value_and_gradient(z: Floats) -> tuple[float, Floats]:
            x = self._point(scales, z)
            value, gradient = self._value_and_gradient(x, steps)
            # A failed run, or a penalty, would send the line search to a step of 0. A mild bowl around the
            # start takes its place, from which the search backs off by a moderate step.
            wall = self._start_value + unit
            if not value < wall + unit * (z @ z):
                return 1 + float(z @ z), 2 * z
            return float(value - self._start_value) / unit, (scales * gradient)[self._is_free] / unit

        options: dict[str, Any] = {"method": "L-BFGS-B"}
        if region.is_constrained:
            to_point = functools.partial(self._point, scales)
            constraints = for_slsqp(region, to_point, ("eq", "ineq"), self._check.face.distances)
            options = {"method": "SLSQP", "constraints": constraints}
        optimize.minimize(
            value_and_gradient,
            np.zeros(self._is_free.sum()),
            jac=True,
            bounds=self._bounds(scales),
            tol=TOLERANCE,
            callback=self._after_step,
            options={"maxiter": MAX_STEPS},
            **options,
        )

    def _shrink_simplex(self) -> None:
        check = self._check
        scales = SIMPLEX_SHARE * check.sizes
        inward = np.where(self._start + scales <= self._problem.region.high, 1.0, -1.0)[self._is_free]

        def value_at(z: Floats) -> float:
            x = self._point(scales, z)
            self._stop_if_out_of_calls(1)
            (value,) = self._problem.evaluate([x])
            self._note(x, value)
            return math.inf if math.isnan(value) else value

        optimize.minimize(
            value_at,
            0 * inward,
            method="Nelder-Mead",
            bounds=self._bounds(scales),
            callback=self._after_step,
            options={
                "initial_simplex": np.r_[[0 * inward], np.diag(inward)],
                "xatol": SIMPLEX_TOLERANCE / SIMPLEX_SHARE,
                "fatol": check.negligible / 10 or math.inf,
            },
        )
        self._put_back_idle_variables()

    def _put_back_idle_variables(self) -> None:
        """Undo each move that makes no difference, since a simplex moves all the variables."""
        for index in np.flatnonzero(self.x != self._check.x):
            x = self.x.copy()
            x[index] = self._check.x[index]
            if self._problem.evaluate([x])[0] == self.value:
                self.x = x

    def _scales(self, step: float) -> tuple[float, Floats, Floats]:
        """Return the unit of the value, each variable's scale, and its step for finite differences."""
        check = self._check
        model = check.model
        assert model is not None
        steps = np.maximum(step * check.sizes, np.abs(model.moves).max(axis=0, initial=0.0))
        scales = LONGEST_SCALE * steps / step
        slopes = np.abs(model.gradient)
        # Where the function is straight, it counts as curved enough to end a Newton step at that scale.
        curvatures = np.maximum(np.abs(model.curvatures), step * slopes / LONGEST_SCALE)
        is_curved = curvatures > 0
        unit = max(np.sum(slopes[is_curved] ** 2 / curvatures[is_curved]), check.negligible)
        unit = unit or np.abs(curvatures).max(initial=0.0) or 1.0
        # Where a move is along one variable, its curvature gives that variable's scale.
        for move, curvature in zip(model.moves[is_curved], curvatures[is_curved]):
            if np.count_nonzero(move) == 1:
                scales[move != 0] = np.minimum(scales, np.abs(move) * math.sqrt(unit / curvature))[move != 0]
        return float(unit), scales, steps

    def _value_and_gradient(self, x: Floats, steps: Floats) -> tuple[float, Floats]:
        problem = self._problem
        self._stop_if_out_of_calls(1 if problem.has_gradient else 1 + 2 * len(x))
        (value,), (gradient,) = problem.evaluate_with_gradients(x[None], anywhere=True)
        self._note(x, value)
        if not problem.has_gradient and math.isfinite(value):
            gradient = self._differences(
                x, value, steps, lambda points: problem.evaluate(points, anywhere=True)
            )
        return value, gradient

    def _differences(self, x: Floats, at_x: Any, steps: Floats, evaluate: Callable[[Floats], Any]) -> Floats:
        """Return the derivatives by central differences, one row a variable. They keep within the bounds."""
        region = self._problem.region
        derivatives = np.zeros((len(x), *np.shape(at_x)))
        for index in np.flatnonzero(self._is_free):
            points = np.tile(x, (2, 1))
            points[:, index] += steps[index] * np.array([1, -1])
            points = np.clip(points, region.low, region.high)
            results = list(evaluate(points))
            # A side that fails, or that hits a penalty, gives way to the centre.
            changes = [np.abs(result - at_x).max() for result in results]
            for side in (0, 1):
                is_penalty = changes[side] > PENALTY_RATIO * changes[1 - side] > 0
                if is_penalty or not math.isfinite(changes[side]):
                    points[side] = x
                    results[side] = at_x
            if width := points[0, index] - points[1, index]:
                derivatives[index] = (results[0] - results[1]) / width
        return derivatives

    def _point(self, scales: Floats, z: Floats) -> Floats:
        x = self._start.copy()
        x[self._is_free] += scales[self._is_free] * z
        return self._problem.region.clip(x)

    def _bounds(self, scales: Floats) -> optimize.Bounds:
        region = self._problem.region
        low, high = ((np.array([region.low, region.high]) - self._start) / scales)[:, self._is_free]
        return optimize.Bounds(np.minimum(low, 0), np.maximum(high, 0))

    def _note(self, x: Floats, value: float) -> None:
        if value < self.value and self._problem.region.allows(x) and self._check.face.keeps_constraints(x):
            self.x = x
            self.value = float(value)

    def _stop_if_out_of_calls(self, n_needed: int) -> None:
        if self._problem.n_left < n_needed:
            raise Interrupted

    def _after_step(self, _: object) -> None:
        # The user hears only of steps that can change the answer.
        check = self._check
        if self.value == self._reported_value or check.is_negligible(
            check.value - self.value, self.x - check.x
        ):
            return
        self._reported_value = self.value
        if self._take_step(self.x, self.value):
            raise Interrupted
