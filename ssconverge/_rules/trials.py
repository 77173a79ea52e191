"""A study: one value a trial, in no order of merit. It is judged by its leading trials, or by its front."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

from .. import _checks
from .._observation import Observation, objective
from .base import Facts, Reader, Verdict
from .blocks import Blocks
from .front import Front
from .leaderboard import Leaderboard, Neighbours
from .window import Window, slow_start, small_gain, too_short

TRIALS_PER_PARAM = 10  # more parameters mean longer waits for a better trial


class Trials(Reader):
    searching = True
    _fields: ClassVar = {
        "board": "_board",
        "neighbours": "_neighbours",
        "front": "_front",
        "n_params": "_n_params",
    }

    def __init__(self) -> None:
        self._board, self._neighbours, self._front = Leaderboard(), Neighbours(), Front()
        self._n_params = 0

    def observe(self, value: Any, sign: float, point: Any, signal: Observation | None) -> float | Observation:
        losses, place = self._losses(value, sign), _place(point)
        if not all(map(math.isfinite, losses)):
            return math.nan
        self._n_params = max(self._n_params, len(place), getattr(value, "n_params", 0))
        if len(losses) > 1:
            volume = self._front.add(losses)
            return Observation(-volume, level=-volume, noise=volume, n_params=self._n_params)
        step = self._board.observe(losses[0], self._n_params, self._neighbours.add(losses[0], place))
        if signal is None:
            return step
        return replace(
            step,
            value=signal.value,
            replicates=signal.replicates,
            scatter=signal.scatter,
            n_evals=signal.n_evals,
        )

    def _losses(self, value: Any, sign: float) -> list[float]:
        if isinstance(value, Observation | float):
            values = [objective(value)]
        else:
            several = hasattr(value, "__len__") and _checks.array("the value", value).size > 1
            values = (
                _checks.series("the value", value).tolist()
                if several
                else [_checks.scalar("the value", value)]
            )
        before = len(self._front.opening[0]) if self._front.opening else int(self._board.has_begun)
        if before not in (0, len(values)):
            raise ValueError(f"each trial must have {before} objective(s), as before, got {len(values)}")
        return [sign * float(item) for item in values]


def _place(point: Any) -> dict[str, float]:
    if point is None:
        return {}
    named = point.items() if isinstance(point, Mapping) else enumerate(_checks.series("point", point))
    return {str(name): _checks.scalar(f"point[{name!r}]", share) for name, share in named}


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    if waiting := too_short(blocks, TRIALS_PER_PARAM * step.n_params, caution):
        return waiting
    window = Window(blocks, step.noise)
    return slow_start(window, caution) or small_gain(window, caution)
