"""A quadratic model of an exact function around one point, from central differences."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Floats
from .noise import ROUNDING

MAX_MOVES_WITH_CROSS_TERMS = 12  # They cost one evaluation a pair.
# A move that makes no difference grows by this factor, until it is this many times its variable's size.
GROWTH = 100.0
MAX_GROWN_SHARE = 100.0
ROUNDING_SPACINGS = 8  # A difference of two values may be off by so many floats.


class Quadratic:
    """The model's coordinates are multiples of `moves`, whose rows are in the user's units.

    `gain` is what a Newton step would gain within the variables' sizes, and `newton_move` is that step. This
    is a relative of Minuit's estimated distance to the minimum (James and Roos, 1975,
    doi:10.1016/0010-4655(75)90039-9).
    """

    def __init__(
        self, change_by: Callable[[Floats], Floats], sizes: Floats, step: float, value: float
    ) -> None:
        """Probe along the rows of `sizes`, by `step` times each. `change_by` evaluates rows of moves."""
        self._step = step
        self.moves = step * sizes
        up, down = np.split(change_by(np.r_[self.moves, -self.moves]), 2)
        share = step
        while GROWTH * share <= MAX_GROWN_SHARE:
            is_unseen = np.abs(up) + np.abs(down) <= ROUNDING * abs(value) / step
            if not is_unseen.any():
                break
            share *= GROWTH
            longer = GROWTH * self.moves[is_unseen]
            changes = np.reshape(change_by(np.r_[longer, -longer]), (2, -1))
            has_worked = np.isfinite(changes).all(axis=0)
            grown = np.flatnonzero(is_unseen)[has_worked]
            self.moves[grown] = longer[has_worked]
            up[grown], down[grown] = changes[:, has_worked]

        self.has_grown = share > step  # Some variable then makes next to no difference.
        self.gradient = (up - down) / 2
        self.curvatures = up + down
        self.hessian = None
        if len(sizes) <= MAX_MOVES_WITH_CROSS_TERMS:
            rows, columns = np.triu_indices(len(sizes), 1)
            self.hessian = np.diag(self.curvatures)
            corners = change_by(self.moves[rows] + self.moves[columns])
            self.hessian[rows, columns] = corners - up[rows] - up[columns]
            self.hessian[columns, rows] = self.hessian[rows, columns]
        self.is_finite = bool(np.isfinite(self.curvatures if self.hessian is None else self.hessian).all())
        self._rounding = ROUNDING_SPACINGS * np.spacing(abs(value))

    def newton_step(self) -> tuple[float, Floats]:
        """Return what a Newton step would gain, and its move. It goes no further than a variable's size."""
        curvatures = self.curvatures
        axes = np.eye(len(curvatures))
        if self.hessian is not None:
            curvatures, axes = np.linalg.eigh(self.hessian)
        slopes = self.gradient @ axes
        slopes = np.where(np.abs(slopes) > self._rounding, slopes, 0.0)
        curvatures = np.where(np.abs(curvatures) > self._rounding, curvatures, 0.0)
        lengths = np.full(len(slopes), 1 / self._step)
        has_minimum = curvatures > np.abs(slopes) / lengths
        lengths[has_minimum] = np.abs(slopes[has_minimum]) / curvatures[has_minimum]
        gain = np.sum(lengths * (np.abs(slopes) - curvatures * lengths / 2))
        return float(gain), -(axes @ (np.sign(slopes) * lengths)) @ self.moves

    def derivatives(self) -> tuple[Floats, Floats | None] | None:
        """Return the gradient and the inverse Hessian in the user's units, as far as they are known."""
        if self.moves.shape[0] != self.moves.shape[1]:
            return None
        gradient = np.linalg.solve(self.moves, self.gradient).astype(float)
        if self.hessian is None or np.linalg.eigvalsh(self.hessian)[0] <= self._rounding:
            return gradient, None
        return gradient, self.moves.T @ np.linalg.inv(self.hessian) @ self.moves
