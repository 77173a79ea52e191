"""A model-based trust-region method for noisy functions.

Like STORM (Chen, Menickelly and Scheinberg, 2018, arXiv:1504.04231), it steps to the minimum of a model that
is fitted to random samples, and checks that step by fresh evaluations. Unlike it, the region is an ellipsoid
that does not shrink to a point. It stays large enough for the function's shape to show above the noise, and
small enough for the model to fit. "Sigmas" are standard deviations of the noise.
"""

from __future__ import annotations

import enum
import math
from collections import deque
from collections.abc import Callable
from statistics import median_low

import numpy as np

from .._checks import Floats
from .constraints import along_equalities, gradient_along_equalities, project, tangents
from .noise import FAILURE_SPREADS, repeat, without_failures
from .problem import Problem
from .roughness import typical_sizes
from .scales import FACTOR, Scales, find_scales
from .subproblem import minimize_model
from .surrogate import MAX_VARIABLES_WITH_CROSS_TERMS, Model, fit_gradients, fit_values, hessian_entries

FIRST_RADIUS = 0.1  # of a variable's size
MAX_RADIUS = 100.0  # of a variable's size, where it has no bounds
TARGET_RISE_SIGMAS = 6.0  # from the centre to the edge, along each axis
MIN_RISE_SIGMAS = 2.0  # with less along every axis, the region shows no shape at all

N_CENTRE_DRAWS = 3
STALE_VARIANCE_RATIO = 100.0
FADED_NOISE_SHARE = 0.1  # of the first noise
ROUGH_STEP = 0.3  # of the radius: so far apart are the draws at the centre of a rough function
N_NOISE_CENTRES = 4  # the latest give the noise, which may change with the level
SAMPLES_PER_TERM = 1.3  # of the quadratic
PAIRS_PER_LACKING_SAMPLE = 0.6  # over a half, since some samples fail or are moved by a bound
N_SPARE_SAMPLES = 100  # are kept, beyond three a term
MODEL_RADII = 2.5  # earlier samples from this far away still enter the model
NEAR_RADII = 1.6  # and those from this far count towards the samples that it needs
SUSPECT_SPREADS = 10.0  # a sample this far above the others is evaluated again, in case it failed
HUGE_PENALTY = 1e6  # A rise of so many times the value and its noise would swamp any model.
MAX_FAILED_ROUNDS = 8  # in which most samples have no value

MAX_NONQUADRATIC_SIGMAS = 0.5  # in a model that fits
MAX_SCATTER_SIGMAS = 2.0
TOLERATED_SHARE_OF_REDUCTION = 0.1
GROWTH = 1.5  # of the region, at least, after a good step to its edge
WIDENING = 1.1  # An axis that grows by more than this factor in a step has not found its length.
SHRINKAGE = 0.7  # at most, after a poor step of a model that does not fit

SIGNIFICANT_SIGMAS = 3.0  # a larger change is not noise
MAX_FORGIVEN_SIGMAS = 3  # of a centre's value, one for each step that it has turned down
NEGLIGIBLE_SIGMAS = 0.1
WORTHWHILE_SIGMAS = 0.3  # a step that predicts so much starts the count of quiet steps anew
N_QUIET_STEPS = 3  # whose models fit and predict a negligible reduction: they show a minimum
# Noise that vanishes at the minimum is followed until it and the region have both shrunk to these shares.
MIN_NOISE_SHARE = 1e-6  # of the first noise
MIN_RADIUS = 1e-4  # of each variable's size
MIN_STEPS_FOR_MIN_GAIN = 8  # The region needs so many to find its shape.
WEAK_STEP = 1 / 3  # what such a step counts for while an axis hardly rises


class End(enum.Enum):
    MINIMUM = enum.auto()
    OUT_OF_BUDGET = enum.auto()
    NO_VALUES = enum.auto()
    CALLBACK = enum.auto()


