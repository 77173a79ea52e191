"""Turns what a scipy solver hands its callback into a monitor's steps."""

from __future__ import annotations

import bisect
import math
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ssconverge import Monitor, Observation, Plateau, RandomSubsetLoss, RandomSubsetSSD, _checks
from ssconverge._codec import Part
from ssconverge._confirm import FIELD, Referee
from ssconverge._progress import Progress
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
        self.referee: Referee | None = None  # a drop-in's
        self.holding = ""  # what a stop must wait for
        self.verbose, self._progress = False, Progress()
        self._hops: list[tuple[float, list[float]]] = []  # the lowest, for a race
        self._subset = RandomSubsetSSD(np.asarray)
        self._shortcut = Shortcut()
        self._best_x: list[float] = []
        self._best_hop = math.inf

    def iterate(self, result: Any) -> bool:
        """Take one iteration's result. An infeasible point is no evidence: its value may be too good."""
        if np.max(result.get("constr_violation", result.get("maxcv", 0.0))) > FEASIBLE:
            return False
        x, fun = np.array(result.x, float), _checks.scalar("the objective", result.get("cost", result.fun))
        seen = None if self.signal is None else self._measure_sparingly(self.signal, result, fun)
        noise = None if self.referee is None else self.referee.watch(x, fun)
        if self.monitor.kind == "population":
            seen = _with_noise(seen, fun, noise)
            return self._step(x, fun, result.population_energies, signal=seen, point=result.get("population"))
        if seen is None and "cost" in result:
            seen = self._read_residuals(result.fun, fun, x.size)
        return self._step(x, fun, seen or Observation(fun, scatter=noise, n_params=x.size))

    def hop(self, x: Any, value: Any) -> bool:
        """Take one candidate of a global search, which may be far worse than the best so far."""
        loss = _checks.scalar("the objective", value)
        if not math.isfinite(loss):
            return False
        point = np.ravel(x).astype(float).tolist()
        bisect.insort(self._hops, (loss, point))
        del self._hops[FIELD:]
        if loss <= self._best_hop:
            self._best_hop, self._best_x = loss, point
        best = np.array(self._best_x)
        seen = None if self.signal is None else measure(self.signal, best.copy())
        noise = None if self.referee is None else self.referee.watch(best, self._best_hop)
        step = Observation(loss, n_params=best.size)
        return self._step(best, self._best_hop, step, signal=_with_noise(seen, loss, noise))

    def leaders(self) -> tuple[Any, Any] | None:
        """The lowest hops, and their values."""
        return tuple(np.array(part) for part in zip(*self._hops))[::-1] or None  # type: ignore[return-value]

    def _step(self, x: Any, fun: float, value: Any, **more: Any) -> bool:
        hold = self.holding or (self.referee.hold if self.referee else "")
        stop = self.monitor.update(value, hold=hold or False, **more)
        stop = stop and (self.referee is None or self.referee.upholds(x, fun))
        if self.verbose:
            self._progress.show(lambda: self.monitor.report, stop)
        return stop

    def _measure_sparingly(self, signal: Signal, result: Any, fun: float) -> Observation:
        """Plateau reads a subset's level and noise but not its draw, so most draws can be spared."""
        subset = isinstance(signal, RandomSubsetSSD | RandomSubsetLoss)
        if not (subset and isinstance(self.monitor.detector, Plateau)):
            return measure(signal, np.copy(result.x))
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


def _with_noise(seen: Observation | None, fun: float, noise: float | None) -> Observation | None:
    """A signal's observation or the solver's value, with the noise that the referee has measured."""
    if noise is None or (seen is not None and not seen.replicates):
        return seen
    return Observation(fun, scatter=noise) if seen is None else replace(seen, scatter=noise)
