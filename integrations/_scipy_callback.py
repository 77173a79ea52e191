"""The callback for scipy.optimize, which has three callback protocols."""

from __future__ import annotations

import inspect
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ssconverge import Detector, Observation, RandomSubsetSSD, _checks
from ssconverge._observation import is_finite
from ssconverge._search import Leaderboard

from ._adapter import Signal, SignalAdapter

# How far a point may break a constraint and still count as feasible; SLSQP's own default.
FEASIBLE = 1e-6


class SteadyStateCallback(SignalAdapter):
    """Stop a scipy.optimize solver on steady state: pass it as ``callback=``, or to a drop-in as ``stop=``.

    Parameters
    ----------
    signal : callable, optional
        Called with the solver's current ``x`` each iteration, for example a `RandomSubsetSSD` or a
        `WorstOfN`. Without one the callback reads what the solver hands it, and adds no evaluations.
    detector : Detector, optional
        The test for steady state; `Plateau` by default.
    warmup : int
        How many opening iterations to leave out.
    """

    _fields = (*SignalAdapter._fields, "_hops", "_subset", "_iteration")

    def __init__(
        self, *, signal: Signal | None = None, detector: Detector | None = None, warmup: int = 0
    ) -> None:
        super().__init__(signal=signal, detector=detector, warmup=warmup)
        self.reset()

    @classmethod
    def _kind(cls) -> str:
        return "scipy.SteadyStateCallback"

    @property
    def __signature__(self) -> inspect.Signature:
        # scipy hands over the objective's value only to a callback with exactly this signature.
        return inspect.signature(lambda intermediate_result: None)

    def reset(self) -> None:
        """Forget the run. Needed only to reuse the callback after a run that it did not stop."""
        self._monitor.reset()
        self._hops = Leaderboard()
        self._subset = RandomSubsetSSD(np.asarray)
        self._iteration = 0

    def __call__(self, *args: Any, intermediate_result: Any = None) -> bool:
        if self._monitor.report.stopped:
            self.reset()  # scipy never calls again after a stop, so this is another run
        if len(args) == 3:
            return self._hop(args[0], args[1])
        result = args[-1] if args else intermediate_result
        if not hasattr(result, "fun"):
            raise TypeError(
                "this solver gives its callback no objective value and no way to stop it (TNC is one); "
                "use ssconverge.integrations.scipy.minimize in place of scipy's"
            )
        if result.get("nit", math.inf) < self._iteration:
            self.reset()
        self._iteration = int(result.get("nit", 0))
        if self._iterate(result):
            raise StopIteration
        return False

    def _iterate(self, result: Any) -> bool:
        """Take one iteration's result. An infeasible point is no evidence: its value may be too good."""
        if np.max(result.get("constr_violation", result.get("maxcv", 0.0))) > FEASIBLE:
            return False
        step = self._read(result) if self.signal is None else self._measure(np.copy(result.x))
        if not is_finite(step) and self.report.best_step is None and "population" in result:
            return False  # still looking for a point at which the objective is defined
        return self._monitor.update(step)

    def _read(self, result: Any) -> Observation:
        size = np.size(result.x)
        if "cost" in result:
            return self._read_residuals(result.fun, float(result.cost), size)
        return Observation(result.fun, n_params=size)

    def _read_residuals(self, residuals: Any, cost: float, size: int) -> Observation:
        """The subset signal, in units of the cost that least_squares minimizes, whatever its loss."""
        ssd = self._subset(residuals) if np.size(residuals) > 1 else None
        if ssd is None or not ssd.level or ssd.noise is None:
            return Observation(cost, n_params=size)
        scale = cost / ssd.level
        return Observation(scale * ssd.value, level=cost, noise=scale * ssd.noise, n_params=size)

    def _hop(self, x: Any, value: Any) -> bool:
        """Take one candidate of a global search, which may be far worse than the best so far."""
        loss = _checks.scalar("the objective", value)
        if not math.isfinite(loss):
            return False
        step = self._hops.observe(loss, np.size(x))
        if self.signal is not None:
            if loss == step.level:
                self._best_x = np.array(x, dtype=float)
            step = replace(self._measure(np.copy(getattr(self, "_best_x", x))), n_params=np.size(x))
        return self._monitor.update(step)
