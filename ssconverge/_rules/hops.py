"""A global search that hops from basin to basin. It finds a better one by luck, so its stalls are long."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, ClassVar

from .._observation import Observation, objective, read
from .base import Facts, Reader, Verdict
from .blocks import Blocks
from .leaderboard import Leaderboard
from .window import Window, slow_start, small_gain, too_short

HOPS_PER_PARAM = 50  # five times a local solver's wait


class Hops(Reader):
    searching = True
    _fields: ClassVar = {"board": "_board"}

    def __init__(self) -> None:
        self._board = Leaderboard()

    def observe(self, value: Any, sign: float, point: Any, signal: Observation | None) -> float | Observation:
        loss, n_params = sign * objective(read(value)), getattr(value, "n_params", 0)
        if not math.isfinite(loss):
            return loss
        step = self._board.observe(loss, n_params)
        return step if signal is None else replace(signal, n_params=n_params)


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    if waiting := too_short(blocks, HOPS_PER_PARAM * step.n_params, caution):
        return waiting
    window = Window(blocks, step.noise)
    return slow_start(window, caution) or small_gain(window, caution)
