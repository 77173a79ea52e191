"""Keeps points and directions within exact, smooth constraints.

Distances are measured in `scales`, one for each variable, so that units do not matter.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import approx_fprime, minimize

from .._checks import Floats
from .problem import Region

MARGIN = 1e-10  # inside each inequality, so that rounding leaves no point on the wrong side
DERIVATIVE_STEP = 1e-6  # of a variable's scale
DOMAIN_ERRORS = (
    ArithmeticError,
    ValueError,
)  # of a constraint, at a point that the solver would not have tried


def project(region: Region, x: Floats, scales: Floats) -> Floats:
    """The nearest point that is allowed. It is NaN where none is found."""
    x = region.clip(x)
    if not region.is_constrained:
        return x
    scales = np.where(scales > 0, scales, 1.0)
    try:
        equalities, inequalities = region.slacks(x)
        if np.all(equalities == 0) and np.all(inequalities >= 0):
            return x
        found = minimize(
            lambda z: (z @ z / 2, z),
            np.zeros(len(x)),
            jac=True,
            bounds=np.c_[region.low - x, region.high - x] / scales[:, None],
            constraints=for_slsqp(region, lambda z: x + scales * z, ("eq", "ineq")),
            tol=MARGIN / 10,
        )
        nearest = region.clip(x + scales * found.x)
        return nearest if region.allows(nearest) else x * np.nan
    except DOMAIN_ERRORS:
        return x * np.nan


def for_slsqp(
    region: Region,
    to_point: Callable[[Floats], Floats],
    kinds: tuple[str, ...],
    slacks_at: Callable[[Floats], tuple[Floats, Floats]] | None = None,
) -> list[Any]:
    """Return the constraints of these kinds in other coordinates. `slacks_at` may give other units."""
    slacks_of = slacks_at or region.slacks

    def slacks(kind: str, z: Floats) -> Floats:
        equalities, inequalities = slacks_of(region.clip(to_point(z)))
        return equalities if kind == "eq" else inequalities - MARGIN

    return [{"type": kind, "fun": functools.partial(slacks, kind)} for kind in kinds]


def tangents(region: Region, x: Floats, scales: Floats) -> Floats:
    """An orthonormal basis, in scaled coordinates, of the moves from `x` that keep the equalities."""
    is_free = scales > 0
    normals = np.eye(len(x))[~is_free]
    if region.is_constrained and region.slacks(x)[0].size:
        steps = np.where(x + DERIVATIVE_STEP * scales > region.high, -DERIVATIVE_STEP, DERIVATIVE_STEP)
        jacobian = np.atleast_2d(approx_fprime(0 * x, lambda z: region.slacks(x + scales * z)[0], steps))
        lengths = np.linalg.norm(jacobian, axis=1)
        normals = np.r_[normals, jacobian[lengths > 0] / lengths[lengths > 0, None]]
        return null_space(normals, rcond=DERIVATIVE_STEP)  # type: ignore[no-any-return]
    return np.eye(len(x))[:, is_free]


def along_equalities(region: Region, x: Floats, moves: Floats, scales: Floats) -> Floats:
    """Each column of `moves`, less the part of it that would break an equality."""
    basis = tangents(region, x, scales)
    return scales[:, None] * (basis @ basis.T @ (moves / np.where(scales > 0, scales, 1.0)[:, None]))


def gradient_along_equalities(region: Region, x: Floats, gradient: Floats, scales: Floats) -> Floats:
    """The Lagrangian's gradient. Its change from point to point shows the equalities' curvature too."""
    basis = tangents(region, x, scales)
    return basis @ basis.T @ (scales * gradient) / np.where(scales > 0, scales, 1.0)
