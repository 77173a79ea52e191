"""The tests that the rules for searches share. Each looks at the last half of the run, through a `Window`."""

from __future__ import annotations

import math
from operator import mul
from statistics import median

from .._observation import Observation
from .base import Facts, Pace, Verdict
from .blocks import Blocks
from .state import State

LEAST_STEPS = 30  # fewer give too rough a measure of the noise,
FEWEST_STEPS = 12.0  # and fewer than these too few points for a line, however little the caution
DOUBT = 2.0  # standard errors added to the gain
JITTER_CAP = 0.03  # of the progress: minibatch noise dwarfs real gains, so it excuses no more than this
SCATTER_SHARE = 1.5  # a gain under this many deviations cannot be seen in one evaluation
NOISE_SHARE = 0.02  # of the whole problem's noise: little, since solvers and searches stall and then go on
SLOWING = 0.8  # the last quarter's gain over that of the quarter before
MOVED = 5.0  # a move of this many standard errors is more than noise
IDLE_STEPS = 300  # how long a run may be a slow start,
IDLE_MOVE = 3.0  # while it has moved by less than this many noise deviations
WANDER = 1.5  # a short window shows only part of correlated noise
IDLE_SHARE = 0.5  # of the noise from step to step: the tolerance for a run that has not moved
LARGEST = 1e6  # the statistic's cap


class Window:
    """What the last half of a run shows, in units of the run's range so that no square overflows."""

    def __init__(self, blocks: Blocks, noise: float | None) -> None:
        means = blocks.levels.full
        top = blocks.top
        last = means[-1]
        unit = top - min(means)
        self.blocks = blocks
        self.unit = unit
        self.levels = [(level - last) / unit for level in means]
        self.size = round(len(means) / 2)
        now = sum(self.levels[-self.size :]) / self.size
        self.jitter = median(blocks.jitters.full[-self.size :]) / self.unit
        self.scatter = median(blocks.scatters.full[-self.size :]) / self.unit
        self.negligible = NOISE_SHARE * (noise or 0.0) / self.unit
        self.progress = (top - last) / unit - now
        self.setback = now - min(self.levels)
        self.moved = max(self.progress, self.setback)
        self.fall, self.error = line(self.levels[-self.size :])
        self.noise = max(self.jitter, wander(self.error, self.size))


def wander(error: float, n_levels: int) -> float:
    """Correlated noise hardly shows from step to step, but it does in the standard error of a `line`."""
    return WANDER * error * math.sqrt(n_levels / 12)


def too_short(blocks: Blocks, least: float, caution: float) -> Verdict | None:
    """No verdict before `least` steps, nor on values whose range overflows."""
    if waiting := wait(blocks.n_steps, max(caution * max(LEAST_STEPS, least), FEWEST_STEPS)):
        return waiting
    return None if blocks.top - min(blocks.levels.full) < math.inf else Verdict()


def steady_level(
    blocks: Blocks, step: Observation, facts: Facts, caution: float, progress_share: float = 0.0
) -> Verdict:
    """The test of a small gain, for a run that is neither flat throughout nor a slow start."""
    if blocks.top == min(blocks.levels.full):
        return Verdict()
    window = Window(blocks, step.noise)
    return _slow_start(window, caution) or _small_gain(window, facts, caution, progress_share)


def _slow_start(window: Window, caution: float) -> Verdict | None:
    """No verdict yet on a run that has hardly moved. The wait shrinks with the square of the move."""
    idle = min(IDLE_MOVE * max(window.noise, window.negligible) / window.moved, 1.0) ** 2
    return wait(window.blocks.n_steps, caution * IDLE_STEPS * idle)


def wait(n_steps: int, needed: float) -> Verdict | None:
    if n_steps >= needed:
        return None
    return Verdict(evidence=f"Too little evidence yet: {n_steps} of the {math.ceil(needed)} steps needed.")


def _small_gain(window: Window, facts: Facts, caution: float, progress_share: float) -> Verdict:
    """STEADY if the most that the window can have gained is under the largest tolerance that applies."""
    blocks, jitter = window.blocks, window.jitter
    if window.moved < MOVED * jitter / math.sqrt(blocks.size):
        tolerance = IDLE_SHARE * jitter
    else:
        tolerance = max(min(jitter, JITTER_CAP * window.progress), window.negligible)
        if progress_share:
            tolerance = max(tolerance, _beside_progress(window, progress_share))
    tolerance = max(tolerance, SCATTER_SHARE * window.scatter, facts.min_gain / window.unit) / caution
    gain = window.fall + DOUBT * window.error
    change = f"{'lost at least' if gain < 0 else 'gained at most'} {abs(gain) * window.unit:.3g}"
    return weigh(
        gain,
        tolerance,
        f"The last {round(blocks.n_steps / 2)} steps {change}; "
        f"the tolerance for a gain is {tolerance * window.unit:.3g}.",
        worsening=-window.fall > 2 * DOUBT * window.error + jitter and window.setback > 3 * jitter,
    )


def weigh(gain: float, tolerance: float, evidence: str, worsening: bool = False) -> Verdict:
    """STEADY if a gain is within its tolerance."""
    statistic = max(-LARGEST, min(gain / max(tolerance, 1e-300), LARGEST))
    return Verdict(State.STEADY if statistic <= 1 else State.TRANSIENT, statistic, evidence, worsening)


def worth_the_rest(gain: float, tolerance: float) -> Verdict:
    """STEADY if what the rest of the budget would gain is within its tolerance."""
    verdict = "is not" if gain <= tolerance else "is"
    return weigh(
        gain,
        tolerance,
        f"The rest of the budget {verdict} worth a run: that takes a gain of {tolerance:.3g}.",
    )


def first_to_stop(*verdicts: Verdict | None) -> Verdict:
    """Of several tests, any of which may stop the run, the one that is nearest to doing so."""
    given = [verdict for verdict in verdicts if verdict]
    decided = [verdict for verdict in given if verdict.state is not State.UNDECIDED]
    return min(decided, key=lambda verdict: verdict.statistic) if decided else given[0]


def pace_of_best(blocks: Blocks, step: Observation, facts: Facts) -> Pace | None:
    """For a solver or a population, whose noise sets records of its own."""
    if blocks.n_steps < LEAST_STEPS:
        return None
    luck = step.scatter if step.scatter is not None or step.leaders is None else step.noise
    return Pace((blocks.record_at(0.5) - blocks.record_at(1) + (luck or 0.0)) / 2, blocks.n_steps)


def _beside_progress(window: Window, share: float) -> float:
    """The gain that is nothing beside the progress so far. There is none until gains are slowing."""
    levels = window.levels
    quarter = len(window.levels) // 4
    fall = line(levels[-quarter:])[0]
    before = max(line(levels[-2 * quarter : -quarter])[0], 0.0)
    if fall > SLOWING * before:
        return 0.0
    # The first steps often fall by orders of magnitude, which says nothing about the end.
    progress = (window.blocks.early - min(window.blocks.levels.full)) / window.unit
    return share * progress


def line(levels: list[float]) -> tuple[float, float]:
    """How far a least-squares line falls across the levels, and the standard error of that."""
    n = len(levels)
    middle = (n - 1) / 2
    mean = sum(levels) / n
    spread = n * (n * n - 1) / 12
    slope = (sum(map(mul, range(n), levels)) - middle * mean * n) / spread
    squares = math.dist(levels, [mean + slope * (i - middle) for i in range(n)]) ** 2
    return -slope * n, n * math.sqrt(squares / (n - 2) / spread)
