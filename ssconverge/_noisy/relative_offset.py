"""What a least-squares fit can still gain, by the relative offset criterion.

The residuals' projection onto the columns of the Jacobian is what a Gauss-Newton step would remove. The fit
is done when that is nothing beside their variance. See Bates and Watts (1981), A relative offset
orthogonality convergence criterion for nonlinear least squares, Technometrics 23(2), 179-183.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from .._checks import Floats
from .._saving.codec import Part

NEGLIGIBLE_SHARE_OF_VARIANCE = 0.1  # a smaller gain moves no parameter by a third of its standard error
LARGE_SHARE_OF_SSD = 0.01  # a fit with more still to gain is not done
MAX_RELATIVE_STEP = 0.5  # a longer step for a negligible gain shows a plateau, and no minimum
DIFFERENCE_STEP = 1e-7  # of a parameter's size
MAX_JACOBIAN_ROWS = 100_000
MAX_PARAMETERS = 50  # beyond them the Jacobian costs too much, and the fit is left to other tests


class Offset(NamedTuple):
    gain: float
    ssd: float  # the sum of squares
    variance: float  # of a residual
    relative_step: float  # the Gauss-Newton step's largest, over a parameter's size


def _sizes_of(x: Floats, start: Floats) -> Floats:
    """Return each variable's size. One that ends near 0 is sized by how far it has come."""
    sizes = np.maximum(np.abs(x), 0.1 * np.abs(x - start))
    return np.where(sizes > 0, sizes, 1.0)


def measure(
    residuals: Callable[[Floats], Floats], x: Floats, start: Floats, high: Floats | float
) -> Offset | None:
    """None where the residuals cannot tell: if they are 0, too few, not finite, or blind to a parameter."""
    at_x = residuals(x)
    ssd = float(at_x @ at_x)
    n_rows = len(at_x)
    if not 0 < ssd < math.inf or n_rows <= len(x):
        return None
    sizes = _sizes_of(x, start)
    steps = np.where(x + DIFFERENCE_STEP * sizes > high, -DIFFERENCE_STEP, DIFFERENCE_STEP) * sizes
    rows = np.arange(n_rows)
    if n_rows > MAX_JACOBIAN_ROWS:
        rows = np.random.default_rng(0).permutation(n_rows)[:MAX_JACOBIAN_ROWS]
    columns = []
    gradient = []
    for moved in x + np.diag(steps):
        column = residuals(moved) - at_x
        columns.append(column[rows])
        gradient.append(column @ at_x)  # from all rows, since the gain is far below a sample's own error
    jacobian = np.transpose(columns) * math.sqrt(n_rows / len(rows))
    norms = np.linalg.norm(jacobian, axis=0)
    if not np.all(np.isfinite(norms) & (norms > 0)):
        return None
    _, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    singular = np.maximum(singular, 1e-12)
    projection = right @ (gradient / norms) / singular
    gauss_newton_step = right.T @ (projection / singular) / norms * steps
    gain = float(projection @ projection)
    variance = max(ssd - gain, 0.0) / (n_rows - len(x))
    return Offset(gain, ssd, variance, float(np.max(np.abs(gauss_newton_step) / sizes)))


class OffsetTest(Part):
    """Says when the offset is worth its evaluations, and whether it ends the fit.

    It is measured when the solver has slowed down, when it has reached the sum of squares that was
    predicted, and before any stop.
    """

    _fields: ClassVar = {
        "levels": "_recent_ssds",
        "due": "_due_step",
        "goal": "_predicted_ssd",
        "first_x": "start",
        "has_rested": "_has_repeated_x",
        "last_x": "_last_x",
    }

    def __init__(self) -> None:
        self.start: list[float] = []
        self._recent_ssds: list[float] = []
        self._due_step = 0.0
        self._predicted_ssd = 0.0
        self._last_x = np.empty(0)
        self._has_repeated_x = False  # as a solver does whose steps are just an evaluation or two

    @property
    def expects_more(self) -> bool:
        """Whether the last measurement found more to gain."""
        return self._predicted_ssd > 0

    def is_due(self, x: Floats, ssd: float, step: int, n_rows: int, has_stopped: bool) -> bool:
        """Take a step of the solver, and return whether to measure the offset there."""
        self.start = self.start or x.tolist()
        self._has_repeated_x = self._has_repeated_x or np.array_equal(x, self._last_x)
        self._last_x = x
        window = 2 * x.size if self._has_repeated_x else 1
        self._recent_ssds = [*self._recent_ssds[-window:], ssd]
        if len(self._recent_ssds) <= window or x.size > min(MAX_PARAMETERS, n_rows - 1):
            return False
        is_slow = self._recent_ssds[0] - ssd <= NEGLIGIBLE_SHARE_OF_VARIANCE * ssd / (n_rows - x.size)
        return has_stopped or ssd < self._predicted_ssd or (is_slow and step >= self._due_step)

    def is_done(self, offset: Offset | None, step: int, caution: float) -> bool:
        """Take a measurement. If it ends nothing, the run doubles in length before the next."""
        self._due_step = 2.0 * step + 1
        self._predicted_ssd = 0.0
        if offset is None:
            return False
        negligible = min(NEGLIGIBLE_SHARE_OF_VARIANCE * offset.variance, LARGE_SHARE_OF_SSD / 2 * offset.ssd)
        if offset.gain > negligible / caution:
            self._predicted_ssd = max(offset.ssd - offset.gain, 0.0) + negligible / caution
            return False
        return offset.relative_step <= MAX_RELATIVE_STEP


def regressed_jacobian(points: Floats, residuals: list[Floats]) -> Floats:
    """The Jacobian of noisy residuals, by linear regression. It is NaN unless it stands clear of noise."""
    n_points, n = points.shape
    unknown = np.full((len(residuals[0]), n), np.nan)
    spreads = points.std(axis=0)
    if n_points <= 2 * (n + 1) or not spreads.all():
        return unknown
    design = (points - points.mean(axis=0)) / spreads
    if np.linalg.matrix_rank(design) < n:
        return unknown
    # These sums hold one point's residuals at a time, since there may be millions.
    mean = sum(residuals) / n_points
    weights = np.linalg.pinv(design).T
    slopes = np.zeros((n, len(residuals[0])))
    for weight, row in zip(weights, residuals):
        slopes += np.outer(weight, row - mean)
    squared_errors = sum(np.sum((row - mean - place @ slopes) ** 2) for place, row in zip(design, residuals))
    # Noise in the slopes adds this to J'J, and so would narrow the error bars that come from it.
    bias = squared_errors / (n_points - n - 1) * np.linalg.inv(design.T @ design)
    is_clear = np.linalg.eigvalsh(slopes @ slopes.T - 5 * bias)[0] > 0
    return slopes.T / spreads if is_clear else unknown
