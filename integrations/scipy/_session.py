"""Turns what a scipy solver hands its callback into a monitor's steps."""

from __future__ import annotations

import bisect
import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from ssconverge import (
    Monitor,
    Observation,
    Plateau,
    RandomSubsetLoss,
    RandomSubsetSSD,
    Report,
    WorstOfN,
    _checks,
)
from ssconverge._checks import Floats
from ssconverge._noisy import relative_offset
from ssconverge._noisy.signal_predictor import SignalPredictor
from ssconverge._saving.codec import Part
from ssconverge._stopping.observation import as_step
from ssconverge._stopping.verdict import AFTER_THE_STOP, Ending
from ssconverge.detectors._judging import has_last_word

from .._common.adapter import Signal, measure
from ._region import TOLERANCE

N_HOPS_KEPT = 20  # as candidates for the answer


class Session(Part):
    """The evidence on one call of a solver. Each call has its own, so that calls at one time stay apart."""

    _fields: ClassVar = {
        "monitor": "monitor",
        "subset": "_subset",
        "shortcut": "_predictor",
        "best_x": "_best_hop_x",
        "best_hop": "_best_hop",
        "offset": "_offset_test",
        "extra_evals": "_extra_evals",
        "ending": "ending",
    }

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor
        self.signal: Signal | None = None
        self.stops_are_checked = False
        self.upper_bounds: Floats | float = math.inf
        self.ending = Ending()
        self._lowest_hops: list[tuple[float, list[float]]] = []
        self._best_hop_x: list[float] = []
        self._best_hop = math.inf
        self._subset = RandomSubsetSSD(np.asarray)
        self._predictor = SignalPredictor()
        self._offset_test = relative_offset.OffsetTest()
        self._extra_evals = 0

    @property
    def report(self) -> Report:
        report = self.monitor.report
        return self.ending.apply_to(replace(report, extra_evals=report.extra_evals + self._extra_evals))

    @property
    def follows_detector(self) -> bool:
        """Whether the detector is the user's own, whose stops are neither checked nor improved on."""
        return has_last_word(self.monitor.detector)

    @property
    def watches_objective(self) -> bool:
        """Whether the monitor's values are the objective's, and not in the units of a signal."""
        return self.monitor.kind != "solver" or self.signal is None or isinstance(self.signal, WorstOfN)

    def add_iteration(self, result: OptimizeResult, noise: float | None = None, hold: str = "") -> bool:
        """True means stop. An infeasible point is no evidence, since its value may be too good."""
        if np.max(result.get("constr_violation", result.get("maxcv", 0.0))) > TOLERANCE:
            return False
        x = np.array(result.x, float)
        value = _checks.scalar("the objective", result.get("cost", result.fun))
        observed = None if self.signal is None else self._observe(self.signal, x, value)
        if self.monitor.kind == "population":
            signal = _with_noise(observed, value, noise)
            return self.monitor.update(
                result.population_energies, hold=hold, signal=signal, point=result.get("population")
            )
        if observed is None and "cost" in result:
            observed = self._observe_residuals(result.fun, value, x.size)
        is_fit = self.is_fit and not noise and observed is not None
        if is_fit and self._offset_vetoes:
            hold = hold or "residuals that show nothing more to gain"
        step = observed or Observation(value, scatter=noise, n_params=x.size)
        has_stopped = self.monitor.update(as_step(step, stop_is_checked=self.stops_are_checked), hold=hold)
        if is_fit:
            return self._judge_fit(x, step.level or 0.0, has_stopped)
        return has_stopped

    def add_hop(self, x: ArrayLike, value: ArrayLike, noise: float | None = None, hold: str = "") -> bool:
        """Take one candidate of a global search, which may be far worse than the best so far."""
        loss = _checks.scalar("the objective", value)
        if not math.isfinite(loss):
            return False
        point = np.ravel(x).astype(float).tolist()
        bisect.insort(self._lowest_hops, (loss, point))
        del self._lowest_hops[N_HOPS_KEPT:]
        if loss <= self._best_hop:
            self._best_hop = loss
            self._best_hop_x = point
        observed = None if self.signal is None else measure(self.signal, np.array(self._best_hop_x))
        step = Observation(loss, n_params=len(point))
        return self.monitor.update(step, hold=hold, signal=_with_noise(observed, loss, noise))

    def lowest_hops(self) -> tuple[Floats, Floats]:
        """Their points and their values."""
        return np.array([x for _, x in self._lowest_hops]), np.array(
            [value for value, _ in self._lowest_hops]
        )

    def add_own_step(self, x: Floats, value: float) -> None:
        """Put a step of ours on record. The monitor has no say in those."""
        step: Observation | list[float] = Observation(value, n_params=x.size)
        if self.monitor.kind == "population":
            step = [value]
        elif self.signal is not None and not self.watches_objective:
            step = self._observe(self.signal, x, value)
        if self.monitor.report.stopped and self.monitor.kind == "population":  # whose verdict stands
            self.ending = Ending(self.monitor.report.evidence, is_done=True)
        self.monitor.resume()
        if isinstance(step, Observation):
            step = as_step(step, stop_is_checked=self.stops_are_checked)
        self.monitor.update(step, hold=AFTER_THE_STOP)

    def _observe(self, signal: Signal, x: Floats, value: float) -> Observation:
        """Return the signal's observation at x, or a prediction of it where that serves as well."""
        if not isinstance(signal, RandomSubsetSSD | RandomSubsetLoss):
            return measure(signal, x.copy())
        n_steps = self.monitor.report.n_steps
        observed = None
        # Plateau reads a subset's level and noise, but not its draw.
        if isinstance(self.monitor.detector, Plateau):
            observed = self._predictor.predict(value, n_steps, x.size)
        if observed is None:
            observed = measure(signal, x.copy())
            self._predictor.learn(value, n_steps, observed)
        return observed

    def _observe_residuals(self, residuals: Floats, cost: float, n_params: int) -> Observation:
        """The subset signal, in units of the cost that least_squares minimizes, whatever its loss."""
        ssd = self._subset(residuals) if np.size(residuals) > 1 else None
        if ssd is None or not ssd.level or ssd.noise is None:
            return Observation(cost, n_params=n_params)
        scale = cost / ssd.level
        return Observation(scale * ssd.value, level=cost, noise=scale * ssd.noise, n_params=n_params)

    # Fits

    @property
    def is_fit(self) -> bool:
        """Whether the residuals are to say when the run is done."""
        return isinstance(self.signal, RandomSubsetSSD) and not self.follows_detector

    @property
    def minimizes_ssd(self) -> bool:
        """Whether the objective is their sum of squares, and not that of other data or with a penalty."""
        return self._predictor.is_the_objective

    def measure_offset(self, x: Floats) -> relative_offset.Offset | None:
        assert isinstance(self.signal, RandomSubsetSSD)
        function = self.signal.residuals

        def residuals(point: Floats) -> Floats:
            self._extra_evals += 1
            return _checks.array("the result of residuals(point)", function(point.copy())).ravel()

        start = np.array(self._offset_test.start or x)
        try:
            with np.errstate(all="ignore"):
                return relative_offset.measure(residuals, np.ravel(x), start, self.upper_bounds)
        except (ArithmeticError, ValueError):  # our own point may be outside the function's domain
            return None

    @property
    def _offset_vetoes(self) -> bool:
        """Whether the residuals have lately shown that the objective has more to gain."""
        return self._offset_test.expects_more and self.minimizes_ssd and not self.monitor.min_gain

    def _judge_fit(self, x: Floats, ssd: float, has_stopped: bool) -> bool:
        """Return whether a fit stops at this step, given the monitor's verdict and the relative offset."""
        assert isinstance(self.signal, RandomSubsetSSD)
        step = self.monitor.report.n_steps
        if step <= self.monitor.warmup:
            return has_stopped
        if not self._offset_test.is_due(x, ssd, step, self.signal.n_terms, has_stopped):
            return has_stopped
        offset = self.measure_offset(x)
        is_done = self._offset_test.is_done(offset, step, self.monitor.caution)
        if has_stopped and self._offset_vetoes:
            self.monitor.resume()
            return False
        # A small offset is the default's test for a small gain, whose place any other detector takes.
        if has_stopped or not is_done or offset is None or not isinstance(self.monitor.detector, Plateau):
            return has_stopped
        self.ending = Ending(
            f"The residuals show {offset.gain:.3g} still to gain, which is nothing beside their variance, "
            f"{offset.variance:.3g}.",
            is_done=True,
        )
        return True


def _with_noise(observed: Observation | None, value: float, noise: float | None) -> Observation | None:
    """A signal's observation or the solver's value, with the noise that a drop-in has measured."""
    if noise is None or (observed is not None and not observed.replicates):
        return observed
    return Observation(value, scatter=noise) if observed is None else replace(observed, scatter=noise)
