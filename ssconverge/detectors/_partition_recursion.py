"""The recursion of Wu, Xu, Zhang and Yuan (2019). Equation numbers are the paper's.

The work of order p squared is done by array operations on all candidates at once, so that the same
source is usable without numba. Cholesky factors are stored transposed.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._rules.blocks import BEND
from .._rules.state import STEADY, TRANSIENT
from ._segmenter import CODE, CONFIDENCE, COUNT, FILTERED, INDEX, WEIGHT, make_way, normalise

LOG_ROOT, COLUMNS = COUNT + 1, COUNT + 2  # half the log determinant of a candidate's Psi*
# The rows of the memory, which has one column a variable. The recursion sees (x - ORIGIN) / SCALE.
SEEN, ORIGIN, SCALE, LAST, CHANGE, PRIOR = range(6)  # from PRIOR on: Psi 0, and then its factor
FLOOR = 1e-6  # the least of a learnt prior's variances, which constant or collinear columns take to 0
LARGEST = 1e100


def recursion(
    values: Any,
    output: Any,
    latest: Any,
    memory: Any,
    table: Any,
    means: Any,
    roots: Any,
    scatters: Any,
    settings: Any,
) -> None:
    """`scatters` holds each candidate's Psi* if the prior is adaptive, and is empty otherwise."""
    nu, gamma, change_rate, min_duration, learning = settings
    p = values.shape[1]
    z, centre = np.zeros(p), np.zeros(p)
    for index in range(len(values)):
        x = values[index]
        usable = True
        for i in range(p):
            usable = usable and abs(x[i]) < 1e300
        if usable:
            _standardise(x, z, centre, memory, nu * gamma, learning)
            for i in range(p):
                latest[FILTERED + i] = x[i]
            if memory[SEEN, 0] > learning:
                slot = make_way(table, change_rate)
                _begin(slot, centre, memory, table, means, roots, scatters)
                _weigh(_absorb(z, gamma, table, means, roots, scatters), nu, gamma, p, table)
                normalise(table, slot, latest)
                _summarise(min_duration, memory, table, means, latest)
                if len(scatters):
                    _adapt(nu, table, scatters, memory[PRIOR : PRIOR + p], memory[PRIOR + p :])
            if latest[INDEX] > CONFIDENCE:
                latest[CODE] = STEADY
            elif memory[SEEN, 0] >= learning + min_duration:
                latest[CODE] = TRANSIENT
        for column in range(len(latest)):
            output[index, column] = latest[column]


def _standardise(x: Any, z: Any, centre: Any, memory: Any, nu_gamma: float, learning: float) -> None:
    """Put a sample in units of each variable's noise, which the first `learning` samples measure."""
    seen = memory[SEEN, 0] = memory[SEEN, 0] + 1.0
    for i in range(len(x)):
        change = x[i] - memory[LAST, i] if seen > 1.0 else 0.0
        if seen == 1.0 and learning > 0.0:
            memory[ORIGIN, i] = x[i]
        if 2.0 < seen <= learning:
            bend = max(abs(change - memory[CHANGE, i]) / BEND, 1e-3 * abs(change))
            memory[SCALE, i] += bend / (learning - 2.0)
        elif seen > learning and memory[SCALE, i] == 0.0:  # constant until now, so any move is a large one
            memory[SCALE, i] = abs(x[i] - memory[ORIGIN, i]) / 100.0
        memory[LAST, i] = x[i]
        memory[CHANGE, i] = change
        scale = memory[SCALE, i] if memory[SCALE, i] > 0.0 else 1.0
        z[i] = max(-LARGEST, min((x[i] - memory[ORIGIN, i]) / scale, LARGEST))
        if learning > 0.0:  # near the sample before, but not so far away that one jump passes for noise
            reach = 3.0 * math.sqrt(memory[PRIOR + i, i] / nu_gamma)
            centre[i] = z[i] - max(-reach, min(change / scale, reach))


