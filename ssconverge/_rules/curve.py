"""A training metric. It stops when it has risen clearly, or when it has settled.

It has settled if one of three tests says so (it is spent, smooth or level), and nothing shows that it is
still gaining. `judge` has the whole order.
"""

from __future__ import annotations

import math
from statistics import median

from .._observation import Observation
from .base import Facts, Pace, Verdict
from .blocks import Blocks
from .forecast import distance
from .state import State
from .window import first_to_stop, line, wait, wander, weigh

# How long to wait.
FEWEST = 8  # steps: the noise cannot be told from fewer
OPENING_SHARE = 0.15  # of the budget: object detectors, and boosters with class weights, rise at first,
OPENING = 40  # though for no more steps than this
LEAST = 30  # steps for a line through their last half, or for the pace of their last sixth
ENOUGH = 0.35  # of the budget: a forecast from less of it reaches too far
STARTED = 5.0  # deviations: a run that has moved by less may be a slow start,
IDLE = 300  # for up to this many steps

# What noise can do.
CLEAR = 3.0  # deviations: a larger change is not noise
LUCK = 0.15  # deviations that count as gained, since noise alone goes on setting records
UNSEEN = 1.5  # deviations: a smaller gain cannot be seen in one evaluation
DOUBT = 2.0  # standard errors that are added to a measured gain

# What is much or little.
SMALL = 0.015  # of the distance to the ideal: a smaller gain in half a run is not worth going on for,
LARGE = 0.05  # and a larger one is, whatever the noise
TINY = 0.005  # of the progress, or
FAINT = 0.5  # deviations: what stands in for SMALL where there is no ideal
RISE = 0.1  # of the progress: a smaller rise is what a drop of the rate often wins back
SLOWING = 0.8  # the last quarter's gain over that of the quarter before

# A smooth curve shows its pace in the last sixth of the run,
SMOOTH_STEPS = 10  # or in this many steps if that is more,
AVERAGED_STEPS = 4  # or this many if the weights are averaged, which takes out most of the noise,
STEEP = 0.2  # if its last half gained under this share of distance and progress: steep falls pause


