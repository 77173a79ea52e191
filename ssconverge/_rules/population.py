"""An evolving population. It is judged by its median, which keeps moving while its best member rests."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._observation import Observation
from .base import Facts, Reader, Verdict
from .blocks import Blocks
from .window import Window, slow_start, small_gain, too_short

LEAST_GENERATIONS = 40  # whatever the number of parameters, since a generation already grows with that
# Once only luck separates the members, the noise is about this many times the gap from their lower
# quartile to their median.
SPREAD = 3.0


class Population(Reader):
    searching = True

    def observe(self, value: Any, sign: float, point: Any, signal: Observation | None) -> float | Observation:
        losses = sign * _checks.series("the generation's values", value)
        if not losses.size:
            raise ValueError("the generation's values must hold at least one number, got none")
        losses = losses[np.isfinite(losses)]
        step = signal or Observation(losses.min() if losses.size else math.nan)
        if not losses.size or (signal and not signal.replicates):
            return step
        lower, middle = np.quantile(losses, [0.25, 0.5])
        spread = SPREAD * (middle - lower)
        return replace(step, leaders=middle, scatter=spread if step.scatter is None else step.scatter)


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    if waiting := too_short(blocks, LEAST_GENERATIONS, caution):
        return waiting
    window = Window(blocks, step.noise)
    return slow_start(window, caution) or small_gain(window, caution)
