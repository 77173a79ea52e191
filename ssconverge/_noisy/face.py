"""The moves from a point that keep its active bounds and constraints, as in an active-set method."""

from __future__ import annotations

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import approx_fprime

from .._checks import Floats
from .constraints import DERIVATIVE_STEP
from .problem import Region

# A bound or a constraint is active if it is within this share of the variables' sizes.
ACTIVE_SHARE = 2e-4
# A free variable's size is cut until this share of it fits within its bounds.
LONGEST_SHARE = 0.04
MAX_BREACH_SHARE = 1e-7  # A point may lie outside a constraint by this share of the sizes.
N_CORRECTIONS = 4  # Each is a Gauss-Newton step back to a curved constraint.


class Face:
    """The rows of `along` keep all that is active, and each row of `inward` leaves one bound or inequality.

    Each row is a move as long as the variables' sizes. With a `gradient`, there are only the steepest moves,
    so that their number does not grow with that of the variables.
    """

    def __init__(self, region: Region, x: Floats, sizes: Floats, gradient: Floats | None) -> None:
        self._region = region
        self._x = x
        self.sizes = np.where(region.is_whole, 0.0, np.minimum(sizes, region.high - region.low))
        room = np.minimum(x - region.low, region.high - x)
        self._is_held = room <= ACTIVE_SHARE * self.sizes
        self._is_held |= self.sizes == 0
        self._lengths = np.where(self._is_held, self.sizes, np.minimum(self.sizes, room / LONGEST_SHARE))
        self._inward_signs = np.where(x - region.low <= region.high - x, 1.0, -1.0)
        self._is_active = np.zeros(0, bool)  # This has an entry for each constraint.
        self._slopes = np.ones(0)  # Each is a constraint's change over the variables' sizes.
        if region.is_constrained:
            along, inward = self._moves_within_constraints()
            self._allowed_breaches = self._breaches(x) + MAX_BREACH_SHARE
        elif gradient is None:
            along = np.eye(len(x))[~self._is_held]
            inward = np.diag(self._inward_signs)[self._is_held]
        else:
            along, inward = self._steepest_moves(gradient * self._lengths)
        self.along = self._as_long_as_the_sizes(along)
        self.inward = self._as_long_as_the_sizes(inward)

    def point(self, move: Floats) -> Floats:
        """Return the end of a move, which is bent to follow the active constraints."""
        point = self._region.clip(self._x + move)
        if not self._is_active.any():
            return point
        shares = move / np.where(self._lengths > 0, self._lengths, 1.0)
        target = self._slacks_at_x + self._normals @ shares
        for _ in range(N_CORRECTIONS):
            correction = self._corrector @ (target - self._slacks(point)[self._is_active])
            if not np.isfinite(correction).all():
                break
            point = self._region.clip(point + self._lengths * correction)
        return point

    def distances(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the slacks of the equalities and of the inequalities, as shares of the variables' sizes."""
        equalities, inequalities = self._region.slacks(point)
        first_slopes, last_slopes = np.split(self._slopes, [len(equalities)])
        return equalities / first_slopes, inequalities / last_slopes

    def keeps_constraints(self, point: Floats) -> bool:
        """Return whether the point breaks them no more than the face's own does, whatever their units."""
        if not self._region.is_constrained:
            return True
        return bool(np.all(self._breaches(point) <= self._allowed_breaches))

    def _breaches(self, point: Floats) -> Floats:
        equalities, inequalities = self.distances(point)
        return np.r_[np.abs(equalities), np.maximum(-inequalities, 0.0)]

    def _as_long_as_the_sizes(self, shares: Floats) -> Floats:
        shares = np.where(self._lengths > 0, shares, 0.0)
        longest = np.abs(shares).max(axis=1, initial=0.0, keepdims=True)
        is_move = longest[:, 0] > 0
        return shares[is_move] / longest[is_move] * self._lengths

    def _steepest_moves(self, slopes: Floats) -> tuple[Floats, Floats]:
        """Return the steepest move of the free variables with a random one, and that of the held ones."""
        random = np.random.default_rng(0).normal(size=len(slopes))
        wants_in = self._is_held & (slopes * self._inward_signs < 0)
        return np.array([slopes, random]) * ~self._is_held, np.array([-slopes * wants_in])

    def _moves_within_constraints(self) -> tuple[Floats, Floats]:
        x = self._x
        slacks = self._slacks(x)
        steps = DERIVATIVE_STEP * self._inward_signs
        jacobian = np.atleast_2d(approx_fprime(0 * x, lambda z: self._slacks(x + self._lengths * z), steps))
        norms = np.linalg.norm(jacobian, axis=1)
        self._slopes = np.where(np.isfinite(norms) & (norms > 0), norms, 1.0)
        is_equality = np.arange(len(slacks)) < len(self._region.slacks(x)[0])
        self._is_active = np.isfinite(norms) & (norms > 0) & (is_equality | (slacks < ACTIVE_SHARE * norms))
        self._slacks_at_x = slacks[self._is_active]
        self._normals = jacobian[self._is_active]
        norms = norms[self._is_active]
        unit_normals = self._normals / norms[:, None]
        self._corrector = np.linalg.pinv(unit_normals * ~self._is_held) / norms

        normals = np.r_[unit_normals, np.diag(self._inward_signs)[self._is_held]]
        if not normals.size:
            return np.eye(len(x)), normals
        may_be_left = np.r_[~is_equality[self._is_active], self.sizes[self._is_held] > 0]
        return null_space(normals, rcond=DERIVATIVE_STEP).T, np.linalg.pinv(normals).T[may_be_left]

    def _slacks(self, point: Floats) -> Floats:
        return np.concatenate(self._region.slacks(point))
