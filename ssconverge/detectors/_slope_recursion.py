"""The recursion of Wu, Chen and Zhou (2016). Equation numbers are the paper's."""

from __future__ import annotations

import math

from .._checks import Floats
from .._stopping.rules.blocks import SECOND_DIFFERENCE_SIGMAS
from .._stopping.state import STEADY, TRANSIENT
from ._conditioning import HOLD_LENGTH, N_ADMITTED, WINDOW_SAMPLES, admit, ramp_lead, refit_filter, whitened
from ._segmenter import (
    CONFIDENCE,
    FILTERED,
    MAP_LENGTH,
    MAX_SAMPLE_MAGNITUDE,
    MAX_STANDARDISED,
    MEAN_LENGTH,
    PROBABILITY,
    SEGMENT_LENGTH,
    STATE_CODE,
    WEIGHT,
    normalise,
    prune_support,
)

PRIOR_DOF = 20.0  # nu, the degrees of freedom of the prior for the noise's variance
PRIOR_PRECISION = 1e-4  # for slope and intercept: Sigma = 10^4 I
PRIOR_GAMMA_RATIO = math.exp(math.lgamma((PRIOR_DOF + 1) / 2) - math.lgamma(PRIOR_DOF / 2))
CALIBRATION_SAMPLES = 12  # taken before the first segment, to estimate the noise
NOISE_AVERAGING_SAMPLES = 50.0  # the time constant of that estimate
MAX_SLOPE_PER_STD = 0.02  # the paper's slope threshold over its noise's standard deviation

# The further columns of the table. A candidate counts time from its own start, and sees
# (x - ORIGIN) * INVERSE_SCALE, so that no sum grows with the stream. SUM_SQUARES is H of equation 10, and
# GAMMA_RATIO the ratio of gamma functions in equation 14.
ORIGIN, INVERSE_SCALE, SLOPE, INTERCEPT, SUM_SQUARES, GAMMA_RATIO, N_COLUMNS = range(2, 9)
# The entries of the memory.
N_SEEN, LAST_SAMPLE, LAST_DIFFERENCE, NOISE_STD, N_REPEATS, PRIOR_MEAN, MEMORY_SIZE = range(7)


def recursion(
    values: Floats, output: Floats, latest: Floats, memory: Floats, table: Floats, settings: Floats
) -> None:
    """Fill `output`, one row a value. A noise or a slope that is set to 0 is estimated from the data."""
    for index in range(len(values)):
        if abs(values[index]) < MAX_SAMPLE_MAGNITUDE:
            _step(values[index], 0.0, latest, memory, table, settings)
        for column in range(len(latest)):
            output[index, column] = latest[column]


def prewhitened_recursion(
    values: Floats,
    output: Floats,
    latest: Floats,
    memory: Floats,
    table: Floats,
    settings: Floats,
    stream: Floats,
) -> None:
    """The same on a whitened stream. When the filter changes, the kept samples go through it anew."""
    for index in range(len(values)):
        if abs(values[index]) < MAX_SAMPLE_MAGNITUDE and admit(values[index], stream):
            n_to_take = 1
            if refit_filter(stream):
                n_to_take = int(min(stream[N_ADMITTED], WINDOW_SAMPLES)) - 1
                memory.fill(0.0)
                table.fill(0.0)
            for age in range(n_to_take - 1, -1, -1):
                _step(whitened(stream, age), ramp_lead(stream), latest, memory, table, settings)
            if memory[N_SEEN] > CALIBRATION_SAMPLES:
                latest[MEAN_LENGTH] *= stream[HOLD_LENGTH]
                latest[MAP_LENGTH] *= stream[HOLD_LENGTH]
        for column in range(len(latest)):
            output[index, column] = latest[column]


def _step(x: float, lead: float, latest: Floats, memory: Floats, table: Floats, settings: Floats) -> None:
    """Take one sample, from a filter that runs ahead of a ramp by `lead` samples."""
    max_slope = settings[0]
    given_noise = settings[1]
    change_probability = settings[2]
    warm_up = settings[3]
    if memory[N_SEEN] == 0.0:
        memory[LAST_SAMPLE] = x
        # The paper's prior is centred on 0, which only suits data that start within one prior
        # standard deviation of it.
        memory[PRIOR_MEAN] = 0.0 if abs(x) <= given_noise / math.sqrt(PRIOR_PRECISION) else x
    origin = memory[PRIOR_MEAN] if given_noise > 0.0 else memory[LAST_SAMPLE]
    _estimate_noise(x, memory)
    noise = given_noise if given_noise > 0.0 else memory[NOISE_STD]
    latest[FILTERED] = x
    if given_noise > 0.0 or (memory[N_SEEN] > CALIBRATION_SAMPLES and noise > 1e-300):
        slot = prune_support(table, change_probability)
        table[slot, ORIGIN] = origin
        table[slot, INVERSE_SCALE] = 1.0 / noise
        table[slot, SLOPE] = 0.0
        table[slot, INTERCEPT] = 0.0
        table[slot, SUM_SQUARES] = PRIOR_DOF
        table[slot, GAMMA_RATIO] = PRIOR_GAMMA_RATIO
        _update_candidates(x, noise, table)
        normalise(table, slot, latest)
        if max_slope == 0.0:  # it is a share of the noise as it was before the filter
            max_slope = MAX_SLOPE_PER_STD * noise / math.sqrt(1.0 + 2.0 * lead)
        _summarise(x, max_slope, lead, table, latest)
    if given_noise == 0.0 and memory[N_REPEATS] >= warm_up:  # a flat line, with no noise to estimate
        latest[PROBABILITY] = 1.0
    if latest[PROBABILITY] > CONFIDENCE:
        latest[STATE_CODE] = STEADY
    elif memory[N_SEEN] > warm_up or latest[STATE_CODE] > 0.0:
        latest[STATE_CODE] = TRANSIENT


