"""A global search that hops from basin to basin. It finds a better one by luck, so its stalls are long."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, ClassVar

from .._observation import Observation, objective, read
from .base import Facts, Reader, Verdict
from .blocks import Blocks
from .leaderboard import GAPS, Leaderboard, with_signal
from .window import SCATTER_SHARE, too_short, weigh

HOPS_PER_PARAM = 50  # five times a local solver's wait,
LEAST_HOPS = 400  # and at least this
FOUND_BY = 0.05  # the best must date from this first share of the run: after a tenth, 4% are still beaten
SAME = 1e-7  # of the gap from a blind guess to the best: two minima this close are one


class Hops(Reader):
    searching = True
    _fields: ClassVar = {"board": "_board"}

    def __init__(self) -> None:
        self._board = Leaderboard()

    def observe(self, value: Any, sign: float, point: Any, signal: Observation | None) -> float | Observation:
        loss = sign * objective(read(value))
        n_params = getattr(value, "n_params", 0)
        if not math.isfinite(loss):
            return loss
        return with_signal(replace(self._board.observe(loss, n_params), leaders=None), signal)


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    wait = too_short(blocks, max(HOPS_PER_PARAM * step.n_params, LEAST_HOPS), caution)
    return wait or _long_unbeaten(blocks, step, facts, caution)


def _long_unbeaten(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    gain = blocks.level_at(FOUND_BY) - objective(step)
    noise = max(SAME * (step.noise or 0.0) / GAPS, SCATTER_SHARE * (step.scatter or 0.0))
    tolerance = max(noise, facts.min_gain) / caution
    since = round((1 - FOUND_BY) * blocks.n_steps)
    return weigh(
        gain, tolerance, f"The last {since} steps gained {gain:.3g}; the tolerance is {tolerance:.3g}."
    )
