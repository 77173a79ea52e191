"""Checks whether a point is a minimum of a function that repeats its values, in each variable's own scale.

A line through the point shows whether the function is smooth there: four of its values must lie on a parabola
(Moré and Wild, 2011, doi:10.1137/100786125). If so, a quadratic model says what is left to gain. Steps are
shares of each variable's size, and gains are compared with the function's own values, so no unit matters.
"""

from __future__ import annotations

import math
from statistics import median_low

import numpy as np

from .._checks import Floats
from .face import Face
from .noise import ROUNDING
from .problem import Problem
from .quadratic import MAX_MOVES_WITH_CROSS_TERMS, ROUNDING_SPACINGS, Quadratic
from .roughness import typical_sizes
from .sizes import narrowed_sizes

FIRST_STEP = 1e-4
FAR_STEP = 0.03
# The longer steps see past float32, rounding and jitter. The shorter ones suit a variable such as a date.
STEPS = FIRST_STEP, 3e-3, FAR_STEP, 1e-6, 1e-8
INNER_POINTS = 0.6, -0.45  # These are shares of a step.
MAX_MISFIT_SHARE = 0.03  # A smooth line leaves its parabola by less than this share of the parabola's rise.

NEGLIGIBLE_SHARE_OF_VALUE = 0.005
# A constant in the value must not excuse a gain, so it is also compared with the change over a far step.
NEGLIGIBLE_SHARE_OF_FAR_CHANGE = 3e-4
# One sharp variable must not excuse it either, so it is compared with such a step in a typical variable too.
NEGLIGIBLE_SHARE_OF_TYPICAL_RISE = 0.03
# Where the minimum is 0, all of the value is always left to gain. Then a move is negligible if it is this
# share of the way that the solver has come, or less.
ALL_OF_THE_VALUE = 0.99
NEGLIGIBLE_MOVE = 1e-3
# That needs variables that all matter about as much. A start in the wrong units does not have them.
MIN_CURVATURE_RATIO = 1e-6
PLATEAU_MOVE = 0.03
NO_GAIN_SHARE = 1e-4  # This share of a negligible gain is no gain at all.
STRAYED_SIZES = 10.0  # A variable has gone far if it has grown to so many times its size at the start.