def _estimate_noise(x: float, memory: Floats) -> None:
    """Estimate the noise from the mean absolute second difference, which a straight line does not raise."""
    difference = x - memory[LAST_SAMPLE]
    noise = memory[NOISE_STD]
    memory[N_SEEN] += 1.0
    if memory[N_SEEN] > 2.0:
        std_estimate = max(
            abs(difference - memory[LAST_DIFFERENCE]) / SECOND_DIFFERENCE_SIGMAS, 1e-6 * abs(difference)
        )
        if memory[N_SEEN] > CALIBRATION_SAMPLES and noise > 0.0 and memory[N_REPEATS] < 3.0:
            std_estimate = min(std_estimate, 4.0 * noise)  # a step or a spike is not noise
        n_averaged = min(memory[N_SEEN] - 2.0, NOISE_AVERAGING_SAMPLES)
        memory[NOISE_STD] = noise + (std_estimate - noise) / n_averaged
    memory[N_REPEATS] = memory[N_REPEATS] + 1.0 if difference == 0.0 else 0.0
    memory[LAST_SAMPLE] = x
    memory[LAST_DIFFERENCE] = difference


def _update_candidates(x: float, noise: float, table: Floats) -> None:
    """Weigh each candidate by its predictive density (equations 7 and 14), and add x to its line.

    The line is fitted by recursive least squares.
    """
    for row in range(len(table)):
        if table[row, WEIGHT] == 0.0:
            continue
        n = table[row, SEGMENT_LENGTH]
        sum_squares = table[row, SUM_SQUARES]
        inverse_scale = table[row, INVERSE_SCALE]
        a, b, c = _precision(n)
        inverse_determinant = 1.0 / (a * c - b * b)
        slope_gain = (c * n - b) * inverse_determinant
        intercept_gain = (a - b * n) * inverse_determinant
        shrinkage = 1.0 / (1.0 + n * slope_gain + intercept_gain)
        residual = (x - table[row, ORIGIN]) * inverse_scale - table[row, SLOPE] * n - table[row, INTERCEPT]
        residual = max(-MAX_STANDARDISED, min(residual, MAX_STANDARDISED))
        added_squares = residual * residual * shrinkage
        inverse_squares = 1.0 / sum_squares
        student_kernel = math.exp(
            -0.5 * (n + PRIOR_DOF + 1.0) * math.log(1.0 + added_squares * inverse_squares)
        )
        table[row, WEIGHT] *= (
            table[row, GAMMA_RATIO]
            * math.sqrt(shrinkage * inverse_squares)
            * student_kernel
            * min(noise * inverse_scale, MAX_STANDARDISED)
        )
        table[row, GAMMA_RATIO] = 0.5 * (n + PRIOR_DOF) / table[row, GAMMA_RATIO]
        table[row, SLOPE] += slope_gain * shrinkage * residual
        table[row, INTERCEPT] += intercept_gain * shrinkage * residual
        table[row, SUM_SQUARES] = sum_squares + added_squares
        table[row, SEGMENT_LENGTH] = n + 1.0


def _precision(n: float) -> tuple[float, float, float]:
    """The inverse of M (equation 10), which is [[a, b], [b, c]], for the times 0 to n - 1."""
    return (
        (n - 1.0) * n * (2.0 * n - 1.0) * (1 / 6) + PRIOR_PRECISION,
        (n - 1.0) * n * 0.5,
        n + PRIOR_PRECISION,
    )


def _summarise(x: float, max_slope: float, lead: float, table: Floats, latest: Floats) -> None:
    """The probability index (equation 12) and the filtered value (equation 13)."""
    probability = 0.0
    offset = 0.0
    for row in range(len(table)):
        weight = table[row, WEIGHT]
        n = table[row, SEGMENT_LENGTH]
        inverse_scale = table[row, INVERSE_SCALE]
        if weight < 1e-12:
            continue
        slope = table[row, SLOPE]
        offset += weight * (
            (table[row, ORIGIN] - x) + (slope * (n - 1.0 - lead) + table[row, INTERCEPT]) / inverse_scale
        )
        if weight > 1e-5:  # the rest move the index by about 1e-4 at most, and would cost most of the time
            a, b, c = _precision(n)
            scale = math.sqrt((a * c - b * b) * (n + PRIOR_DOF) / (table[row, SUM_SQUARES] * c))
            limit = max_slope * inverse_scale
            probability_flat = _student((limit - slope) * scale, n + PRIOR_DOF) - _student(
                (-limit - slope) * scale, n + PRIOR_DOF
            )
            probability += weight * probability_flat
    latest[PROBABILITY] = min(probability, 1.0)
    latest[FILTERED] = x + offset


def _student(t: float, dof: float) -> float:
    """Student's t CDF by a normalising transform, good to 1e-9 from 21 degrees of freedom.

    Hill (1970). Algorithm 395: Student's t-distribution. doi:10.1145/355598.355599
    """
    if abs(t) > 40.0:
        return 1.0 if t > 0.0 else 0.0
    a = dof - 0.5
    b = 48.0 * a * a
    y = a * math.log1p(t * t / dof)
    z = (
        ((((-0.4 * y - 3.3) * y - 24.0) * y - 85.5) / (0.8 * y * y + 100.0 + b) + y + 3.0) / b + 1.0
    ) * math.sqrt(0.5 * y)
    return 0.5 * math.erfc(-z if t > 0.0 else z)
