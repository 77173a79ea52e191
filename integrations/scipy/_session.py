"""Turns what a scipy solver hands its callback into a monitor's steps."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np

from ssconverge import Monitor, Observation, Plateau, RandomSubsetLoss, RandomSubsetSSD, _checks
from ssconverge._codec import Part
from ssconverge._shortcut import Shortcut

from .._common.adapter import Signal, measure
from ._constraints import FEASIBLE


class Session(Part):
    """One call of a solver. Each has its own, so that calls at the same time stay apart."""

    _fields: ClassVar = {
        "monitor": "monitor",
        "subset": "_subset",
        "shortcut": "_shortcut",
        "best_x": "_best_x",
        "best_hop": "_best_hop",
    }

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self.signal: Signal | None = None
        self._subset = RandomSubsetSSD(np.asarray)
        self._shortcut = Shortcut()
        self._best_x: list[float] = []
        self._best_hop = math.inf

    def iterate(self, result: Any) -> bool:
        """Take one iteration's result. An infeasible point is no evidence: its value may be too good."""
        if np.max(result.get("constr_violation", result.get("maxcv", 0.0))) > FEASIBLE:
            return False
        seen = None if self.signal is None else self._measure_sparingly(self.signal, result)
        if self.monitor.kind == "population":
            return self.monitor.update(result.population_energies, signal=seen)
        if seen is None and "cost" in result:
            seen = self._read_residuals(result.fun, float(result.cost), np.size(result.x))
        return self.monitor.update(seen or Observation(result.fun, n_params=np.size(result.x)))

    def hop(self, x: Any, value: Any) -> bool:
        """Take one candidate of a global search, which may be far worse than the best so far."""
        loss = _checks.scalar("the objective", value)
        if not math.isfinite(loss):
            return False
        if loss <= self._best_hop:
            self._best_hop, self._best_x = loss, np.ravel(x).astype(float).tolist()
        seen = None if self.signal is None else measure(self.signal, np.array(self._best_x))
        return self.monitor.update(Observation(loss, n_params=np.size(x)), signal=seen)

    def _measure_sparingly(self, signal: Signal, result: Any) -> Observation:
        """Plateau reads a subset's level and noise but not its draw, so most draws can be spared."""
        subset = isinstance(signal, RandomSubsetSSD | RandomSubsetLoss)
        if not (subset and isinstance(self.monitor.detector, Plateau)):
            return measure(signal, np.copy(result.x))
        fun = _checks.scalar("the objective", result.get("cost", result.fun))
        index = self.monitor.report.n_steps
        step = self._shortcut.predict(fun, index, np.size(result.x))
        if step is None:
            step = measure(signal, np.copy(result.x))
            self._shortcut.learn(fun, index, step)
        return step

    def _read_residuals(self, residuals: Any, cost: float, size: int) -> Observation:
        """The subset signal, in units of the cost that least_squares minimizes, whatever its loss."""
        ssd = self._subset(residuals) if np.size(residuals) > 1 else None
        if ssd is None or not ssd.level or ssd.noise is None:
            return Observation(cost, n_params=size)
        scale = cost / ssd.level
        return Observation(scale * ssd.value, level=cost, noise=scale * ssd.noise, n_params=size)