class Curve:
    """What the tests need to know of a run. Lower is better."""

    def __init__(self, blocks: Blocks, facts: Facts) -> None:
        self.blocks = blocks
        self.levels = blocks.levels.full
        self.n_steps = blocks.n_steps
        self.latest = blocks.latest if blocks.size == 1 else self.levels[-1]
        self.quarter = max(math.ceil(len(self.levels) / 4), 3)
        self.moved = blocks.top - min(self.levels)

        last_half = self.levels[-round(len(self.levels) / 2) :]
        unit = self.moved or 1.0  # so that no square overflows
        fall, error = line([(level - self.latest) / unit for level in last_half])
        self.most_fall = unit * (fall + DOUBT * error)
        self.jitter = blocks.noise
        self.wander = unit * wander(error, len(last_half))
        self.noise = max(self.jitter, self.wander)

        # The levels stand in for the best values where these are a lone spike, or the luckiest of very many.
        is_spike = min(*self.levels, self.latest) - blocks.best_value > CLEAR * self.jitter
        values = self.levels if is_spike or blocks.size > 1 else blocks.records
        self.best = min(values)
        self.progress = values[0] - self.best
        # The first steps often fall by orders of magnitude, which says nothing about the end.
        self.later_progress = blocks.early - min(self.levels)
        self.late_gain = min(values[: len(values) // 2]) - self.best
        self.distance = None if facts.ideal is None else distance(self.best, facts.ideal, blocks)
        target = facts.target(blocks.whole.best_value)
        self.likely_distance = math.inf if target is None else distance(self.best, target, blocks)
        self.is_averaged = facts.average

    @property
    def gain(self) -> float:
        """What the last half of the run gained, and what luck would add."""
        return self.late_gain + LUCK * self.noise

    @property
    def smooth_gain(self) -> float | None:
        """The same, at the pace of the last sixth alone."""
        if not self.is_averaged and (self.distance is None or self.n_steps < LEAST):
            return None
        if self.late_gain > STEEP * min(self.likely_distance, self.progress):
            return None
        fewest = AVERAGED_STEPS if self.is_averaged else SMOOTH_STEPS
        n_blocks = round(max(self.n_steps / 6, fewest) / self.blocks.size)
        gained = max(self.blocks.records[-1 - n_blocks] - self.blocks.latest, 0.0)
        sixths_in_a_half = math.log(1 / 2) / math.log(5 / 6)
        return sixths_in_a_half * (gained + UNSEEN * self.jitter)

    @property
    def small(self) -> float:
        """A gain in half the run that is not worth going on for, however little the noise."""
        if self.distance is not None:
            return SMALL * self.distance
        return TINY * self.later_progress

    @property
    def small_so_soon(self) -> float:
        """The same, for a test that comes early in the budget.

        Where most of a loss can never be removed, a run starts near its end and the distance says little.
        """
        return min(self.small, LARGE * self.progress)


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    if waiting := _too_early(blocks.whole, facts, caution):
        return waiting
    whole = Curve(blocks.whole, facts)
    verdict = _risen(whole, facts, caution)
    if verdict is None:
        if waiting := _too_early(blocks, facts, caution):  # a change of the rate has restarted the evidence
            return waiting
        curve = whole if blocks is whole.blocks else Curve(blocks, facts)
        verdict = _settled(curve, step, facts, caution)
    if verdict.state is State.STEADY and _is_coming_back(whole):
        return Verdict(evidence="The objective is coming back from a bump.")
    return verdict


def pace(blocks: Blocks, step: Observation, facts: Facts) -> Pace | None:
    """Each doubling of a run gains about half of what the one before did."""
    if blocks.n_steps < FEWEST or not _is_measurable(blocks):
        return None
    curve = Curve(blocks, facts)
    gain = curve.gain if curve.smooth_gain is None else min(curve.gain, curve.smooth_gain)
    return Pace(gain / 2, blocks.n_steps, luck=DOUBT * curve.jitter, fades=True)


# Waits


def _is_measurable(blocks: Blocks) -> bool:
    return math.isfinite(blocks.top - min(blocks.levels.full))


def _too_early(blocks: Blocks, facts: Facts, caution: float) -> Verdict | None:
    opening = caution * min(OPENING_SHARE * (facts.budget or 0), OPENING)
    if waiting := wait(facts.n_steps, opening) or wait(blocks.n_steps, FEWEST * max(caution, 1)):
        return waiting
    return None if _is_measurable(blocks) and blocks.top > min(blocks.levels.full) else Verdict()


def _enough_steps(curve: Curve, facts: Facts) -> float:
    """The share ENOUGH of the steps that the present evidence can come to."""
    if facts.budget is None or facts.n_steps >= facts.budget:
        return math.inf
    return ENOUGH * (curve.n_steps + facts.budget - facts.n_steps)


def _slow_start(curve: Curve, facts: Facts, caution: float) -> Verdict | None:
    """No verdict on a run that has hardly moved. The wait shrinks with the square of the move."""
    noise = min(curve.noise, CLEAR * curve.jitter)  # more scatter about a line is the curve's own shape
    idle = min(STARTED * noise / curve.moved, 1.0) ** 2
    return wait(curve.n_steps, caution * min(IDLE * idle, _enough_steps(curve, facts)))


# Reasons to stop


def _risen(curve: Curve, facts: Facts, caution: float) -> Verdict | None:
    """No new best for half the run, and its last quarter is clearly above the best."""
    rise = min(median(curve.levels[-curve.quarter :]), curve.latest) - curve.best
    if curve.late_gain > 0 or rise <= caution * max(CLEAR * curve.jitter, RISE * curve.progress):
        return None
    matters = curve.distance is not None and rise > SMALL * curve.distance
    if not matters and _slow_start(curve, facts, caution):  # a flat start wanders up as well as down
        return None
    steps = curve.quarter * curve.blocks.size
    text = f"The last {steps} steps are {rise:.3g} worse than the best; the noise is {curve.jitter:.3g}."
    return Verdict(State.STEADY, 0.0, text, worsening=True, despite_schedule=True)


def _settled(curve: Curve, step: Observation, facts: Facts, caution: float) -> Verdict:
    noisy = first_to_stop(_level(curve, step, facts, caution), _spent(curve, facts, caution))
    if noisy.state is State.STEADY:
        noisy = _large_gain(curve, facts, caution) or noisy
    verdict = first_to_stop(noisy, _smooth(curve, facts, caution))
    if verdict.state is State.STEADY and curve.gain > facts.min_gain / caution and not _is_slowing(curve):
        return Verdict(evidence="The gains are small, but they are not slowing down.")
    return verdict


def _spent(curve: Curve, facts: Facts, caution: float) -> Verdict | None:
    """Enough of the budget is used, and its last half has set hardly any record."""
    if curve.n_steps < caution * _enough_steps(curve, facts):
        return None
    tolerance = curve.small if curve.distance is not None else max(curve.small, FAINT * curve.jitter)
    return _weigh(f"The last {curve.n_steps // 2} steps gained", curve.gain, tolerance, facts, caution)


def _smooth(curve: Curve, facts: Facts, caution: float) -> Verdict | None:
    """The noise is so low that the last sixth of the run shows how little it gains."""
    gain = curve.smooth_gain
    needed = FEWEST if curve.is_averaged else LEAST
    if gain is None or wait(curve.n_steps, caution * needed) or _slow_start(curve, facts, caution):
        return None
    if not curve.is_averaged:
        tolerance = curve.small_so_soon
    elif curve.distance is not None:
        tolerance = curve.small
    else:
        tolerance = min(LARGE * curve.later_progress, SMALL * curve.likely_distance)
    return _weigh("At the latest pace, half the run would gain", gain, tolerance, facts, caution)


def _level(curve: Curve, step: Observation, facts: Facts, caution: float) -> Verdict:
    """A line through the last half of the run falls by less than the noise lets one see."""
    if waiting := wait(curve.n_steps, caution * LEAST) or _slow_start(curve, facts, caution):
        return waiting
    # The noise of single minibatches dwarfs real gains, so it excuses only a small share of the whole move.
    unseen = min(UNSEEN * curve.jitter, SMALL * curve.moved)
    tolerance = max(unseen, curve.wander, UNSEEN * (step.scatter or 0.0), curve.small_so_soon)
    words = f"The last {round(curve.n_steps / 2)} steps gained at most"
    verdict = _weigh(words, max(curve.most_fall, 0.0), tolerance, facts, caution)
    return verdict._replace(worsening=-curve.most_fall > CLEAR * curve.jitter)


def _weigh(words: str, gain: float, tolerance: float, facts: Facts, caution: float) -> Verdict:
    tolerance = max(tolerance, facts.min_gain) / caution
    return weigh(gain, tolerance, f"{words} {gain:.3g}; the tolerance for a gain is {tolerance:.3g}.")


# Signs that a run is still gaining


def _large_gain(curve: Curve, facts: Facts, caution: float) -> Verdict | None:
    """A loss can fall by orders of magnitude: little beside its past may be much of what is left."""
    words = f"Much of the distance left is still being covered: the last {curve.n_steps // 2} steps gained"
    verdict = _weigh(words, curve.gain, LARGE * curve.likely_distance, facts, caution)
    return verdict if verdict.state is State.TRANSIENT else None


def _is_slowing(curve: Curve) -> bool:
    """A network that is leaving a saddle gains little, but more in each quarter than in the one before."""
    at_half = min(curve.levels[: len(curve.levels) // 2 + 1])
    at_three_quarters = min(curve.levels[: -curve.quarter])
    last_quarter = at_three_quarters - min(curve.levels)
    return last_quarter <= max(SLOWING * (at_half - at_three_quarters), CLEAR * curve.jitter)


def _is_coming_back(curve: Curve) -> bool:
    """After a warm-up, a warm restart or an instability, a loss falls fast from above its best."""
    peak, earlier_best = max(curve.levels[-curve.quarter :]), min(curve.levels[: -curve.quarter])
    return peak - max(curve.latest, earlier_best) > CLEAR * curve.jitter
