"""A training metric. It stops when the last half of the run gained less than its noise."""

from __future__ import annotations

from .._observation import Observation
from .base import Facts, Verdict
from .blocks import Blocks
from .window import Window, slow_start, small_gain, too_short

PROGRESS_SHARE = 0.03  # a curve with almost no noise needs some other measure of a small gain


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    if waiting := too_short(blocks, 0, caution):
        return waiting
    window = Window(blocks, step.noise)
    return slow_start(window, caution) or small_gain(window, caution, PROGRESS_SHARE)
