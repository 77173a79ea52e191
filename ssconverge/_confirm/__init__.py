"""Checks a verdict with fresh evaluations, for the drop-in solvers, which own the objective."""

from __future__ import annotations

import math
from array import array
from typing import NamedTuple

import numpy as np

from .._checks import Floats
from .._rules.solver import STALLS
from ..detectors import Plateau
from ..monitor import Monitor
from .noise import LEADERS, Objective, contenders, deviation, is_same, race, repeats
from .probes import descend, is_minimum

RACE_SHARE = 1 / 12  # of the evaluations so far,
LEAST_RACE = 96  # but enough for four draws each in a first round of eight
FINAL = 24  # evaluations for the answer's value, which give it to a fifth of a deviation
OVERRUN = 1.25  # times the evaluations that a search's own limit on iterations allows
FIELD = 20  # the hops that are kept for a race and its centres
FIRST_MEASURE = 24  # steps: just before a rule can first need the noise
FRESH = 0.1  # a measure of the noise serves for a stop if it was made in this last share of the run
RECHECK = 1.5  # after a stall, the run grows by this factor before the next check
FAINT = 1e-7  # of the progress: noise under this cannot have stalled a solver
UNSEEN = 1e-10  # of the progress: a gain under this is nothing


class Answer(NamedTuple):
    x: Floats
    fun: float
    stderr: float
    is_minimum: bool | None = None  # None if that was not checked


class Referee:
    """Measures the noise for a monitor, checks its stops, and picks the answer.

    A detector of the user's choice is their criterion, as a `tol` would be, so its stops are not checked.
    """

    def __init__(self, objective: Objective, monitor: Monitor) -> None:
        self._objective, self._monitor = objective, monitor
        self._checks_stops = isinstance(monitor.detector, Plateau)
        self.noise: float | None = None  # the standard deviation, which is 0 for an exact objective
        self._measured_at = self._hold_until = 0
        self._bests = array("d")  # the best value after each step
        self._first_x: Floats | None = None

    @staticmethod
    def caution(kind: str) -> float:
        """The factor on a run's caution: a solver that is checked for stalls need not wait them out."""
        return 1 / STALLS if kind == "solver" else 1.0

    @property
    def hold(self) -> str:
        """What a stop is waiting for, as `Monitor.update` takes it."""
        return "a point that proves to be a minimum" * (len(self._bests) < self._hold_until)

    def watch(self, x: Floats, fun: float) -> float | None:
        """Take a step's best point, and return the noise. That may depend on the level, so it is renewed."""
        if math.isfinite(fun):
            self._first_x = np.copy(x) if self._first_x is None else self._first_x
            self._bests.append(fun)
            if self.noise != 0 and len(self._bests) >= max(2 * self._measured_at, FIRST_MEASURE):
                self._measure(x, fun)
        return self.noise

    def _measure(self, x: Floats, fun: float) -> None:
        self._measured_at = len(self._bests)
        if self.noise or not is_same(self._objective([x])[0], fun):
            self.noise = deviation(repeats(self._objective, x))
        else:
            self.noise = 0.0

    def upholds(self, x: Floats, fun: float) -> bool:
        """Whether the monitor's stop at this point stands. If it does not, the monitor is resumed."""
        n, monitor = len(self._bests), self._monitor
        if not self._checks_stops or not n or not math.isfinite(fun) or self._is_ideal(fun):
            return True
        if self.noise is None:
            self._measure(x, fun)
        if self.noise:
            stands = n - self._measured_at <= FRESH * n + 1
            if not stands:
                self._measure(x, fun)
            # `conclude` goes on from a noisy stall, but it cannot follow a constraint as the solver can.
            elif monitor.kind == "solver" and self._objective.is_constrained:
                stands, self._hold_until = False, 2**62
        else:
            gained = max(self._bests[n // 2] - fun, UNSEEN * (self._bests[0] - fun), monitor.min_gain or 0.0)
            stands = monitor.kind == "population" or is_minimum(
                self._objective, x, fun, self._sizes(x), gained
            )
            self._hold_until = 0 if stands else math.ceil(RECHECK * n)
        if not stands:
            monitor.resume()
        return stands

    def _is_ideal(self, fun: float) -> bool:
        ideal = self._monitor.ideal
        return ideal is not None and 0 <= fun - ideal <= (self._monitor.min_gain or 0.0)

    def _sizes(self, x: Floats) -> Floats:
        """Each variable's size: its own, or for one that ends near 0 a part of the way that it has come."""
        come = 0.0 if self._first_x is None else np.abs(x - self._first_x)
        sizes = np.maximum(np.abs(x), 0.1 * come)
        return np.where(sizes > 0, sizes, 1.0)

    def conclude(
        self, x: Floats, fun: float, field: tuple[Floats, Floats] | None = None, go_on: bool = False
    ) -> Answer:
        """The answer, given the solver's. Under noise `field`, its points and their values, has a race.

        With `go_on`, a noisy run is taken on from wherever it stalled.
        """
        objective = self._objective
        if not math.isfinite(fun):
            return Answer(x, fun, math.nan)
        if not self.noise:  # noise that comes in whole counts can repeat a value once by chance
            self._measure(x, fun)
        if not self.noise:
            return Answer(x, fun, 0.0)
        faint = bool(self._bests) and self.noise < FAINT * (self._bests[0] - fun)
        go_on = go_on and self._checks_stops and (self._monitor.report.stopped or not faint)
        if field is not None:
            planned = objective.spent * max((self._monitor.budget or 0) / max(len(self._bests), 1), 1)
            objective.limit = min(objective.limit, OVERRUN * planned + LEAST_RACE + FINAL)
        objective.limit -= FINAL
        x, settled = self._choose(x, self.noise, field, go_on)
        objective.limit += FINAL
        # The draws that picked the winner flatter it, so its value comes from new ones.
        draws = repeats(objective, x, FINAL)
        if draws.size < 2:
            return Answer(x, math.nan, math.nan, False)
        spread = max(float(draws.std(ddof=1)), self.noise * (draws.size < FINAL))
        return Answer(x, float(draws.mean()), spread / math.sqrt(draws.size), settled)

    def _choose(
        self, x: Floats, noise: float, field: tuple[Floats, Floats] | None, go_on: bool
    ) -> tuple[Floats, bool | None]:
        objective = self._objective
        effort = max(RACE_SHARE * objective.spent, LEAST_RACE)
        entrants = [] if field is None else contenders(objective, *field)
        x = race(objective, [x, *entrants], effort, noise)
        if not go_on or (objective.left <= 0 and not self._monitor.report.stopped):
            return x, None
        path, settled = descend(objective, x, self._sizes(x))
        centres = objective.clip(np.mean(path, axis=0)), objective.clip((path[0] + path[-1]) / 2)
        finalists = [path[-1], x, path[0], *filter(objective.allows, centres)]
        if self._monitor.kind == "population" and not self._monitor.report.stopped:
            # A population that has not settled lies in several basins, each of which may be the deepest.
            for start in entrants[1:LEADERS]:
                if objective.left > effort:
                    finalists.append(descend(objective, start, self._sizes(start), effort)[0][-1])
        return race(objective, finalists, effort, noise), settled
