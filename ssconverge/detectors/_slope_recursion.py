"""The recursion of Wu, Chen and Zhou (2016). Equation numbers are the paper's."""

from __future__ import annotations

import math
from typing import Any

from .._rules.blocks import BEND
from .._rules.state import STEADY, TRANSIENT
from ._conditioning import HOLD, TAKEN, WINDOW, admit, lead, relearn, whitened
from ._segmenter import (
    CODE,
    CONFIDENCE,
    COUNT,
    FILTERED,
    INDEX,
    LENGTH,
    LIKELIEST,
    WEIGHT,
    make_way,
    normalise,
)

NU = 20.0
FLAT = 1e-4  # the prior's precision for slope and intercept: Sigma = 10^4 I
NOISE_SAMPLES = 12  # taken before the first segment, to learn the noise
NOISE_MEMORY = 50.0
SLOPE_IN_NOISE = 0.02  # the paper's slope threshold over its noise
FIRST_RATIO = math.exp(math.lgamma((NU + 1) / 2) - math.lgamma(NU / 2))

# A candidate counts time from its own start, and measures from ORIGIN in units of 1 / GAIN, so that no
# sum grows with the stream. SQUARES is H of equation 10, and RATIO the gamma ratio of equation 14.
ORIGIN, GAIN, SLOPE, INTERCEPT, SQUARES, RATIO, COLUMNS = range(2, 9)
SEEN, LAST, CHANGE, NOISE, REPEATS, LEVEL, MEMORY = range(7)


def recursion(values: Any, output: Any, latest: Any, memory: Any, table: Any, settings: Any) -> None:
    """A setting of 0 for the noise or the slope means that it is learnt."""
    for index in range(len(values)):
        if abs(values[index]) < 1e300:
            _step(values[index], 0.0, latest, memory, table, settings)
        for column in range(len(latest)):
            output[index, column] = latest[column]


def conditioned_recursion(
    values: Any, output: Any, latest: Any, memory: Any, table: Any, settings: Any, stream: Any
) -> None:
    """The same on a whitened stream. When the filter changes, the kept samples go through it anew."""
    for index in range(len(values)):
        if abs(values[index]) < 1e300 and admit(values[index], stream):
            count = 1
            if relearn(stream):
                count = int(min(stream[TAKEN], WINDOW)) - 1
                memory.fill(0.0)
                table.fill(0.0)
            for age in range(count - 1, -1, -1):
                _step(whitened(stream, age), lead(stream), latest, memory, table, settings)
            if memory[SEEN] > NOISE_SAMPLES:
                latest[LENGTH] *= stream[HOLD]
                latest[LIKELIEST] *= stream[HOLD]
        for column in range(len(latest)):
            output[index, column] = latest[column]


def _step(x: float, ahead: float, latest: Any, memory: Any, table: Any, settings: Any) -> None:
    """Take one sample, from a filter that runs `ahead` of a ramp by so many samples."""
    max_slope = settings[0]
    given_noise = settings[1]
    change_rate = settings[2]
    warm_up = settings[3]
    if memory[SEEN] == 0.0:
        memory[LAST] = x
        # The paper's prior is centred on 0, which only suits data that start within its reach.
        memory[LEVEL] = 0.0 if abs(x) <= given_noise / math.sqrt(FLAT) else x
    origin = memory[LEVEL] if given_noise > 0.0 else memory[LAST]
    _learn_noise(x, memory)
    noise = given_noise if given_noise > 0.0 else memory[NOISE]
    latest[FILTERED] = x
    if given_noise > 0.0 or (memory[SEEN] > NOISE_SAMPLES and noise > 1e-300):
        slot = make_way(table, change_rate)
        table[slot, ORIGIN] = origin
        table[slot, GAIN] = 1.0 / noise
        table[slot, SLOPE] = table[slot, INTERCEPT] = 0.0
        table[slot, SQUARES] = NU
        table[slot, RATIO] = FIRST_RATIO
        _absorb(x, noise, table)
        normalise(table, slot, latest)
        if max_slope == 0.0:  # it is a share of the noise as it was before the filter
            max_slope = SLOPE_IN_NOISE * noise / math.sqrt(1.0 + 2.0 * ahead)
        _summarise(x, max_slope, ahead, table, latest)
    if given_noise == 0.0 and memory[REPEATS] >= warm_up:  # frozen, with no noise left to learn
        latest[INDEX] = 1.0
    if latest[INDEX] > CONFIDENCE:
        latest[CODE] = STEADY
    elif memory[SEEN] > warm_up or latest[CODE] > 0.0:
        latest[CODE] = TRANSIENT


