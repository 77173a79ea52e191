"""The slope test for steady state: does a least-squares line through the last half of a run still fall?

The rules for curves, solvers and studies all use it. Each gives it its own tolerance.
"""

from __future__ import annotations

import math
from operator import mul
from statistics import median

from .base import Finding, Rule, Trend, compare, wait_for
from .blocks import Blocks

MIN_STEPS = 30  # fewer give too rough an estimate of the noise
MIN_STEPS_AT_ANY_CAUTION = 12

# "Sigmas" are standard deviations of the noise.
VISIBLE_SIGMAS = 1.5  # a smaller gain cannot be seen in one evaluation
SIGNIFICANT_SIGMAS = 3.0  # a larger change is not noise
MARGIN_STDERRS = 2.0  # added to the line's fall
MAX_NOISE_SHARE_OF_SPAN = 0.015  # minibatch noise dwarfs real gains, so it excuses no more than this
RESIDUAL_NOISE_FACTOR = 1.5  # a short window shows only part of correlated noise
MAX_SLOWING_RATIO = 0.8  # gains are slowing if the last quarter's is under this share of the one before
# A gain below this share of the problem's scale is negligible. It is small, since searches often stall.
NEGLIGIBLE_SHARE_OF_SCALE = 0.02

SLOW_START_SIGMAS = 5.0  # a run that has moved less may be a slow start
SLOW_START_STEPS = 300  # which may last this long


class SlopeTest:
    """The line through the last half of a run's blocks, and the noise about it."""

    def __init__(self, blocks: Blocks) -> None:
        levels = blocks.levels.full
        size = round(len(levels) / 2)
        self.n_steps = blocks.n_steps
        self.span = blocks.span
        unit = self.span or 1.0  # so that no square overflows
        fall, stderr = line([(level - levels[-1]) / unit for level in levels[-size:]])
        self.margin = unit * MARGIN_STDERRS * stderr
        self.most_fall = unit * (fall + MARGIN_STDERRS * stderr)
        self.step_noise = median(blocks.step_noises.full[len(levels) // 2 :])
        # Correlated noise hardly shows from step to step, but it does in the scatter about the line. The
        # standard error of a line's fall across n points is their scatter times sqrt(12 / n).
        self.residual_noise = unit * RESIDUAL_NOISE_FACTOR * stderr * math.sqrt(size / 12)
        self.noise = max(self.step_noise, self.residual_noise)

    def slow_start_steps(self, small_gain: float = 0.0) -> float:
        """How long to wait for a run that has hardly moved. That shrinks with the square of its move."""
        noise = min(self.noise, SIGNIFICANT_SIGMAS * self.step_noise)  # more is the curve's own shape
        return SLOW_START_STEPS * min(SLOW_START_SIGMAS * max(noise, small_gain) / self.span, 1.0) ** 2

    def gain_hidden_by_noise(self, sigmas: float) -> float:
        return min(sigmas * self.step_noise, MAX_NOISE_SHARE_OF_SPAN * self.span)

    def finding(self, tolerance: float) -> Finding:
        """STEADY if the line cannot have fallen by more than the tolerance."""
        if -self.most_fall > SIGNIFICANT_SIGMAS * self.step_noise:
            return Finding(Trend.RISING, 0.0, f"{self._window} got worse by at least {-self.most_fall:.3g}.")
        return self.compare(max(self.most_fall, 0.0), tolerance)

    def compare(self, gain: float, tolerance: float) -> Finding:
        """Return the finding on this bound of the last half's gain."""
        evidence = f"{self._window} gained at most {gain:.3g}; the tolerance for a gain is {tolerance:.3g}."
        return compare(gain, tolerance, evidence)

    @property
    def _window(self) -> str:
        return f"The last {round(self.n_steps / 2)} steps"


def search_slope_test(rule: Rule, caution: float, small_gain: float = 0.0) -> Finding:
    """Return the slope test's finding for a solver or a study."""
    blocks = rule.blocks
    if blocks.span == 0:
        return Finding()
    test = SlopeTest(blocks)
    negligible = NEGLIGIBLE_SHARE_OF_SCALE * rule.problem_scale()
    if waiting := wait_for(caution * test.slow_start_steps(negligible), blocks.n_steps):
        return waiting
    scatter = median(blocks.scatters.full[len(blocks.scatters.full) // 2 :])
    unseen = max(test.gain_hidden_by_noise(sigmas=1), VISIBLE_SIGMAS * scatter)
    return test.finding(max(small_gain, negligible, unseen, rule.facts.min_gain) / caution)


def wait_for_steps(blocks: Blocks, needed: float, caution: float) -> Finding | None:
    """No test of a search before the steps needed, nor on values whose range overflows."""
    needed = max(caution * max(MIN_STEPS, needed), MIN_STEPS_AT_ANY_CAUTION)
    if waiting := wait_for(needed, blocks.n_steps):
        return waiting
    return None if blocks.span < math.inf else Finding()


def line(levels: list[float]) -> tuple[float, float]:
    """How far a least-squares line falls across the levels, and the standard error of that."""
    n = len(levels)
    middle = (n - 1) / 2
    mean = sum(levels) / n
    spread = n * (n * n - 1) / 12
    slope = (sum(map(mul, range(n), levels)) - middle * mean * n) / spread
    squares = math.dist(levels, [mean + slope * (i - middle) for i in range(n)]) ** 2
    return -slope * n, n * math.sqrt(squares / (n - 2) / spread)
