"""A training metric. It stops on the first of three tests: a rise, a steady level, or little left to gain."""

from __future__ import annotations

import math
from statistics import median

from .._observation import Observation
from .._trace import State
from .base import Facts, Pace, Verdict
from .blocks import Blocks
from .window import WANDER, first_to_stop, line, steady_level, too_short, worth_the_rest

FEWEST = 8  # steps for a rise or a forecast: the noise cannot be told from fewer
RISE = 3.0  # deviations above the best,
RISE_SHARE = 0.1  # and this share of the progress: less is what a drop of the rate often wins back
SHAPE = 23.0  # deviations of fall and rise together, which the wander of a flat start does not reach,
CLEAR = 0.03  # or else a rise of this share of the distance to the ideal
MOST_WANDER = 4.0  # times the noise: more scatter than that about a line is the curve's own shape
SPIKE = 10.0  # deviations below every level: such a record is a fluke
PROGRESS_SHARE = 0.03  # a curve with almost no noise needs some other measure of a small gain
PACE = 0.5  # each doubling of a run gains about this share of what its last half did,
LUCK = 0.1  # deviations that count as gained too, since noise alone goes on setting records
BOUND_LUCK = 2.0  # and deviations that the bound allows for each doubling
EARLIEST = 0.35  # of the budget: a forecast from less of it reaches too far
TOLERANCE = 0.014  # of the distance to the ideal, for the whole budget's work
NOISE_SHARE = 0.3  # or of the noise, where there is no ideal


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    level = too_short(blocks, 0, caution) or steady_level(blocks, step, facts, caution, PROGRESS_SHARE)
    verdict = _rise(blocks.whole, facts, caution) or first_to_stop(
        level, _little_left(blocks, step, facts, caution)
    )
    if verdict.state is State.STEADY and _is_coming_back(blocks.whole):
        return Verdict(evidence="The objective is coming back from a bump.")
    return verdict


def _bests(blocks: Blocks) -> tuple[float, float, float]:
    """The best value at the start, at half the run, and now.

    Levels stand in for the values where the record is a lone spike, or the luckiest of very many.
    """
    levels, best = blocks.levels.full, blocks.record_at(1)
    below = min(*levels, blocks.latest) - best if blocks.size == 1 else None
    if below is not None and (below <= 0 or below <= SPIKE * blocks.noise):
        return blocks.record_at(0), blocks.record_at(0.5), best
    return levels[0], min(levels[: len(levels) // 2 + 1]), min(levels)


def _last_quarter(blocks: Blocks) -> list[float]:
    return blocks.levels.full[-max(math.ceil(len(blocks.levels.full) / 4), 3) :]


def _is_coming_back(blocks: Blocks) -> bool:
    """After a warm-up, a warm restart or an instability, a loss is well above its best and falling fast."""
    peak, best = max(_last_quarter(blocks)), _bests(blocks)[2]
    latest = blocks.latest if blocks.size == 1 else blocks.level_at(1)
    return peak - latest > RISE * blocks.noise and latest - best > RISE * blocks.noise


def _rise(blocks: Blocks, facts: Facts, caution: float) -> Verdict | None:
    """No new best for half the run, and its last quarter is clearly above the best."""
    if blocks.n_steps < FEWEST * max(caution, 1):
        return None
    first, earlier, best = _bests(blocks)
    if earlier > best:
        return None
    levels, recent, noise, progress = blocks.levels.full, _last_quarter(blocks), blocks.noise, first - best
    rise = min(median(recent), blocks.latest) - best
    if rise <= caution * max(RISE * noise, RISE_SHARE * progress):
        return None
    size = len(recent)
    if progress == 0 and min(recent) <= median(levels[-2 * size : -size]):  # a bad start, which may yet heal
        return None
    # Correlated noise shows in the scatter about a line, and few steps give too low a measure of either.
    half = [(level - best) / rise for level in levels[len(levels) // 2 :]]
    wander = WANDER * rise * line(half)[1] * math.sqrt(len(half) / 12)
    usual = max(noise, min(wander, MOST_WANDER * noise)) * (1 + FEWEST / blocks.n_steps)
    clear = facts.ideal is not None and rise > CLEAR * (best - facts.ideal)
    if rise + 2 * progress <= caution * SHAPE * usual and not clear:
        return None
    text = (
        f"The last {size * blocks.size} steps are {rise:.3g} worse than the best; the noise is {noise:.3g}."
    )
    return Verdict(State.STEADY, 0.0, text, worsening=True, despite_schedule=True)


def pace(blocks: Blocks, step: Observation, facts: Facts) -> Pace | None:
    if blocks.n_steps < FEWEST:
        return None
    _, earlier, best = _bests(blocks)
    return Pace(PACE * (earlier - best + LUCK * blocks.noise), blocks.n_steps, luck=BOUND_LUCK * blocks.noise)


def _little_left(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict | None:
    """The rest of the budget would gain too little to be worth its share of the work."""
    n, budget = facts.n_steps, facts.budget or 0
    if n >= budget or blocks.n_steps < caution * EARLIEST * (blocks.n_steps + budget - n):
        return None
    if (going := pace(blocks, step, facts)) is None:
        return None
    best = _bests(blocks)[2]
    scale = NOISE_SHARE * blocks.noise if facts.ideal is None else TOLERANCE * (best - facts.ideal)
    return worth_the_rest(going.gain_in(budget - n), max(scale * (1 - n / budget), facts.min_gain) / caution)
