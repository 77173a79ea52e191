"""A local solver's objective. It can stall and then go on, so past progress excuses almost nothing."""

from __future__ import annotations

from .._observation import Observation
from .base import Facts, Verdict
from .blocks import Blocks
from .window import IDLE_STEPS, steady_level, too_short

STALLS = 4.0  # times the usual caution, since values alone cannot tell a stall from a minimum
STEPS_PER_PARAM = 10  # more parameters mean longer stalls
PROGRESS_SHARE = 1e-6  # the only measure of a small gain, where no signal gives one


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    caution *= STALLS
    unaided = step.noise is None and step.leaders is None
    if waiting := too_short(blocks, STEPS_PER_PARAM * step.n_params, caution):
        return waiting
    if not unaided:
        return steady_level(blocks, step, facts, caution)
    frozen = _frozen(blocks, caution) if step.scatter is None else None
    return frozen or steady_level(blocks, step, facts, caution, PROGRESS_SHARE)


def _frozen(blocks: Blocks, caution: float) -> Verdict | None:
    """Gains fade away at a minimum. A value that stands still after a clear gain may be a lucky draw."""
    last = blocks.level_at(1)
    before = next((level for level in reversed(blocks.levels.full) if level != last), last)
    sudden = blocks.level_at(2 / 3) == last and before - last > PROGRESS_SHARE * (blocks.early - last)
    return too_short(blocks, IDLE_STEPS, caution) if sudden else None
