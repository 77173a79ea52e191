"""The recursion of Wu, Xu, Zhang and Yuan (2019). Equation numbers are the paper's.

The work of order p squared is done by array operations on all candidates at once, so that the same
source is usable without numba. Cholesky factors are stored transposed.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Floats
from .._stopping.rules.blocks import SECOND_DIFFERENCE_SIGMAS
from .._stopping.state import STEADY, TRANSIENT
from ._segmenter import (
    CONFIDENCE,
    FILTERED,
    MAX_SAMPLE_MAGNITUDE,
    MAX_STANDARDISED,
    PROBABILITY,
    SEGMENT_LENGTH,
    STATE_CODE,
    WEIGHT,
    normalise,
    prune_support,
)

HALF_LOG_DET = SEGMENT_LENGTH + 1  # the table's column for half the log determinant of a candidate's Psi*
N_COLUMNS = HALF_LOG_DET + 1
# The rows of the memory, which has one column a variable. The recursion sees (x - ORIGIN) / SCALE.
# From PSI_START on come p rows of Psi 0, and then p rows of its Cholesky factor.
N_SEEN, ORIGIN, SCALE, LAST_SAMPLE, LAST_DIFFERENCE, PSI_START = range(6)
MIN_RELATIVE_VARIANCE = 1e-6  # in an estimated prior, whose variances constant or collinear columns take to 0


def recursion(
    values: Floats,
    output: Floats,
    latest: Floats,
    memory: Floats,
    table: Floats,
    means: Floats,
    factors: Floats,
    scatters: Floats,
    settings: tuple[float, ...],
) -> None:
    """Fill `output`, one row a sample.

    The last axis of `means`, `factors` and `scatters` runs over the candidates. `factors` holds the Cholesky
    factor of each one's Psi*. `scatters` holds Psi* itself if the prior is adaptive, and is empty otherwise.
    """
    nu, gamma, change_probability, min_duration, n_calibration = settings
    p = values.shape[1]
    z = np.zeros(p)
    prior_mean = np.zeros(p)
    for index in range(len(values)):
        x = values[index]
        usable = True
        for i in range(p):
            usable = usable and abs(x[i]) < MAX_SAMPLE_MAGNITUDE
        if usable:
            _standardise(x, z, prior_mean, memory, nu * gamma, n_calibration)
            for i in range(p):
                latest[FILTERED + i] = x[i]
            if memory[N_SEEN, 0] > n_calibration:
                slot = prune_support(table, change_probability)
                _start_segment(slot, prior_mean, memory, table, means, factors, scatters)
                growth = _update_posteriors(z, gamma, table, means, factors, scatters)
                _update_weights(growth, nu, gamma, p, table)
                normalise(table, slot, latest)
                _summarise(min_duration, memory, table, means, latest)
                if len(scatters):
                    _adapt_prior(
                        nu, table, scatters, memory[PSI_START : PSI_START + p], memory[PSI_START + p :]
                    )
            if latest[PROBABILITY] > CONFIDENCE:
                latest[STATE_CODE] = STEADY
            elif memory[N_SEEN, 0] >= n_calibration + min_duration:
                latest[STATE_CODE] = TRANSIENT
        for column in range(len(latest)):
            output[index, column] = latest[column]


def _standardise(
    x: Floats, z: Floats, prior_mean: Floats, memory: Floats, nu_gamma: float, n_calibration: float
) -> None:
    """Write x to `z` in units of each variable's noise, which the calibration samples estimate."""
    n_seen = memory[N_SEEN, 0] + 1.0
    memory[N_SEEN, 0] = n_seen
    for i in range(len(x)):
        difference = x[i] - memory[LAST_SAMPLE, i] if n_seen > 1.0 else 0.0
        if n_seen == 1.0 and n_calibration > 0.0:
            memory[ORIGIN, i] = x[i]
        if 2.0 < n_seen <= n_calibration:
            std_estimate = max(
                abs(difference - memory[LAST_DIFFERENCE, i]) / SECOND_DIFFERENCE_SIGMAS,
                1e-3 * abs(difference),
            )
            memory[SCALE, i] += std_estimate / (n_calibration - 2.0)
        elif n_seen > n_calibration and memory[SCALE, i] == 0.0:
            # The variable was constant until now, so any change is a large one.
            memory[SCALE, i] = abs(x[i] - memory[ORIGIN, i]) / 100.0
        memory[LAST_SAMPLE, i] = x[i]
        memory[LAST_DIFFERENCE, i] = difference
        scale = memory[SCALE, i] if memory[SCALE, i] > 0.0 else 1.0
        z[i] = max(-MAX_STANDARDISED, min((x[i] - memory[ORIGIN, i]) / scale, MAX_STANDARDISED))
        if n_calibration > 0.0:
            # The prior is centred on the sample before, but not so far away that one jump passes for noise.
            max_offset = 3.0 * math.sqrt(memory[PSI_START + i, i] / nu_gamma)
            prior_mean[i] = z[i] - max(-max_offset, min(difference / scale, max_offset))


