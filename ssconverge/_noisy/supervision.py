"""Watches a running solver with a few evaluations of our own: is there noise, and has it stalled?"""

from __future__ import annotations

import math
from array import array

import numpy as np

from .._checks import Floats
from .check import Check
from .noise import N_REPEATS, estimate_noise, repeat, standard_deviation
from .problem import Problem
from .quadratic import MAX_MOVES_WITH_CROSS_TERMS
from .roughness import estimate_roughness
from .search import N_FINAL_DRAWS, can_refine

# The trust region is the quicker once a local solver gains less than this in so many calls a variable.
MIN_GAIN_SIGMAS = 100.0
CALLS_PER_VARIABLE = 4
RESERVED_SHARE = 1 / 12  # of a small limit on evaluations, for a noisy answer's value
FIRST_ESTIMATE_STEP = 24  # of a global search: just before its rule can need the noise
FRESH_SHARE_OF_RUN = 0.1  # an estimate of the noise serves for a stop if it dates from this last share
MID_RUN_SHARE = 0.01  # Of a negligible gain, a stop in mid-run may leave this share.
RECHECK_FACTOR = 1.5  # after a stall, the run grows by this much before the next check
# Of the progress and of the value. So little noise is rounding, which harms only finite differences.
ROUNDING_NOISE_SHARE = 1e-5


class Supervisor:
    def __init__(self, problem: Problem, start: Floats, may_be_rough: bool) -> None:
        """`may_be_rough` is the user's word that there is noise, even if repeats show none."""
        self._may_be_rough = may_be_rough
        self._problem = problem
        self._start = start
        self._window = (1 if problem.is_parallel else CALLS_PER_VARIABLE) * (len(start) + 1)
        self._n_reserved = min(N_FINAL_DRAWS, max(RESERVED_SHARE * problem.n_left, 3))
        self.noise: float | None = None  # the standard deviation, which is 0 for an exact function
        self._lowest_by_call = array("d")
        self._lowest_by_step = array("d")
        self._estimated_at = 0  # a step
        self._recheck_at = 0
        self._last_check: Check | None = None

    def estimate_noise(self, x: Floats, value: float) -> float:
        self._estimated_at = len(self._lowest_by_step)
        problem = self._problem
        if self.noise and not problem.is_rough:
            self.noise = standard_deviation(repeat(problem, x, N_REPEATS)) or self.noise
        elif problem.n_left >= 1 and not problem.is_rough:
            self.noise = estimate_noise(problem, x, value)
            problem.is_rough = self._may_be_rough and not self.noise
        if problem.is_rough:
            self.noise = estimate_roughness(problem, x, self._start) or self.noise or 0.0
        return self.noise or 0.0

    def check(self, x: Floats, value: float, least_gain: float, gradient: Floats | None = None) -> Check:
        """Return the check of an exact function at `x`. One that has just been made there is not repeated."""
        problem = self._problem
        if self._last_check is None or not np.array_equal(self._last_check.x, x):
            if problem.has_gradient and len(x) > MAX_MOVES_WITH_CROSS_TERMS:
                (gradient,) = problem.evaluate_with_gradients(x[None])[1]
            self._last_check = Check(problem, x, value, self._start, least_gain, gradient)
        return self._last_check

    def is_rounding(self, value: float) -> bool:
        """Whether the noise cannot matter. The progress alone does not show that: a start may be huge."""
        progress = self._lowest_by_call[0] - value if self._lowest_by_call else 0.0
        is_tiny = (self.noise or 0.0) < ROUNDING_NOISE_SHARE * min(progress, abs(value))
        return is_tiny and self._problem.has_gradient

    # After each of the solver's calls

    def is_out_of_evaluations(self, x: Floats, value: float) -> bool:
        """Whether those that are left are needed for a noisy answer's value. `x` is the lowest point."""
        self._lowest_by_call.append(value)
        if self.noise is None and self._problem.n_left <= 2 * self._n_reserved:
            self.estimate_noise(x, value)
        return bool(self.noise) and self._problem.n_left <= self._n_reserved

    def has_noise_stalled_solver(self, x: Floats, value: float) -> bool:
        """Whether a local solver has lately gained so little that the trust region should take over."""
        if len(self._lowest_by_call) <= self._window or not can_refine(self._problem):
            return False
        if self.noise is None:
            self.estimate_noise(x, value)
        if not self.noise or self.is_rounding(value):
            return False
        return self._lowest_by_call[-1 - self._window] - value < MIN_GAIN_SIGMAS * self.noise

    # At each of its steps

    def note_step(self, x: Floats, value: float) -> None:
        """Noise may depend on the level, so it is estimated again each time that the run doubles."""
        self._lowest_by_step.append(value)
        if self.noise != 0 and len(self._lowest_by_step) >= max(2 * self._estimated_at, FIRST_ESTIMATE_STEP):
            self.estimate_noise(x, value)

    @property
    def is_stalled(self) -> bool:
        """Whether a check has lately shown that the solver is not at a minimum."""
        return len(self._lowest_by_step) < self._recheck_at

    def has_fresh_noise(self, x: Floats, value: float) -> bool:
        """Whether a stop at this step has rested on an estimate that is up to date. If not, it is renewed."""
        n_steps = len(self._lowest_by_step)
        if self.noise is None or (
            self.noise and n_steps - self._estimated_at > FRESH_SHARE_OF_RUN * n_steps + 1
        ):
            is_exact = self.estimate_noise(x, value) == 0  # which the stop has taken it for
            return is_exact
        return True

    def is_at_minimum(self, x: Floats, value: float, least_gain: float) -> bool:
        """Return whether the check passes. If not, the solver has stalled, and gets time to go on."""
        if not self._problem.is_opaque:
            check = self.check(x, value, least_gain)
            # A solver that is still at work may yet leave a shallow dip, so it is stopped only at the bottom.
            is_still_gaining = (
                max(least_gain, MID_RUN_SHARE * check.negligible) < check.gain <= check.negligible
            )
            if check.is_minimum and not is_still_gaining:
                return True
        self._recheck_at = math.ceil(RECHECK_FACTOR * len(self._lowest_by_step))
        return False