def _begin(slot: int, centre: Any, memory: Any, table: Any, means: Any, roots: Any, scatters: Any) -> None:
    p = len(centre)
    table[slot, LOG_ROOT] = 0.0
    for i in range(p):
        means[i, slot] = centre[i]
        table[slot, LOG_ROOT] += math.log(memory[PRIOR + p + i, i])
    _copy(roots[:, :, slot], memory[PRIOR + p :])
    if len(scatters):
        _copy(scatters[:, :, slot], memory[PRIOR : PRIOR + p])


def _copy(target: Any, source: Any) -> None:
    """``target[:] = source``, in a form that numba compiles ten times sooner."""
    np.positive(source, target)


def _absorb(z: Any, gamma: float, table: Any, means: Any, roots: Any, scatters: Any) -> Any:
    """Equation 12, one sample at a time: Psi* gains v v'. Returns the relative growth of its determinant."""
    shrink = 1.0 / (table[:, COUNT] + (gamma + 1.0))
    v = z.reshape(len(z), 1) - means
    means += v * shrink
    v *= np.sqrt(1.0 - shrink)
    for k in range(len(scatters)):
        scatter = scatters[k]
        scatter += v * v[k]
    growth = np.zeros(len(table))
    for k in range(len(z)):  # the rank-one update, by one Givens rotation a column
        ratio = np.minimum(np.maximum(v[k] / roots[k, k], -LARGEST), LARGEST)
        growth = np.minimum(growth + ratio * ratio * (1.0 + growth), LARGEST)
        cosine = 1.0 / np.sqrt(1.0 + ratio * ratio)
        sine = ratio * cosine
        a = roots[k, k:]
        b = v[k:]
        old = a * sine
        a *= cosine
        a += b * sine
        b *= cosine
        b -= old
    return growth


def _weigh(growth: Any, nu: float, gamma: float, p: int, table: Any) -> None:
    """Equations 9, 13 and 14. The predictive density follows from the determinants before and after."""
    logs = np.zeros(len(table))
    largest = -math.inf
    for row in range(len(table)):
        n = table[row, COUNT]
        gained = 0.5 * math.log1p(growth[row])
        dof = nu + n + 1.0
        logs[row] = (
            math.lgamma(0.5 * dof) - math.lgamma(0.5 * (dof - p)) - table[row, LOG_ROOT] - dof * gained
        )
        logs[row] += 0.5 * p * math.log((gamma + n) / (gamma + n + 1.0))
        table[row, LOG_ROOT] += gained
        table[row, COUNT] = n + 1.0
        if table[row, WEIGHT] > 0.0:
            largest = max(largest, logs[row])
    for row in range(len(table)):
        table[row, WEIGHT] *= math.exp(min(logs[row] - largest, 0.0))


def _summarise(min_duration: float, memory: Any, table: Any, means: Any, latest: Any) -> None:
    """The probability index (equation 15) and the filtered values."""
    probability = 0.0
    mean = np.zeros(len(means))
    for row in range(len(table)):
        mean += means[:, row] * table[row, WEIGHT]
        if table[row, COUNT] >= min_duration:
            probability += table[row, WEIGHT]
    latest[INDEX] = min(probability, 1.0)
    for i in range(len(mean)):
        latest[FILTERED + i] = memory[ORIGIN, i] + memory[SCALE, i] * mean[i]


def _adapt(nu: float, table: Any, scatters: Any, psi: Any, root: Any) -> None:
    """Equations 17 (with nu* - p - 1) and 18: the next prior expects the covariance seen so far."""
    p = len(psi)
    psi *= 0.0
    for row in range(len(table)):
        if table[row, WEIGHT] > 1e-12:
            psi += scatters[:, :, row] * (
                table[row, WEIGHT] * (nu - p - 1) / (nu + table[row, COUNT] - p - 1)
            )
    rest = psi.copy()
    root *= 0.0
    for k in range(p):  # Cholesky, with each pivot raised to the floor
        pivot = max(rest[k, k], FLOOR * max(nu, 1e-4 * psi[k, k]))
        psi[k, k] += pivot - rest[k, k]
        rest[k, k] = pivot
        column = root[k, k:]
        below = rest[k:, k:]
        column += rest[k, k:] / math.sqrt(pivot)
        below -= column * column.copy().reshape(p - k, 1)
