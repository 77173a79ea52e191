"""The rule for a local solver. It can stall and then go on, so past progress excuses almost no gain."""

from __future__ import annotations

from ..observation import Step
from .base import Facts, Finding, Rule
from .blocks import Blocks
from .forecast import Pace
from .slope import MAX_SLOWING_RATIO, MIN_STEPS, SLOW_START_STEPS, line, search_slope_test, wait_for_steps

STALL_CAUTION = 4.0  # times the usual caution, since values alone cannot tell a stall from a minimum
MIN_STEPS_PER_PARAM = 10  # more parameters mean longer stalls
SMALL_SHARE_OF_PROGRESS = 1e-6  # the only measure of a small gain, where no signal gives one


class SolverRule(Rule):
    def __init__(self, blocks: Blocks, step: Step, facts: Facts, caution: float) -> None:
        if not step.stop_is_checked:
            caution *= STALL_CAUTION
        super().__init__(blocks, step, facts, caution)
        self._has_signal = step.noise is not None or step.leaders is not None

    def wait(self) -> Finding | None:
        if waiting := wait_for_steps(self.blocks, MIN_STEPS_PER_PARAM * self.step.n_params, self.caution):
            return waiting
        if not self._has_signal and self.step.scatter is None and self._froze_suddenly():
            return wait_for_steps(self.blocks, SLOW_START_STEPS, self.caution)
        return None

    def tests(self) -> list[Finding | None]:
        small_gain = 0.0
        if not self._has_signal and self._is_slowing():
            small_gain = SMALL_SHARE_OF_PROGRESS * (self.blocks.early - min(self.blocks.levels.full))
        return [search_slope_test(self, self.caution, small_gain)]

    def pace(self) -> Pace | None:
        return pace_of_best(self.blocks, self.step)

    def _froze_suddenly(self) -> bool:
        """Gains fade away at a minimum. A value that stands still after a clear gain may be a lucky draw."""
        blocks = self.blocks
        last = blocks.level_at(1)
        before = next((level for level in reversed(blocks.levels.full) if level != last), last)
        is_clear_gain = before - last > SMALL_SHARE_OF_PROGRESS * (blocks.early - last)
        return is_clear_gain and blocks.level_at(2 / 3) == last

    def _is_slowing(self) -> bool:
        """Whether the last quarter of the run has fallen clearly less than the one before."""
        unit = self.blocks.span or 1.0  # so that no square overflows
        levels = [(level - self.blocks.level_at(1)) / unit for level in self.blocks.levels.full]
        quarter = len(levels) // 4
        last_fall, _ = line(levels[-quarter:])
        fall_before, _ = line(levels[-2 * quarter : -quarter])
        return last_fall <= MAX_SLOWING_RATIO * max(fall_before, 0.0)


def pace_of_best(blocks: Blocks, step: Step) -> Pace | None:
    """For a solver or a population, whose noise alone goes on giving new best values."""
    if blocks.n_steps < MIN_STEPS:
        return None
    noise = step.spread if step.scatter is None else step.scatter
    return Pace((blocks.best_value_at(0.5) - blocks.best_value_at(1) + (noise or 0.0)) / 2, blocks.n_steps)