def _start_segment(
    slot: int,
    prior_mean: Floats,
    memory: Floats,
    table: Floats,
    means: Floats,
    factors: Floats,
    scatters: Floats,
) -> None:
    """Set the candidate in `slot` to the prior."""
    p = len(prior_mean)
    table[slot, HALF_LOG_DET] = 0.0
    for i in range(p):
        means[i, slot] = prior_mean[i]
        table[slot, HALF_LOG_DET] += math.log(memory[PSI_START + p + i, i])
    _copy(factors[:, :, slot], memory[PSI_START + p :])
    if len(scatters):
        _copy(scatters[:, :, slot], memory[PSI_START : PSI_START + p])


def _copy(target: Floats, source: Floats) -> None:
    """``target[:] = source``, in a form that numba compiles ten times sooner."""
    np.positive(source, target)


def _update_posteriors(
    z: Floats, gamma: float, table: Floats, means: Floats, factors: Floats, scatters: Floats
) -> Floats:
    """Equation 12, one sample at a time: Psi* gains v v'. Returns the relative growth of its determinant."""
    mean_weight = 1.0 / (table[:, SEGMENT_LENGTH] + (gamma + 1.0))
    v = z.reshape(len(z), 1) - means
    means += v * mean_weight
    v *= np.sqrt(1.0 - mean_weight)
    for k in range(len(scatters)):
        scatter = scatters[k]
        scatter += v * v[k]
    growth = np.zeros(len(table))
    for k in range(len(z)):  # the rank-one update, by one Givens rotation a column
        ratio = np.minimum(np.maximum(v[k] / factors[k, k], -MAX_STANDARDISED), MAX_STANDARDISED)
        growth = np.minimum(growth + ratio * ratio * (1.0 + growth), MAX_STANDARDISED)
        cosine = 1.0 / np.sqrt(1.0 + ratio * ratio)
        sine = ratio * cosine
        a = factors[k, k:]
        b = v[k:]
        old = a * sine
        a *= cosine
        a += b * sine
        b *= cosine
        b -= old
    return growth


def _update_weights(growth: Floats, nu: float, gamma: float, p: int, table: Floats) -> None:
    """Equations 9, 13 and 14. The predictive density follows from the determinants before and after."""
    log_densities = np.zeros(len(table))
    max_log_density = -math.inf
    for row in range(len(table)):
        n = table[row, SEGMENT_LENGTH]
        half_log_growth = 0.5 * math.log1p(growth[row])
        dof = nu + n + 1.0
        log_densities[row] = (
            math.lgamma(0.5 * dof)
            - math.lgamma(0.5 * (dof - p))
            - table[row, HALF_LOG_DET]
            - dof * half_log_growth
        )
        log_densities[row] += 0.5 * p * math.log((gamma + n) / (gamma + n + 1.0))
        table[row, HALF_LOG_DET] += half_log_growth
        table[row, SEGMENT_LENGTH] = n + 1.0
        if table[row, WEIGHT] > 0.0:
            max_log_density = max(max_log_density, log_densities[row])
    for row in range(len(table)):
        table[row, WEIGHT] *= math.exp(min(log_densities[row] - max_log_density, 0.0))


def _summarise(min_duration: float, memory: Floats, table: Floats, means: Floats, latest: Floats) -> None:
    """The probability index (equation 15) and the filtered values."""
    probability = 0.0
    mean = np.zeros(len(means))
    for row in range(len(table)):
        mean += means[:, row] * table[row, WEIGHT]
        if table[row, SEGMENT_LENGTH] >= min_duration:
            probability += table[row, WEIGHT]
    latest[PROBABILITY] = min(probability, 1.0)
    for i in range(len(mean)):
        latest[FILTERED + i] = memory[ORIGIN, i] + memory[SCALE, i] * mean[i]


def _adapt_prior(nu: float, table: Floats, scatters: Floats, psi: Floats, factor: Floats) -> None:
    """Equations 17 (with nu* - p - 1) and 18: the next prior expects the covariance seen so far."""
    p = len(psi)
    psi *= 0.0
    for row in range(len(table)):
        if table[row, WEIGHT] > 1e-12:
            psi += scatters[:, :, row] * (
                table[row, WEIGHT] * (nu - p - 1) / (nu + table[row, SEGMENT_LENGTH] - p - 1)
            )
    remainder = psi.copy()
    factor *= 0.0
    for k in range(p):  # Cholesky, with each pivot raised to the floor
        pivot = max(remainder[k, k], MIN_RELATIVE_VARIANCE * max(nu, 1e-4 * psi[k, k]))
        psi[k, k] += pivot - remainder[k, k]
        remainder[k, k] = pivot
        column = factor[k, k:]
        below = remainder[k:, k:]
        column += remainder[k, k:] / math.sqrt(pivot)
        below -= column * column.copy().reshape(p - k, 1)
