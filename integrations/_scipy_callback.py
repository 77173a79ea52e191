"""The callback for scipy.optimize, which has three callback protocols."""

from __future__ import annotations

import inspect
import math
from dataclasses import replace
from types import FrameType
from typing import Any

import numpy as np

from ssconverge import Detector, Observation, Plateau, RandomSubsetLoss, RandomSubsetSSD, _checks
from ssconverge._observation import is_finite
from ssconverge._search import Leaderboard

from ._adapter import Signal, SignalAdapter
from ._callers import caller
from ._scipy_shortcut import Shortcut

# How far a point may break a constraint and still count as feasible; SLSQP's own default.
FEASIBLE = 1e-6
# A global search finds a better basin by luck, so it stalls this many times longer than a local solver.
HOP_STALL = 5
# A generation already grows with the number of parameters, so they always count as this many.
POPULATION_STALL = 4
# Once only luck separates a population's members, the noise is about this many times the gap
# from their lower quartile to their median.
SPREAD = 3.0
SOLVERS = ("minimize", "least_squares", "differential_evolution", "basinhopping", "dual_annealing")


def _is_solver(frame: FrameType) -> bool:
    return frame.f_code.co_name in SOLVERS and frame.f_globals.get("__name__", "").startswith("scipy.")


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
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    """

    _fields = (*SignalAdapter._fields, "_hops", "_best_x", "_subset", "_shortcut")

    def __init__(
        self,
        *,
        signal: Signal | None = None,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        super().__init__(signal=signal, detector=detector, warmup=warmup, verbose=verbose)
        self.reset()

    @classmethod
    def _kind(cls) -> str:
        return "scipy.SteadyStateCallback"

    @property
    def __signature__(self) -> inspect.Signature:
        # scipy hands over the objective's value only to a callback with exactly this signature.
        return inspect.signature(lambda intermediate_result: None)

    def reset(self) -> None:
        """Forget the run. Each call of a solver does this by itself, unless state was just loaded."""
        self._monitor.reset()
        self._hops = Leaderboard()
        self._subset = RandomSubsetSSD(np.asarray)
        self._shortcut = Shortcut()
        self._best_x: list[float] = []
        self._solver_call: FrameType | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solver_call": None, "_resumed": not self._stopped}

    def __call__(self, *args: Any, intermediate_result: Any = None) -> bool:
        # scipy tells a callback of no beginning, so another run is known by another call of the solver.
        call = caller(_is_solver)
        if not self._resumed and (self._stopped or self._solver_call is not call):
            self.reset()
        self._solver_call, self._resumed = call, False
        if len(args) == 3:
            return self._hop(args[0], args[1])
        result = args[-1] if args else intermediate_result
        if not hasattr(result, "fun"):
            raise TypeError(
                "this solver gives its callback no objective value and no way to stop it (TNC is one); "
                "use ssconverge.integrations.scipy.minimize in place of scipy's"
            )
        if self._iterate(result):
            raise StopIteration
        return False

    def _iterate(self, result: Any) -> bool:
        """Take one iteration's result. An infeasible point is no evidence: its value may be too good."""
        if np.max(result.get("constr_violation", result.get("maxcv", 0.0))) > FEASIBLE:
            return False
        step = self._observe(result)
        if "population_energies" in result and not is_finite(step) and self.report.best_step is None:
            return False  # still looking for a point at which the objective is defined
        self._monitor.update(step)
        return self._tell()

    def _observe(self, result: Any) -> Observation:
        size = np.size(result.x)
        if self.signal is not None:
            step = self._measure_sparingly(result)
        elif "cost" in result:
            step = self._read_residuals(result.fun, float(result.cost), size)
        else:
            step = Observation(result.fun, n_params=size)
        if "population_energies" in result:
            return self._with_population(step, np.asarray(result.population_energies))
        return step

    def _measure_sparingly(self, result: Any) -> Observation:
        """Plateau reads a subset's level and noise but not its draw, so most draws can be spared."""
        subset = isinstance(self.signal, RandomSubsetSSD | RandomSubsetLoss)
        if not (subset and isinstance(self._monitor.detector, Plateau)):
            return self._measure(np.copy(result.x))
        fun = _checks.scalar("the objective", result.get("cost", result.fun))
        index = self._monitor._n_steps
        step = self._shortcut.predict(fun, index, np.size(result.x))
        if step is None:
            step = self._measure(np.copy(result.x))
            self._shortcut.learn(fun, index, step)
        return step

    def _with_population(self, step: Observation, energies: Any) -> Observation:
        """Watch a population's median, which keeps moving while its best member rests."""
        step = replace(step, n_params=POPULATION_STALL)
        energies = energies[np.isfinite(energies)]
        if not energies.size or (self.signal is not None and not step.replicates):
            return step
        lower, middle = np.quantile(energies, [0.25, 0.5])
        spread = SPREAD * (middle - lower)
        return replace(step, leaders=middle, scatter=spread if step.scatter is None else step.scatter)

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
        step = self._hops.observe(loss, HOP_STALL * np.size(x))
        if self.signal is not None:
            if loss == step.level:
                self._best_x = np.ravel(x).astype(float).tolist()
            step = replace(self._measure(np.array(self._best_x)), n_params=step.n_params)
        self._monitor.update(step)
        return self._tell()
