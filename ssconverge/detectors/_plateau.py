"""The default test for stopping: is the recent gain small beside the noise?"""

from __future__ import annotations

import math
from statistics import median
from typing import Any

from .. import _checks
from .._observation import Observation, is_finite, objective, read
from ._base import Detector, State
from ._blocks import Blocks, line

# docs/how-it-works.md gives the reason for each of these, and benchmarks/stopping measures them.
WINDOW = 0.5  # the share of the run that is judged
DOUBT = 2.0  # standard errors added to the gain
MIN_STEPS = 30
STEPS_PER_PARAM = 10
JITTER_SHARE = 1.0  # of the noise from step to step,
JITTER_CAP = 0.03  # but no more than this share of the progress
SCATTER_SHARE = 1.5  # of the noise between evaluations at one point
NOISE_SHARE = 0.02  # of the noise that a signal reports
PROGRESS_SHARE = 0.03  # of the progress, once gains are slowing,
SOLVER_PROGRESS_SHARE = 1e-6  # or this share for a solver that has no signal
SLOWING = 0.8  # the last quarter's gain over that of the quarter before
MOVED = 5.0  # a move of this many standard errors is more than noise
IDLE_STEPS = 300  # how long a run may be a slow start
IDLE_MOVE = 3.0  # while it has moved by less than this many noise deviations
WANDER = 1.5  # a short window shows only part of correlated noise
IDLE_SHARE = 0.5  # of the noise from step to step, for a run that has not moved
LARGEST = 1e6  # the statistic's cap


class Plateau(Detector):
    """STEADY when a loss is no longer improving: the default for stopping.

    It fits a line to the last half of the run, and compares the most that the loss can have gained
    there with a tolerance that it takes from the run's own noise. The statistic is the gain over the
    tolerance, and STEADY means at most 1. A rising loss is not improving, so it is STEADY too.

    Parameters
    ----------
    caution : float
        The tolerance is divided by it and the least number of steps is multiplied by it. More never
        gives an earlier stop.

    Examples
    --------
    >>> import numpy as np
    >>> loss = 8 * np.exp(-np.arange(1000) / 40) + np.random.default_rng(0).normal(0, 0.1, 1000)
    >>> 200 < Plateau().run(loss).first_steady < 400
    True
    """

    _options = ("caution",)
    _fields = (
        "state",
        "statistic",
        "_worsening",
        "_blocks",
        "_gain",
        "_tolerance",
        "_needed",
        "_top",
        "_early",
    )

    def __init__(self, *, caution: float = 1.0) -> None:
        self.caution = _checks.real("caution", caution)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._worsening = False
        self._blocks = Blocks()
        self._gain = self._tolerance = 0.0
        self._needed = 0.0  # steps before a verdict
        self._top, self._early = -math.inf, -math.inf  # what is kept of the run before a restart

    def _restart(self) -> None:
        """Keep how far the run has come, or a flat stretch after a restart would pass for a slow start."""
        blocks = self._blocks
        top, early = max([self._top, *blocks.levels.full]), self._early
        if early == -math.inf and blocks.n_steps >= 4:
            early = blocks.best_by(math.isqrt(blocks.n_steps))
        self.reset()
        self._top, self._early = top, early

    def update(self, x: Any) -> State:
        step = read(x)
        if not is_finite(step):
            return self.state
        if isinstance(step, float):
            if self._blocks.add(step, 0.0):
                self._judge(0.0, 0, PROGRESS_SHARE)
        elif self._blocks.add(_watched(step), step.scatter or 0.0):
            self._judge(step.noise or 0.0, step.n_params, _progress_share(step))
        return self.state

    def _judge(self, noise: float, n_params: int, progress_share: float) -> None:
        blocks, means = self._blocks, self._blocks.levels.full
        self.state, self.statistic = State.UNDECIDED, 0.0
        self._needed = max(self.caution * max(MIN_STEPS, STEPS_PER_PARAM * n_params), 12.0)
        top = max(self._top, *means)
        unit = top - min(means)
        if blocks.n_steps < self._needed or not 0 < unit < math.inf:
            return
        # From here on everything is in units of the run's range, so that no square overflows.
        levels = [(level - means[-1]) / unit for level in means]
        start = len(levels) - round(WINDOW * len(levels))
        now = sum(levels[start:]) / len(levels[start:])
        jitter = median(blocks.jitters.full[start:]) / unit
        progress, setback = (top - means[-1]) / unit - now, now - min(levels)
        moved = max(progress, setback)
        negligible = NOISE_SHARE * noise / unit
        fall, error = line(levels[start:])
        # Correlated noise hardly shows from step to step, but it shows in the blocks' scatter about the line.
        wander = WANDER * error * math.sqrt((len(levels) - start) / 12)
        idle = min(IDLE_MOVE * max(jitter, wander, negligible) / moved, 1.0) ** 2
        self._needed = max(self._needed, self.caution * IDLE_STEPS * idle)
        if blocks.n_steps < self._needed:
            return

        if moved < MOVED * jitter / math.sqrt(blocks.size):
            tolerance = IDLE_SHARE * jitter
        else:
            # The first steps often fall by orders of magnitude, which says nothing about the end.
            early = max(self._early, blocks.best_by(math.isqrt(blocks.n_steps)))
            tolerance = max(
                min(JITTER_SHARE * jitter, JITTER_CAP * progress),
                negligible,
                progress_share * (early - min(means)) / unit
                if progress_share and _is_slowing(levels)
                else 0.0,
            )
        tolerance = max(tolerance, SCATTER_SHARE * median(blocks.scatters.full[start:]) / unit)
        gain, tolerance = fall + DOUBT * error, tolerance / self.caution
        self._gain, self._tolerance = gain * unit, tolerance * unit
        self.statistic = max(-LARGEST, min(gain / max(tolerance, 1e-300), LARGEST))
        self.state = State.STEADY if self.statistic <= 1 else State.TRANSIENT
        self._worsening = -fall > 2 * DOUBT * error + jitter and setback > 3 * jitter

    def _scale(self) -> tuple[str, float]:
        return "gain / tolerance", 1.0

    def _explain(self) -> str:
        if self.state is State.UNDECIDED:
            if self._blocks.n_steps < self._needed:
                return (
                    f"Too little evidence yet: {self._blocks.n_steps} of the {self._needed:.0f} steps needed."
                )
            return "Too little evidence yet."
        window = f"The last {round(WINDOW * self._blocks.n_steps)} steps"
        change = f"lost at least {-self._gain:.3g}" if self._gain < 0 else f"gained at most {self._gain:.3g}"
        return f"{window} {change}; the tolerance for a gain is {self._tolerance:.3g}."


def _is_slowing(levels: list[float]) -> bool:
    quarter = len(levels) // 4
    return line(levels[-quarter:])[0] <= SLOWING * max(line(levels[-2 * quarter : -quarter])[0], 0.0)


def _progress_share(step: Observation) -> float:
    """A solver or a search can stall and then go on, so its past progress excuses little or nothing."""
    if not step.n_params:
        return PROGRESS_SHARE
    return SOLVER_PROGRESS_SHARE if step.noise is None and step.leaders is None else 0.0


def _watched(step: Observation) -> float:
    """The steadiest measure of progress that an observation offers."""
    if step.leaders is not None:
        return step.leaders
    if step.level is None and step.replicates:
        return sum(item / len(step.replicates) for item in step.replicates)
    return objective(step)
