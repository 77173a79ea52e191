"""An evolving population. It is judged by its median, which keeps moving while its best member rests.

The spread of its values may be noise, or the shape of a rugged objective. Only repeats at one point tell
these apart, so without them the rule waits long.
"""

from __future__ import annotations

import math
from dataclasses import replace
from statistics import median
from typing import Any, ClassVar

import numpy as np

from .. import _checks
from .._observation import Observation
from . import solver
from .base import Facts, Pace, Reader, Verdict
from .blocks import Blocks
from .window import first_to_stop, pace_of_best, too_short, weigh

RECENT = 0.3  # the share of the run whose gain is judged
COLLAPSE = 1e-6  # of the progress: a population this narrow has nothing left to explore,
LAST_GAIN = 100  # and a median that has gained under this many times as much is no longer travelling
NOISY_SPREAD = 1.25  # deviations from the lower quartile to the median: noise alone gives up to 0.7
NOISY_GAIN = 2.0  # deviations: luck alone keeps the median of survivors falling by up to 1
FLAT = 10.0  # deviations: a median that has fallen less may be on a flat that some members are leaving
LONG_WAIT = 200  # generations, for a flat or where the noise is not measured
PLATEAU_GAIN = 2.0  # times the spread: twice what luck alone gives in half a run
GATHERED = 0.2  # of their first spread: members that are further apart are in several basins


class Population(Reader):
    """A step's `noise` is the gap from the lower quartile to the median, once the members have gathered."""

    searching = True
    _fields: ClassVar = {"first_spread": "_first_spread"}

    def __init__(self) -> None:
        self._first_spread = np.zeros(0)  # of each variable

    def observe(self, value: Any, sign: float, point: Any, signal: Observation | None) -> float | Observation:
        losses = sign * _checks.series("the generation's values", value)
        if not losses.size:
            raise ValueError("the generation's values must hold at least one number, got none")
        gathered = point is None or self._have_gathered(_checks.array("point", point), len(losses))
        losses = losses[np.isfinite(losses)]
        if not losses.size or (signal and signal.scatter is None):
            return signal or math.nan
        lower, middle = np.quantile(losses, [0.25, 0.5])
        step = signal or Observation(losses.min())
        spread = middle - lower if gathered or step.scatter else None
        return replace(step, level=losses.min(), leaders=middle, noise=spread)

    def _have_gathered(self, members: _checks.Floats, size: int) -> bool:
        known = self._first_spread.size
        if members.ndim != 2 or len(members) != size or known not in (0, members.shape[1]):
            raise ValueError(f"point must have one row for each of {size} members, got shape {members.shape}")
        spread = (members - members[0]).std(axis=0)
        self._first_spread = np.maximum(self._first_spread, spread) if known else spread
        return bool(np.all(spread <= GATHERED * self._first_spread))


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    if step.leaders is None:  # a subset signal stands in for the population
        return solver.judge(blocks, step, facts, caution)
    if waiting := too_short(blocks, 0, caution):
        return waiting
    gain = blocks.level_at(1 - RECENT) - blocks.level_at(1)
    other = _plateau(blocks, step, facts, caution) if step.scatter is None else None
    noisy = _within_noise(blocks, step, gain, facts, caution) if step.scatter else None
    return first_to_stop(noisy, other, _collapsed(blocks, step, gain, facts, caution))


def pace(blocks: Blocks, step: Observation, facts: Facts) -> Pace | None:
    """A population cannot go much further than it is wide, however fast it has come."""
    found = pace_of_best(blocks, step, facts)
    if found is None or step.leaders is None or step.level is None:
        return found
    most = LAST_GAIN * (step.leaders - step.level)
    if step.scatter:  # the width is then noise, and the median's latest gain says more
        most = max(blocks.level_at(1 - RECENT) - blocks.level_at(1), 0.0) + step.scatter / 2
    return found._replace(per_doubling=min(found.per_doubling, most))


def _collapsed(blocks: Blocks, step: Observation, gain: float, facts: Facts, caution: float) -> Verdict:
    """The members agree to a tiny share of the progress after the first steps."""
    assert step.leaders is not None and step.level is not None
    gap = step.leaders - step.level
    narrow = COLLAPSE * max(blocks.early - step.leaders, 0.0)
    tolerance = max(narrow, facts.min_gain) / caution
    text = (
        f"The median is {gap:.3g} from the best, and lately gained {gain:.3g}; collapsed is {tolerance:.3g}."
    )
    # A gain counts in full against min_gain, since a narrow population may still be on its way.
    return weigh(max(gap, gain if facts.min_gain > LAST_GAIN * narrow else gain / LAST_GAIN), tolerance, text)


def _within_noise(blocks: Blocks, step: Observation, gain: float, facts: Facts, caution: float) -> Verdict:
    """Measured noise accounts for the members' spread, and for what their median still gains."""
    assert step.scatter is not None and step.noise is not None
    # The lesser of the latest and the usual measure, since noise may fall with the level.
    noise = min(step.scatter, median(filter(None, blocks.scatters.full[len(blocks.scatters.full) // 2 :])))
    is_flat = blocks.top - blocks.level_at(1) < FLAT * noise
    waiting = too_short(blocks, LONG_WAIT / 2, caution)
    if is_flat and waiting:
        return waiting
    text = (
        f"The noise is {noise:.3g}. The better members lie within {step.noise:.3g} of the median, which "
        f"gained {gain:.3g} in the last {round(RECENT * blocks.n_steps)} generations."
    )
    worst = max(step.noise / NOISY_SPREAD, caution * gain / NOISY_GAIN)  # no caution narrows the noise itself
    return weigh(worst, max(noise, facts.min_gain / NOISY_GAIN), text)


def _plateau(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict | None:
    """After a long wait, the median gains no more than luck would give a population of this spread."""
    if step.noise is None:
        return None
    gain = blocks.level_at(0.5) - blocks.level_at(1)
    tolerance = PLATEAU_GAIN * step.noise / caution
    text = f"The median gained {gain:.3g} in the last half of the run; the tolerance is {tolerance:.3g}."
    return too_short(blocks, LONG_WAIT, caution) or weigh(gain, tolerance, text)
