"""A local solver's objective. It can stall and then go on, so past progress excuses almost nothing."""

from __future__ import annotations

from .._observation import Observation
from .base import Facts, Verdict
from .blocks import Blocks
from .window import steady_level, too_short

STALLS = 3.0  # times the usual caution, since values alone cannot tell a stall from a minimum
STEPS_PER_PARAM = 10  # more parameters mean longer stalls
PROGRESS_SHARE = 1e-6  # the only measure of a small gain, where no signal gives one


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    caution *= STALLS
    unaided = step.noise is None and step.leaders is None
    return too_short(blocks, STEPS_PER_PARAM * step.n_params, caution) or steady_level(
        blocks, step, facts, caution, PROGRESS_SHARE * unaided
    )