class TrustRegion:
    """The region is ``x + axes @ z``, for all `z` in the unit ball.

    The axes run along any equality constraints, and each point is projected on the constraints before use.
    A variable's *size* is its magnitude, its *scale* how far it must move to matter, and its *radius* how far
    the region now reaches in it.
    """

    def __init__(
        self, problem: Problem, x: Floats, start: Floats, noise: float, min_gain: float = 0.0
    ) -> None:
        self._min_gain = min_gain
        self._problem = problem
        self._region = problem.region
        self.x = x
        self.value = math.inf  # the median of the draws at x, once there are any
        self.noise = noise
        self._first_noise = noise
        self._edge_noise = 0.0  # the least that the noise counts as
        self._sizes = typical_sizes(x, start)
        radii = np.minimum(FIRST_RADIUS * self._sizes, self._max_radii())
        self._axes = radii[:, None] * tangents(self._region, x, radii)
        n = self._axes.shape[1]
        self._n_terms = 1 + n if problem.has_gradient else 1 + n + len(hessian_entries(n)[0])
        self.is_separable = n > MAX_VARIABLES_WITH_CROSS_TERMS and not problem.has_gradient
        self._samples = np.empty((0, 1 + 2 * len(x)))  # each row has a value, its point and its gradient
        self._variances = deque([noise**2] * N_NOISE_CENTRES, N_NOISE_CENTRES)  # of the draws at each centre
        self._scales = np.zeros(len(x))  # how far each variable has had to move to change the value
        self.flat_variables: list[int] = []  # those with no bounds that have made no difference
        self._values_by_step: list[float] = []
        self._n_quiet = 0.0
        self._n_refused = 0  # steps in a row
        self._limit = math.inf  # on the problem's count of evaluations
        self._rng = np.random.default_rng(0)

    def minimize(self, budget: float, max_steps: float, should_stop: Callable[[Floats, float], bool]) -> End:
        """Move `x`, by `budget` evaluations at most. `should_stop` hears of each step."""
        self._limit = self._problem.n_evaluations + budget
        n_steps = 0
        n_failed_rounds = 0
        while self._axes.size:
            design = self._design()
            if n_steps >= max_steps or not self._can_afford(len(design) + 2 * N_CENTRE_DRAWS):
                return End.OUT_OF_BUDGET
            if self.value == math.inf:
                self._try_centre(self.x, None)
                if self.value < math.inf:
                    self._fit_region_to(self._find_scales(may_shrink=True))
                    continue
            n_valid = np.isfinite(self._values(self.x + design @ self._axes.T)).sum()
            if n_valid < len(design) / 2 or self.value == math.inf:
                self._axes = self._axes / 2
                n_failed_rounds += 1
            else:
                self._step(self._fit())
            n_steps += 1
            if should_stop(self.x, self.value):
                return End.CALLBACK
            if n_failed_rounds == MAX_FAILED_ROUNDS:
                return End.NO_VALUES
            if self._n_quiet >= N_QUIET_STEPS and self._has_seen_every_scale():
                break
            if self._is_gain_under_min_gain():
                break
        return End.MINIMUM

    def _is_gain_under_min_gain(self) -> bool:
        """Return whether the last half of the steps has gained less than the user cares about."""
        values = self._values_by_step
        values.append(self.value)
        if len(values) < MIN_STEPS_FOR_MIN_GAIN:
            return False
        gain = max(values[len(values) // 2 - 1] - self.value, 0.0)
        return gain + self.noise < self._min_gain

    def _can_afford(self, n_evaluations: int) -> bool:
        return self._problem.n_evaluations + n_evaluations <= self._limit

    # Scales

    def _find_scales(self, may_shrink: bool) -> Scales:
        def changes_by(moves: Floats) -> Floats:
            changes = np.full(len(moves), np.nan)
            is_move = np.any(self._allowed(self.x + moves) != self.x, axis=1)
            if not self._can_afford(is_move.sum()):
                self._limit = 0
            elif is_move.any():
                changes[is_move] = self._values(self.x + moves[is_move]) - self.value
            return changes

        visible = TARGET_RISE_SIGMAS * self.noise
        return find_scales(changes_by, self._radii(), self._max_radii(), visible, may_shrink)

    def _has_seen_every_scale(self) -> bool:
        """The last check of a minimum. If a variable has a longer scale than was known, the steps go on."""
        scales = self._find_scales(may_shrink=False)
        is_new = scales.is_lower | (scales.distances > np.maximum(FACTOR * self._radii(), self._scales))
        if self._can_afford(0) and not is_new.any():
            is_unbounded = np.isinf(self._region.high - self._region.low)
            self.flat_variables = np.flatnonzero(scales.is_flat & is_unbounded).tolist()
            return True
        self._fit_region_to(scales)
        self._n_quiet = 0.0
        return False

    def _fit_region_to(self, scales: Scales) -> None:
        radii = self._radii()
        self._scales = np.maximum(self._scales, scales.distances)
        self._reshape(self._axes * (scales.distances / np.where(radii > 0, radii, 1))[:, None])

    # Samples

    def _design(self) -> Floats:
        """Antithetic pairs on the region's edge: enough to give the model more samples than it has terms."""
        n = self._axes.shape[1]
        if self.is_separable:
            # With no cross terms, only samples on the axes fit.
            self._samples = self._samples[-N_CENTRE_DRAWS:]
            return np.r_[np.eye(n), -np.eye(n)]
        n_near = len(np.unique(self._samples_within(NEAR_RADII)[0], axis=0))
        n_lacking = SAMPLES_PER_TERM * self._n_terms + 2 - n_near
        n_pairs = math.ceil(max(PAIRS_PER_LACKING_SAMPLE * n_lacking, n + 2))
        directions = self._rng.normal(size=(n_pairs, n))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return np.r_[directions, -directions]

    def _values(self, points: Floats) -> Floats:
        """Evaluate the points and keep them. One whose value stands out is tried again, in case it failed."""
        problem = self._problem
        points = self._allowed(points)
        values, gradients = problem.evaluate_with_gradients(points)
        valid = np.r_[self.value, values[np.isfinite(values)]]
        spread = median_low(valid) - valid.min() + self.noise
        is_suspect = values > median_low(valid) + SUSPECT_SPREADS * spread
        if not problem.is_rough:
            for pair in np.c_[values[is_suspect], problem.evaluate(points[is_suspect])]:
                without_failures(problem, pair, spread)  # This tells the problem of a penalty.
                self._note_penalties(pair)
        self._keep(points, values, gradients)
        return np.where(np.isin(values, list(problem.penalties)), np.nan, values)

    def _note_penalties(self, values: Floats) -> None:
        """Tell the problem of values that mark a forbidden region: huge ones, or high and exact ones."""
        levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        heights = levels - self.value
        has_no_noise = (counts > 1) & (not self._problem.is_discrete)
        scale = max(self._first_noise, abs(self.value))
        is_penalty = (heights > HUGE_PENALTY * scale) | (
            has_no_noise & (heights > FAILURE_SPREADS * self.noise)
        )
        self._problem.penalties.update(levels[is_penalty].tolist())

    def _keep(self, points: Floats, values: Floats, gradients: Floats) -> Floats:
        """Add the samples that did not fail, and return their values."""
        self._note_penalties(values)
        rows = np.c_[values, points, gradients]
        rows = rows[np.isfinite(rows).all(axis=1)]
        if self._region.is_constrained and self._problem.has_gradient:
            for row in rows:
                point, gradient = np.split(row[1:], 2)
                gradient[:] = gradient_along_equalities(self._region, point, gradient, self._metric())
        penalties = list(self._problem.penalties)
        samples = np.r_[self._samples, rows]
        self._samples = samples[~np.isin(samples[:, 0], penalties)][-3 * self._n_terms - N_SPARE_SAMPLES :]
        return rows[~np.isin(rows[:, 0], penalties), 0]

    def _samples_within(self, radii: float) -> tuple[Floats, Floats, Floats]:
        """Their points, values and gradients, in the region's coordinates."""
        points, gradients = np.hsplit(self._samples[:, 1:], 2)
        scaled = (points - self.x) @ np.linalg.pinv(self._axes).T
        # A point on the far side of a curved equality lies over the region, but not in it.
        offsets = np.abs(points - self.x - scaled @ self._axes.T)
        is_near = (np.linalg.norm(scaled, axis=1) <= radii) & np.all(
            offsets <= radii * self._radii().max(), axis=1
        )
        return scaled[is_near], self._samples[is_near, 0], gradients[is_near] @ self._axes

    def _fit(self) -> Model:
        if self._problem.has_gradient:
            return fit_gradients(*self._samples_within(NEAR_RADII))
        points, values, _ = self._samples_within(MODEL_RADII)
        return fit_values(points, values, self.noise)

    # A step

    def _step(self, model: Model) -> None:
        """Try the model's minimum, and reshape the region by how well the model did."""
        noise = self.noise
        step = minimize_model(model, self._region, self.x, self._axes, self._samples_within(1.001)[0])
        value_at_centre, gradient = model.at(np.zeros(len(step)))
        predicted = value_at_centre - model.at(step)[0]
        reduction = self._try_centre(self.x + self._axes @ step, model)
        is_as_predicted = reduction > max(predicted / 2, 2 * noise)

        # Far from the minimum a rough model serves, so errors are weighed against the reduction too.
        tolerance = max(noise, TOLERATED_SHARE_OF_REDUCTION * predicted)
        misfit = model.nonquadratic / (MAX_NONQUADRATIC_SIGMAS * tolerance)
        is_smooth = model.scatter <= MAX_SCATTER_SIGMAS * tolerance
        fits = misfit <= 1 and is_smooth and reduction >= -SIGNIFICANT_SIGMAS * noise

        rises, directions = self._principal_axes(model)
        if reduction > SIGNIFICANT_SIGMAS * noise:
            self._edge_noise = 0.0
        elif not (is_smooth or self._problem.is_rough) and rises.max() < MIN_RISE_SIGMAS * model.scatter:
            self._measure_noise_at_edge()  # since a smaller region would show no shape at all
        # Half the way to the target rise, in logarithms.
        factors = np.clip((TARGET_RISE_SIGMAS * tolerance / (np.abs(rises) + 1e-300)) ** 0.25, 0.25, 2)
        if is_as_predicted and np.linalg.norm(step) > 0.95:  # and it went to the edge
            factors = GROWTH * np.maximum(factors, 1)
            self._sizes = np.maximum(self._sizes, np.abs(self.x))
        elif fits:  # a larger rise than the target does no harm, and the misfit grows with the radius cubed
            factors = np.clip(factors, 1, max(misfit, 1e-9) ** (-1 / 3))
        elif not is_as_predicted:
            factors = SHRINKAGE * np.minimum(factors, 1)

        is_quiet = fits and predicted < NEGLIGIBLE_SIGMAS * noise
        if predicted >= WORTHWHILE_SIGMAS * noise or self.noise < noise / 2:
            self._n_quiet = 0.0
        elif is_quiet and not self._is_still_widening(factors, directions):
            self._n_quiet += self._weight_as_proof(
                (rises + np.abs(gradient @ directions)) / noise, directions
            )
        self._reshape(self._axes @ (directions * factors))

    def _is_still_widening(self, factors: Floats, directions: Floats) -> bool:
        """Return whether a rough function's region grows along a valley whose slope it cannot yet see."""
        radii = np.abs(self._axes @ directions)
        is_short = np.all(radii < np.minimum(self._sizes, self._max_radii())[:, None] / 4, axis=0)
        return self._problem.is_rough and bool(np.any(is_short & (factors > WIDENING)))

    def _principal_axes(self, model: Model) -> tuple[Floats, Floats]:
        """By how much the model's curvature makes it rise along each, and their directions."""
        hessian = model.mean_hessian()
        if self.is_separable:
            return hessian.diagonal() / 2, np.eye(len(hessian))
        curvatures, directions = np.linalg.eigh(hessian)
        return curvatures / 2, directions

    def _try_centre(self, x: Floats, model: Model | None) -> float:
        """Make `x` the centre unless it is clearly worse, and return the reduction."""
        (x,) = self._allowed(x[None])
        if self._problem.is_rough:
            value, variance = self._draw_about(x, model)
        else:
            value, variance = self._draw_at(x)
        reduction = self.value - value if math.isfinite(value) else -math.inf
        if reduction < -SIGNIFICANT_SIGMAS * self.noise:
            self._n_refused += 1
            if self._n_refused <= MAX_FORGIVEN_SIGMAS:
                self.value += self.noise  # the old value may have been luck, which must not bar every step
            return reduction
        self._n_refused = 0
        self.x = x
        self.value = value
        if math.isfinite(variance) and not self._has_noise_vanished():
            self._renew_noise(variance)
        return reduction

    def _renew_noise(self, variance: float) -> None:
        """One outlier can raise it only so far. A far smaller variance shows the earlier ones stale."""
        self._variances.append(min(variance, (SIGNIFICANT_SIGMAS * self.noise) ** 2))
        variances = np.array(self._variances)
        # A rough function's variances differ so widely that one of them shows nothing.
        if variance and not self._problem.is_rough:
            variances = np.minimum(variances, STALE_VARIANCE_RATIO * variance)
        self.noise = max(math.sqrt(np.mean(variances)), self._edge_noise) or self.noise

    def _measure_noise_at_edge(self) -> None:
        """Where the noise fades towards the minimum, the samples have more of it than the centre shows."""
        at_centre = math.sqrt(np.mean(self._variances))
        if at_centre > FADED_NOISE_SHARE * self._first_noise:
            return
        (point,) = self._allowed((self.x + self._axes[:, -1])[None])
        draws = repeat(self._problem, point, N_CENTRE_DRAWS, self.noise)
        if draws.size > 1 and draws.std(ddof=1) > MAX_SCATTER_SIGMAS * self.noise:
            self._edge_noise = float(draws.std(ddof=1))
            self.noise = self._edge_noise

    def _has_noise_vanished(self) -> bool:
        is_tiny = np.all(self._radii() < MIN_RADIUS * self._sizes)
        return bool(is_tiny and self.noise < MIN_NOISE_SHARE * self._first_noise)

    def _draw_at(self, x: Floats) -> tuple[float, float]:
        """The value and the variance of the noise, from repeats. Each is NaN if too many of them fail."""
        points = np.tile(x, (N_CENTRE_DRAWS, 1))
        values, gradients = self._problem.evaluate_with_gradients(points)
        without_failures(self._problem, values, self.noise)
        draws = self._keep(points, values, gradients)
        if draws.size < 2:
            return (float(draws[0]) if draws.size else math.nan), math.nan
        return float(np.median(draws)), float(draws.var(ddof=1))

    def _draw_about(self, x: Floats, model: Model | None) -> tuple[float, float]:
        """The same for a rough function, from second differences that the model does not explain."""
        directions = self._rng.normal(size=(2, self._axes.shape[1]))
        moves = ROUGH_STEP * directions / np.linalg.norm(directions, axis=1, keepdims=True) @ self._axes.T
        points = self._allowed(np.r_[[x], x + moves, x - moves])
        values = self._values(points)
        if model is None or not np.isfinite(values).all():
            return float(values[0]), math.nan
        modelled = np.array([model.at(z)[0] for z in (points - self.x) @ np.linalg.pinv(self._axes).T])
        errors = values - modelled
        second_differences = errors[1:3] + errors[3:] - 2 * errors[0]
        variance = np.mean(second_differences**2) / 6  # 1 + 4 + 1 times that of one value
        if len(set(values)) < len(values):  # they lie on one step, which hides the roughness
            variance = max(variance, self.noise**2, model.scatter**2)
        return float(modelled[0] + np.median(errors)), float(variance)

    def _weight_as_proof(self, changes: Floats, directions: Floats) -> float:
        """What a step counts for whose model predicts no reduction. `changes` are in sigmas an axis."""
        if changes.max() < MIN_RISE_SIGMAS:
            return 0.0
        # A short axis that hardly rises proves little: it may lie along a valley's floor.
        rises_enough = changes > TARGET_RISE_SIGMAS / 2
        radii = np.abs(self._axes @ directions)
        is_long = np.any(radii >= np.minimum(self._sizes, self._max_radii() / 2)[:, None], axis=0)
        return 1.0 if rises_enough.any() and np.all(rises_enough | is_long) else WEAK_STEP

    def _max_radii(self) -> Floats:
        """A variable's full scale. It passes for one that does not matter only if it is flat that far."""
        half_widths = (self._region.high - self._region.low) / 2
        return np.where(np.isfinite(half_widths), half_widths, MAX_RADIUS * np.maximum(self._sizes, 1))

    def _radii(self) -> Floats:
        """How far the region reaches in each variable."""
        return np.linalg.norm(self._axes, axis=1)

    def _allowed(self, points: Floats) -> Floats:
        return np.array([project(self._region, point, self._metric()) for point in points])

    def _metric(self) -> Floats:
        """The units of distance. A variable that an equality pins at `x` may have to move elsewhere."""
        return np.minimum(
            np.maximum(self._radii(), 1e-3 * self._sizes * np.max(self._radii() / self._sizes)),
            self._max_radii(),
        )

    def _reshape(self, axes: Floats) -> None:
        radii = np.linalg.norm(axes, axis=1)
        is_too_long = radii > self._max_radii()
        axes[is_too_long] *= (self._max_radii()[is_too_long] / radii[is_too_long])[:, None]
        self._axes = axes
        if self._region.is_constrained:
            self._axes = along_equalities(self._region, self.x, axes, self._metric())
