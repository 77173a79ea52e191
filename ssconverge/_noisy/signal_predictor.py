"""Spares a subset signal's evaluations when the solver's own value says the same."""

from __future__ import annotations

import math
from typing import ClassVar

from .._saving.codec import Part
from .._stopping.observation import Observation

MAX_GROWTH = 8  # of the run, before the noise of an exact multiple of the objective is measured anew


class SignalPredictor(Part):
    """Predicts a subset signal's level and noise from the solver's objective.

    The objective is usually the signal's level in other units. Once three measurements lie on one
    line, the signal is needed again only when its level falls tenfold or the run doubles, and
    an exact multiple still less often. A signal on other data than the solver's fails that check, and
    is measured whenever the objective changes.
    """

    _fields: ClassVar = {
        "fun": "_fun",
        "level": "_level",
        "noise": "_noise",
        "slope": "_slope",
        "trusted": "_trusted",
        "step": "_step",
    }

    def __init__(self) -> None:
        self._fun = self._level = self._noise = self._slope = math.nan
        self._trusted = False
        self._step = 0

    @property
    def is_the_objective(self) -> bool:
        """Whether the solver minimizes the signal's level, as far as the measurements show."""
        return self._is_multiple or (self._trusted and self._slope > 0)

    @property
    def _is_multiple(self) -> bool:
        return math.isclose(self._slope * self._fun, self._level, rel_tol=1e-9)

    def _level_at(self, fun: float) -> float:
        return self._level if fun == self._fun else self._level + self._slope * (fun - self._fun)

    def predict(self, fun: float, step: int, n_params: int) -> Observation | None:
        """The observation at an objective of `fun`, or None if it must be measured."""
        if self._is_multiple and step < MAX_GROWTH * self._step and 0 < fun <= self._fun:
            share = fun / self._fun
            level = share * self._level
            return Observation(level, level=level, noise=share * self._noise, n_params=n_params)
        level = self._level_at(fun)
        if level == self._level:
            return Observation(level, level=level, noise=self._noise, n_params=n_params)
        if self._trusted and step < 2 * self._step and self._level / 10 < level < self._level:
            return Observation(level, level=level, noise=self._noise * level / self._level, n_params=n_params)
        return None

    def learn(self, fun: float, step: int, seen: Observation) -> None:
        if seen.level is None or seen.noise is None or fun == self._fun:
            return
        self._trusted = abs(self._level_at(fun) - seen.level) <= 1e-3 * abs(self._level - seen.level)
        self._slope = (seen.level - self._level) / (fun - self._fun)
        self._fun = fun
        self._level = seen.level
        self._noise = seen.noise
        self._step = step
