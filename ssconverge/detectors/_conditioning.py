"""Turns a sensor's stream into one with white noise, which is what Wu's recursion assumes.

Held samples are skipped. Dither hides rounding, and gives a smooth signal some noise. Correlation is taken
out by a filter that keeps the level and the slope. A stream that shows none of these goes through untouched.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

WINDOW = 512  # samples that are kept
PART = 128  # samples in one estimate
EVERY = 32  # samples between estimates
LONGEST_HOLD = 30.0  # samples: a value that stays for longer is a level, not a held sample
SMOOTH = 12.0  # this many moves in one direction are not noise
RESOLUTION = 1e-4  # of the longest such travel: the noise that a smooth signal is taken to have
STRONGEST = 0.96  # the most correlation that is taken out

# The state is one array. Its last entries are the lengths of four runs of equal values, and then the window.
TAKEN, RAW, OLDER, RUN, N_RUNS, HOLD, LEAST, COUNT, STREAK, FOOT, TRAVEL, PHI, RUNS = range(13)
KEPT = RUNS + 4
SIZE = KEPT + WINDOW


def admit(x: float, stream: Any) -> bool:
    """Learn from x, and put it in the window unless it is a held sample."""
    if stream[TAKEN] == 0.0:
        stream[RAW] = stream[OLDER] = stream[FOOT] = x
        stream[HOLD] = 1.0
    elif x != stream[RAW]:
        _note_move(x, stream)
    elif stream[RUN] > 3.0 * stream[HOLD]:
        stream[HOLD] = 1.0
    stream[RUN] += 1.0
    if (stream[RUN] - 1.0) % stream[HOLD] != 0.0 or (stream[RUN] > 1.0 and stream[RUN] < 2.0 * stream[HOLD]):
        return False
    # Multiples of the golden ratio spread evenly, and need no generator.
    dither = 2.0 * (stream[TAKEN] * 0.6180339887498949 % 1.0) - 1.0
    width = max(stream[COUNT], math.sqrt(3.0) * RESOLUTION * stream[TRAVEL])
    stream[KEPT + int(stream[TAKEN]) % WINDOW] = x + width * dither
    stream[TAKEN] += 1.0
    return True


def _note_move(x: float, stream: Any) -> None:
    move = x - stream[RAW]
    run = stream[RUN]
    if stream[N_RUNS] > 0.0:  # the first run may have begun before the stream did
        stream[RUNS + int(stream[N_RUNS] - 1.0) % 4] = run
    shortest = math.inf
    for place in range(int(min(stream[N_RUNS], 4.0))):
        shortest = min(shortest, stream[RUNS + place])
    stream[HOLD] = shortest if stream[N_RUNS] >= 3.0 and shortest <= LONGEST_HOLD else 1.0
    stream[LEAST] = min(stream[LEAST], abs(move)) if stream[N_RUNS] > 0.0 else abs(move)
    flickers = x == stream[OLDER] and run <= LONGEST_HOLD  # only rounding brings a value back exactly
    if flickers or stream[COUNT] > 0.0:
        stream[COUNT] = stream[LEAST]
    if (move > 0.0) != (stream[RAW] > stream[OLDER]):
        stream[STREAK] = 0.0
        stream[FOOT] = stream[RAW]
    stream[STREAK] += 1.0
    if stream[STREAK] >= SMOOTH:
        stream[TRAVEL] = max(stream[TRAVEL], abs(x - stream[FOOT]))
    stream[OLDER] = stream[RAW]
    stream[RAW] = x
    stream[RUN] = 0.0
    stream[N_RUNS] += 1.0


def whitened(stream: Any, age: int) -> float:
    """The sample taken `age` before the latest, without its correlation with the one before it."""
    place = int(stream[TAKEN]) - 1 - age
    x: float = stream[KEPT + place % WINDOW]
    if stream[PHI] == 0.0:
        return x
    change: float = x - stream[KEPT + (place - 1) % WINDOW]
    return x + change * lead(stream)


def lead(stream: Any) -> float:
    """By how many samples the filter shifts a ramp."""
    phi: float = stream[PHI]
    return phi / (1.0 - phi)


def relearn(stream: Any) -> bool:
    """Estimate the correlation when that is due, and say whether the filter has changed."""
    if stream[TAKEN] < 2 * EVERY or stream[TAKEN] % EVERY != 0.0:
        return False
    phi = _correlation(stream)
    if 1 / 1.5 < (1.0 - phi) / (1.0 - stream[PHI]) < 1.5:
        return False
    stream[PHI] = phi
    return True


def _correlation(stream: Any) -> float:
    taken = int(stream[TAKEN])
    size = min(taken, WINDOW)
    x = stream[KEPT + np.arange(taken - size, taken) % WINDOW]
    near, far = np.abs(x[2:] - 2.0 * x[1:-1] + x[:-2]), np.abs(x[4:] - 2.0 * x[2:-2] + x[:-4])
    usual = np.sort(far)[len(far) // 2]
    if not 0.0 < usual < 1e290:
        return 0.0
    # Bends ignore ramps, and clipped they ignore steps. This ratio is about 1 + 4/3 phi for noise, and 16 for
    # a smooth curve. It tells surely whether there is correlation, but not how much.
    ratio = (np.minimum(far / usual, 4.0).mean() / np.minimum(near / usual, 4.0).mean()) ** 2
    error = 2.3 / math.sqrt(size)
    if not 1.0 + (1.5 if stream[PHI] > 0.0 else 3.5) * error < ratio < 12.0:
        return 0.0
    n_parts = size // PART if size >= 3 * PART else 1
    length = size // n_parts
    found = np.zeros(n_parts)
    time = np.arange(length) - 0.5 * (length - 1)
    for part in range(n_parts):
        rest = (x[size - (part + 1) * length : size - part * length] - x[-1]) / usual
        rest = rest - rest.mean() - time * (time * rest).sum() / (time * time).sum()
        r = (rest[1:] * rest[:-1]).sum() / max((rest * rest).sum(), 1e-300)
        found[part] = r + (2.0 + 4.0 * r) / length  # the bias that comes of removing a line
    estimate = np.sort(found)[max(n_parts - 2, 0)]  # the highest may hold a step
    if ratio + 2.0 * error < 1.85:
        estimate = min(estimate, 0.75 * (ratio + 2.0 * error - 1.0))
    # Taking out too much only slows the verdict, and too little makes false alarms.
    return float(min(max(1.0 - 0.7 * (1.0 - estimate), 0.0), STRONGEST))
