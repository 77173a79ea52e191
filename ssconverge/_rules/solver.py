"""A local solver's objective. It can stall and then go on, so past progress excuses almost nothing."""

from __future__ import annotations

from .._observation import Observation
from .base import Facts, Verdict
from .blocks import Blocks
from .window import Window, slow_start, small_gain, too_short

STEPS_PER_PARAM = 10  # more parameters mean longer stalls
PROGRESS_SHARE = 1e-6  # the only measure of a small gain, where no signal gives one


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    if waiting := too_short(blocks, STEPS_PER_PARAM * step.n_params, caution):
        return waiting
    window = Window(blocks, step.noise)
    unaided = step.noise is None and step.leaders is None
    return slow_start(window, caution) or small_gain(window, caution, PROGRESS_SHARE * unaided)
