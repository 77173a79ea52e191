"""Has a solver reached a minimum, or has it stalled? A quadratic through nearby points tells."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from .._checks import Floats
from .noise import REPEATS, Objective, deviation, race, repeats

FULL_MODEL = 12  # variables: beyond them the cross terms, one evaluation a pair, cost too much
EXACT_STEP = 1e-5  # of a variable's size, which balances rounding against the cubic terms
FIRST_STEP = 0.05  # of a variable's size, as in Nelder-Mead's first simplex,
LONGEST_STEP = 1000.0  # and how far a probe may reach along a direction that seems flat, in sizes or units
ATTEMPTS = 20  # to find a step's length, which may be many powers of ten from the first guess
RISE = 30.0  # deviations: a step that rises this far shows the curvature to a few per cent
GAIN = 1.5  # deviations: rounds that together gain less have found nothing
QUIET_ROUNDS = 4  # whose quadratic promises under a deviation; under a quarter of one counts twice
EFFORT = 400  # evaluations a variable: twice Nelder-Mead's own limit


def is_minimum(objective: Objective, x: Floats, fun: float, sizes: Floats, negligible: float) -> bool:
    """For an exact objective: whether the quadratic at `x` is a bowl, with at most `negligible` to gain.

    Where it cannot tell, as on a kink, a flat or an active constraint, it says no.
    """
    n = len(x)
    if objective.left < 2 * n + (n * (n - 1) / 2 if n <= FULL_MODEL else 0):
        return False
    steps, sides = [], []
    for step in np.diag(EXACT_STEP * sizes):
        inside = [point for point in (x + step, x - step) if np.array_equal(objective.clip(point), point)]
        rises = _probe(objective, inside) - fun
        if not np.isfinite(rises).all() or (len(inside) == 1 and rises[0] < 0):
            return False
        if len(inside) == 2:  # otherwise the variable rests on its bound
            steps.append(step)
            sides.append(rises)
    if not steps:
        return True
    slopes, curvatures, _ = _quadratic(objective, x, fun, np.array(steps), np.array(sides))
    if not curvatures.min() > 8 * np.spacing(abs(fun) + np.abs(sides).max()):
        return False
    moves = slopes / curvatures
    return bool(slopes @ moves / 2 <= negligible or np.linalg.norm(moves) <= 1)


def descend(
    objective: Objective, x: Floats, sizes: Floats, reserve: float = 0.0
) -> tuple[list[Floats], bool]:
    """For a noisy objective: take Newton steps that are long enough to show above the noise.

    A solver's own steps shrink until noise is all that they see, wherever that happens to be. Return the
    points since the last clear gain, among which noise hides the best, and whether they are at a minimum.
    It leaves about `reserve` of the evaluations that are allowed.
    """
    steps, limit = (
        np.diag(FIRST_STEP * sizes),
        min(objective.spent + EFFORT * len(x), objective.limit - reserve),
    )
    draws, quiet, path, since = repeats(objective, x), 0, [x, x, x], 2
    first = level = mark = float(np.median(draws)) if draws.size else np.inf
    while draws.size and objective.spent < limit:
        noise = max(deviation(draws), 1e-9 * (first - level), np.spacing(abs(level)))
        fitted = [_fit_step(objective, x, level, step, RISE * noise, sizes) for step in steps]
        steps, sides = np.array([step for step, _ in fitted]), np.array([rises for _, rises in fitted])
        lowest = np.unravel_index(np.argmin(sides), sides.shape)
        moves, promised = [(1, -1)[lowest[1]] * steps[lowest[0]], x - path[-3]], np.inf
        blocked = not np.isfinite(sides).all()
        if not blocked:
            slopes, curvatures, steps = _quadratic(objective, x, level, steps, sides, long=True)
            if np.isfinite(curvatures).all():
                newton = slopes / np.maximum(np.abs(curvatures), 3 * noise)
                moves += [-newton @ steps, -0.3 * newton @ steps]
                promised = float(slopes @ newton) / 2
        candidates = filter(objective.allows, (objective.clip(x + move) for move in moves))
        x = race(objective, [x, *candidates], 3 * REPEATS, noise)
        path.append(x)
        draws = repeats(objective, x)
        level = float(np.median(draws)) if draws.size else np.inf
        if mark - level >= GAIN * noise:
            mark, quiet, since = level, 0, len(path) - 1
        elif (quiet := quiet + blocked + int(promised < noise) + int(promised < noise / 4)) >= QUIET_ROUNDS:
            return path[since:], not blocked and objective.left > 0
    return path[since:], False


def _fit_step(
    objective: Objective, x: Floats, level: float, step: Floats, rise: float, sizes: Floats
) -> tuple[Floats, Floats]:
    """Stretch or shrink a step until it rises by about `rise`. Return it, and the rises on its two sides."""
    for attempt in range(ATTEMPTS):
        rises = _probe(objective, [objective.clip(x + step), objective.clip(x - step)]) - level
        found = abs(rises.mean())
        factor = float(np.clip(np.sqrt(rise / max(found, rise / 100)), 0.1, 4))
        too_far = factor > 1 and (np.abs(step) / np.maximum(sizes, 1)).max() * factor > LONGEST_STEP
        if rise / 3 < found < 3 * rise or too_far or attempt == ATTEMPTS - 1:
            break
        step = step * factor
    return step, rises


def _quadratic(
    objective: Objective, x: Floats, level: float, steps: Floats, sides: Floats, long: bool = False
) -> tuple[Floats, Floats, Floats]:
    """The slopes and curvatures along the quadratic's principal axes, and those axes as steps."""
    slopes, hessian = (sides[:, 0] - sides[:, 1]) / 2, np.diag(sides.sum(axis=1))
    if len(steps) > FULL_MODEL:
        return slopes, hessian.diagonal(), steps
    pairs, signs = list(combinations(range(len(steps)), 2)), (1, -1)[: 1 + long]
    # With long steps the cubic terms matter, and opposite corners cancel them.
    points = [objective.clip(x + sign * (steps[i] + steps[j])) for i, j in pairs for sign in signs]
    corners = (_probe(objective, points) - level).reshape(-1, len(signs)).mean(axis=1)
    if not np.isfinite(corners).all():
        return slopes, np.full(len(steps), np.nan), steps
    rises = sides[:, : len(signs)].mean(axis=1)
    for (i, j), corner in zip(pairs, corners):
        hessian[i, j] = hessian[j, i] = corner - rises[i] - rises[j]
    curvatures, axes = np.linalg.eigh(hessian)
    return slopes @ axes, curvatures, axes.T @ steps


def _probe(objective: Objective, points: Sequence[Floats]) -> Floats:
    """Values at points of our own making: infinite outside the constraints or the function's domain."""
    values = np.full(len(points), np.inf)
    allowed = [i for i, point in enumerate(points) if objective.allows(point)]
    if allowed and objective.left >= len(allowed):
        try:
            with np.errstate(all="ignore"):
                values[allowed] = objective([points[i] for i in allowed])
        except (ArithmeticError, ValueError):
            return values
    return np.where(np.isfinite(values), values, np.inf)