class Check:
    """Probes around `x` for a minimum. Its methods probe further, if the first probes do not show one.

    `is_minimum` may be False at a minimum, as on a kink. Only going on from there can settle that.
    """

    def __init__(
        self,
        problem: Problem,
        x: Floats,
        value: float,
        start: Floats,
        least_gain: float,
        gradient: Floats | None,
        sizes: Floats | None = None,
    ) -> None:
        """A gain under `least_gain` is negligible. A `gradient` saves calls with many variables."""
        self._problem = problem
        self.x = x
        self.value = value
        self.lowest_x = x
        self.lowest_value = value
        if len(x) <= MAX_MOVES_WITH_CROSS_TERMS:
            gradient = None
        if sizes is None:
            sizes = typical_sizes(x, start)
        self.face = Face(problem.region, x, sizes, gradient)
        self.sizes = self.face.sizes
        self._start = start
        self._gradient = gradient
        self._least_gain = max(least_gain, ROUNDING * abs(value))
        # This is how far the solver has come, as a share of the sizes.
        self._way = min(float(self._shares((x - start)[None])[0]), 1.0)
        rng = np.random.default_rng(0)
        n_moves = len(self.face.along)
        self._direction = (rng.uniform(0.5, 1, n_moves) * rng.choice([-1, 1], n_moves)) @ self.face.along
        self._line = {0.0: 0.0}  # It maps each distance along that direction to the change of the value.

        self.negligible = max(NEGLIGIBLE_SHARE_OF_VALUE * abs(value), self._least_gain)
        far_changes = np.abs(self._on_line(FAR_STEP * np.array([-1, 1])))
        if n_moves and np.isfinite(far_changes).any():
            self._limit_negligible(NEGLIGIBLE_SHARE_OF_FAR_CHANGE * np.nanmin(far_changes))

        self.model: Quadratic | None = None
        self.gain = math.inf  # This is what the model expects.
        if self._is_smooth(FIRST_STEP, INNER_POINTS[:1]):
            self._fit_model(FIRST_STEP)
        self.is_minimum = self._does_model_show_minimum() and self._do_inward_moves_rise()

    @property
    def has_found_lower(self) -> bool:
        """Whether some probe was clearly lower than the point."""
        return not self.is_negligible(self.value - self.lowest_value, self.lowest_x - self.x)

    @property
    def has_hidden_steps(self) -> bool:
        """Whether the model shows a minimum and yet a far probe is lower: a smooth term may hide steps."""
        return self.gain <= self.negligible and self.has_found_lower

    def has_strayed(self, start: Floats) -> bool:
        """Return whether a solver may have leapt from the start to a plateau, where no step can gain."""
        is_far = np.any(np.abs(self.x) > STRAYED_SIZES * typical_sizes(start, start))
        return bool(is_far) and (self.model is None or self.model.has_grown or not self.is_minimum)

    def is_negligible(self, gain: float, move: Floats) -> bool:
        """Return whether a gain, which needs this move, is not worth having."""
        if gain <= self.negligible:
            return True
        return gain >= ALL_OF_THE_VALUE * abs(self.value) and self._is_within(
            NEGLIGIBLE_MOVE * self._way, move
        )

    def narrowed(self) -> Check:
        """Return this check, or one with smaller steps in the variables along which the function is sharp."""
        if len(self.x) > MAX_MOVES_WITH_CROSS_TERMS:
            return self
        sizes = narrowed_sizes(self._problem.evaluate, self.x, self.value, self.sizes)
        if np.array_equal(sizes, self.sizes):
            return self
        return Check(self._problem, self.x, self.value, self._start, self._least_gain, self._gradient, sizes)

    def find_smooth_step(self) -> float | None:
        """Return the step at which the function is smooth, and fit the model there. None if there is none."""
        for step in STEPS:
            if self._is_smooth(step, INNER_POINTS):
                if step != FIRST_STEP or self.model is None:
                    self._fit_model(step)
                if self.model is not None:
                    return step
        self.model = None
        return None

    def is_convex(self) -> bool:
        """Return whether the slopes only grow along the line, as on a kink and unlike on a rough function."""
        distances, changes = np.transpose(
            [item for item in sorted(self._line.items()) if math.isfinite(item[1])]
        )
        errors = ROUNDING * (abs(self.value) + np.abs(changes[1:])) / np.diff(distances)
        slopes = np.diff(changes) / np.diff(distances)
        return not np.any(np.diff(slopes) < -errors[1:] - errors[:-1])

    def _limit_negligible(self, gain: float) -> None:
        self.negligible = max(min(self.negligible, gain), self._least_gain)

    def _does_model_show_minimum(self) -> bool:
        if self.model is None or self.has_found_lower:
            return False
        gain, move = self.model.newton_step()
        if gain <= self.negligible:
            # A small gain from a long move is the sign of a plateau, beyond which much more may lie.
            return self._is_within(PLATEAU_MOVE, move) or gain <= NO_GAIN_SHARE * self.negligible
        curvatures = self.model.curvatures * (FIRST_STEP / self._shares(self.model.moves)) ** 2
        all_matter = curvatures.min() > MIN_CURVATURE_RATIO * curvatures.max()
        return bool(all_matter) and self.is_negligible(gain, move)

    def _do_inward_moves_rise(self) -> bool:
        """Return whether nothing is gained by leaving an active bound or constraint."""
        changes = self._change_by(FIRST_STEP * self.face.inward)
        # A step so short shows only that share of what a move of the variable's size would gain.
        least_fall = max(FIRST_STEP * self.negligible, ROUNDING_SPACINGS * np.spacing(abs(self.value)))
        return not np.any(changes < -least_fall)

    def _fit_model(self, step: float) -> None:
        model = Quadratic(self._change_by, self.face.along, step, self.value)
        self.model = model if model.is_finite else None
        self.gain = model.newton_step()[0] if model.is_finite else math.inf
        far_rises = model.curvatures / 2 * (FAR_STEP / self._shares(model.moves)) ** 2
        if model.is_finite and np.any(far_rises > 0):
            self._limit_negligible(NEGLIGIBLE_SHARE_OF_TYPICAL_RISE * median_low(far_rises[far_rises > 0]))

    def _is_smooth(self, step: float, inner_points: tuple[float, ...]) -> bool:
        if not self._direction.any():
            return True
        inner = np.array(inner_points)
        down, up = self._on_line(step * np.array([-1, 1]))
        rise = (up + down) / 2
        rounding = ROUNDING * (abs(self.value) + abs(up))
        if not abs(up) + abs(down) > rounding:
            return False
        misfits = self._on_line(step * inner) - inner * (up - down) / 2 - inner**2 * rise
        return bool(np.all(np.abs(misfits) <= MAX_MISFIT_SHARE * abs(rise) + rounding / 10))

    def _is_within(self, share: float, move: Floats) -> bool:
        return bool(np.all(np.abs(move) <= share * self.sizes))

    def _shares(self, moves: Floats) -> Floats:
        """Return the length of each move, as the largest share of a variable's size."""
        return np.max(np.abs(moves) / np.where(self.sizes > 0, self.sizes, 1.0), axis=1)

    def _on_line(self, distances: Floats) -> Floats:
        if not self._direction.any():
            return np.zeros(len(distances))
        new = [distance for distance in distances.tolist() if distance not in self._line]
        self._line.update(zip(new, self._change_by(np.outer(new, self._direction)).tolist()))
        return np.array([self._line[distance] for distance in distances.tolist()])

    def _change_by(self, moves: Floats) -> Floats:
        """Return the change of the value for each row of moves, or NaN where the function fails."""
        points = [self.face.point(move) for move in moves]
        values = self._problem.evaluate(points)
        for point, value in zip(points, values.tolist()):
            if value < self.lowest_value and self.face.keeps_constraints(point):
                self.lowest_x = point
                self.lowest_value = value
        return values - self.value
