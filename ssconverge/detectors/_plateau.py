"""The default test for stopping: is the recent gain small beside the noise?"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._observation import is_finite, objective, read
from ._base import Detector, State

BLOCKS = 64
WINDOW = 0.4


class Plateau(Detector):
    """STEADY when a loss is no longer improving, judged over a window that grows with the run.

    Parameters
    ----------
    caution : float
        More means later and safer.
    """

    _options = ("caution",)
    _fields = (
        "state",
        "statistic",
        "_worsening",
        "_blocks",
        "_size",
        "_sum",
        "_count",
        "_gain",
        "_tolerance",
    )

    def __init__(self, *, caution: float = 1.0) -> None:
        self.caution = _checks.real("caution", caution)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._worsening = False
        self._blocks: list[float] = []
        self._size, self._count, self._sum = 1, 0, 0.0
        self._gain = self._tolerance = 0.0

    def update(self, x: Any) -> State:
        step = read(x)
        if not is_finite(step):
            return self.state
        level, noise, n_params = objective(step), 0.0, 0
        if not isinstance(step, float):
            level = level if step.leaders is None else step.leaders
            noise, n_params = step.noise or 0.0, step.n_params
        self._sum += level / self._size
        self._count += 1
        if self._count == self._size:
            self._blocks.append(self._sum)
            self._count, self._sum = 0, 0.0
            if len(self._blocks) * self._size >= self.caution * max(25, 10 * n_params, 5 / self.caution):
                self._judge(noise)
            if len(self._blocks) == BLOCKS:
                self._blocks = [a / 2 + b / 2 for a, b in zip(self._blocks[::2], self._blocks[1::2])]
                self._size *= 2
        return self.state

    def _judge(self, noise: float) -> None:
        blocks = np.array(self._blocks)
        recent = blocks[-max(round(WINDOW * len(blocks)), 4) :]
        unit = float(np.abs(blocks - blocks[-1]).max())
        if unit == 0:
            return
        recent = (recent - blocks[-1]) / unit
        time = np.linspace(-0.5, 0.5, len(recent))
        fall = -float(time @ recent / (time @ time))
        jitter = float(np.diff(recent).std()) / math.sqrt(2)
        doubt = 2 * jitter / math.sqrt(time @ time)
        progress = float(np.quantile(blocks, 0.9) - blocks.min()) / unit
        tolerance = (
            max(jitter * math.sqrt(self._size), 3e-3 * noise / unit, 1e-4 * progress, 1e-12) / self.caution
        )
        self._gain, self._tolerance = (fall + doubt) * unit, tolerance * unit
        self._worsening = fall + 2 * doubt < -tolerance
        self.statistic = (fall + doubt) / tolerance
        self.state = State.STEADY if self.statistic <= 1 else State.TRANSIENT

    def _explain(self) -> str:
        if self.state is State.UNDECIDED:
            return super()._explain()
        return f"Recent gain is at most {self._gain:.3g}, against a tolerance of {self._tolerance:.3g}."
