"""A training metric. It stops when the last half of the run gained less than its noise."""

from __future__ import annotations

from .._observation import Observation
from .base import Facts, Verdict
from .blocks import Blocks
from .window import steady_level, too_short

PROGRESS_SHARE = 0.03  # a curve with almost no noise needs some other measure of a small gain


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    return too_short(blocks, 0, caution) or steady_level(blocks, step, facts, caution, PROGRESS_SHARE)