def _learn_noise(x: float, memory: Any) -> None:
    """Follow the mean absolute second difference, which a straight line does not raise."""
    change = x - memory[LAST]
    noise = memory[NOISE]
    memory[SEEN] += 1.0
    if memory[SEEN] > 2.0:
        bend = max(abs(change - memory[CHANGE]) / BEND, 1e-6 * abs(change))
        if memory[SEEN] > NOISE_SAMPLES and noise > 0.0 and memory[REPEATS] < 3.0:
            bend = min(bend, 4.0 * noise)  # a step or a spike is not noise
        memory[NOISE] = noise + (bend - noise) / min(memory[SEEN] - 2.0, NOISE_MEMORY)
    memory[REPEATS] = memory[REPEATS] + 1.0 if change == 0.0 else 0.0
    memory[LAST] = x
    memory[CHANGE] = change


def _absorb(x: float, noise: float, table: Any) -> None:
    """Weigh each candidate by its predictive density (equations 7 and 14), and add x to its line."""
    for row in range(len(table)):
        if table[row, WEIGHT] == 0.0:
            continue
        n = table[row, COUNT]
        squares = table[row, SQUARES]
        gain = table[row, GAIN]
        a, b, c = _precision(n)
        inverse = 1.0 / (a * c - b * b)
        to_slope = (c * n - b) * inverse
        to_intercept = (a - b * n) * inverse
        shrink = 1.0 / (1.0 + n * to_slope + to_intercept)
        error = (x - table[row, ORIGIN]) * gain - table[row, SLOPE] * n - table[row, INTERCEPT]
        error = max(-1e100, min(error, 1e100))
        added = error * error * shrink
        per_square = 1.0 / squares
        tail = math.exp(-0.5 * (n + NU + 1.0) * math.log(1.0 + added * per_square))
        table[row, WEIGHT] *= (
            table[row, RATIO] * math.sqrt(shrink * per_square) * tail * min(noise * gain, 1e100)
        )
        table[row, RATIO] = 0.5 * (n + NU) / table[row, RATIO]
        table[row, SLOPE] += to_slope * shrink * error
        table[row, INTERCEPT] += to_intercept * shrink * error
        table[row, SQUARES] = squares + added
        table[row, COUNT] = n + 1.0


def _precision(n: float) -> tuple[float, float, float]:
    """The entries of the inverse of M (equation 10) for the times 0 to n - 1."""
    return (n - 1.0) * n * (2.0 * n - 1.0) * (1 / 6) + FLAT, (n - 1.0) * n * 0.5, n + FLAT


def _summarise(x: float, max_slope: float, ahead: float, table: Any, latest: Any) -> None:
    """The probability index (equation 12) and the filtered value (equation 13)."""
    probability = 0.0
    offset = 0.0
    for row in range(len(table)):
        weight = table[row, WEIGHT]
        n = table[row, COUNT]
        gain = table[row, GAIN]
        if weight < 1e-12:
            continue
        slope = table[row, SLOPE]
        offset += weight * (
            (table[row, ORIGIN] - x) + (slope * (n - 1.0 - ahead) + table[row, INTERCEPT]) / gain
        )
        if weight > 1e-5:  # the rest move the index by about 1e-4 at most, and would cost most of the time
            a, b, c = _precision(n)
            scale = math.sqrt((a * c - b * b) * (n + NU) / (table[row, SQUARES] * c))
            limit = max_slope * gain
            inside = _student((limit - slope) * scale, n + NU) - _student((-limit - slope) * scale, n + NU)
            probability += weight * inside
    latest[INDEX] = min(probability, 1.0)
    latest[FILTERED] = x + offset


def _student(t: float, dof: float) -> float:
    """Student's distribution function by Hill's normalising transform (1970), good to 1e-9 from 21 dof."""
    if abs(t) > 40.0:
        return 1.0 if t > 0.0 else 0.0
    a = dof - 0.5
    b = 48.0 * a * a
    y = a * math.log1p(t * t / dof)
    z = (
        ((((-0.4 * y - 3.3) * y - 24.0) * y - 85.5) / (0.8 * y * y + 100.0 + b) + y + 3.0) / b + 1.0
    ) * math.sqrt(0.5 * y)
    return 0.5 * math.erfc(-z if t > 0.0 else z)
