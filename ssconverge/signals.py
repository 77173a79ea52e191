"""Signals turn an optimizer's current point into an `Observation`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from . import _checks
from ._observation import Observation, from_replicates
from ._state import Stateful

__all__ = ["RandomSubsetLoss", "RandomSubsetSSD", "WorstOfN"]


def _count_params(point: Any) -> int:
    """The size of a parameter vector or dict. A model counts as unknown: its size says nothing of stalls."""
    if isinstance(point, np.ndarray):
        return point.size
    return len(point) if isinstance(point, Mapping | list | tuple) else 0


class _RandomSubset(Stateful):
    _fields: ClassVar = {"rng": "_rng"}

    def __init__(self, fraction: float, rng: int | np.random.Generator | None) -> None:
        self.n_terms = 0  # in the last draw
        self.fraction = _checks.real("fraction", fraction, below=1)
        if isinstance(rng, np.random.Generator):
            rng = int(rng.integers(2**63))
        elif rng is not None:
            rng = _checks.integer("rng", rng, minimum=0)
        self._rng = np.random.default_rng(rng)

    def _draw(self, name: str, terms: _checks.Floats, weight: float, point: Any) -> Observation:
        """Observe ``weight * mean(terms)`` through a random subset of the terms."""
        self.n_terms = size = terms.size
        if size < 2:
            raise ValueError(f"{name} must return one value a sample, at least 2 of them, got {size}")
        drawn = min(max(round(self.fraction * size), 1), size - 1)
        subset = terms[self._rng.choice(size, drawn, replace=False, shuffle=False)]
        with np.errstate(all="ignore"):
            unit = float(np.abs(terms).max()) or 1.0  # keeps the squares in range
            deviation = unit * float((terms / unit).std(ddof=1))
            return Observation(
                weight * subset.mean(),
                level=weight * terms.mean(),
                # The standard error of a mean drawn without replacement.
                noise=weight * deviation * math.sqrt((1 - drawn / size) / drawn),
                n_params=_count_params(point),
                n_evals=1,
            )


class RandomSubsetSSD(_RandomSubset):
    """The sum of squared deviations (SSD) of a fresh random subset of the data (Rhinehart, section XII).

    The draw is scaled up to estimate the SSD of all the data, which is the observation's level.
    The optimizer itself still sees all the data. Each call costs one evaluation of `residuals`.

    Parameters
    ----------
    residuals : callable
        ``residuals(point)`` returns one deviation a sample.
    fraction : float
        The share of the samples in each subset, between 0 and 1.
    rng : int, numpy.random.Generator or None
        Seeds the signal's own generator.

    Examples
    --------
    >>> data = np.array([1.0, 2.0, 3.0, 6.0])
    >>> RandomSubsetSSD(lambda mean: data - mean)(3.0).level
    14.0
    """

    _options = ("fraction",)
    _kept = ("residuals",)

    def __init__(
        self,
        residuals: Callable[[Any], Any],
        *,
        fraction: float = 0.5,
        rng: int | np.random.Generator | None = 0,
    ) -> None:
        self.residuals = _checks.function("residuals", residuals)
        super().__init__(fraction, rng)

    def __call__(self, point: Any) -> Observation:
        residuals = _checks.array("the result of residuals(point)", self.residuals(point)).ravel()
        with np.errstate(over="ignore", under="ignore"):
            squares = residuals * residuals
        return self._draw("residuals(point)", squares, squares.size, point)


class RandomSubsetLoss(_RandomSubset):
    """The mean loss of a fresh random subset of the data, for training without a validation set.

    The observation's level is the mean loss of all the data. Each call costs one evaluation of `losses`.

    Parameters
    ----------
    losses : callable
        ``losses(point)`` returns one loss a sample, not their mean.
    fraction : float
        The share of the samples in each subset, between 0 and 1.
    rng : int, numpy.random.Generator or None
        Seeds the signal's own generator.
    """

    _options = ("fraction",)
    _kept = ("losses",)

    def __init__(
        self,
        losses: Callable[[Any], Any],
        *,
        fraction: float = 0.5,
        rng: int | np.random.Generator | None = 0,
    ) -> None:
        self.losses = _checks.function("losses", losses)
        super().__init__(fraction, rng)

    def __call__(self, point: Any) -> Observation:
        losses = _checks.array("the result of losses(point)", self.losses(point)).ravel()
        return self._draw("losses(point)", losses, 1.0, point)


class WorstOfN(Stateful):
    """The worst of `n` fresh evaluations of a noisy objective (Rhinehart, section XIII).

    An optimizer's own best value is a lucky draw; fresh ones are not. "Worst" follows the monitor's
    direction. Each call costs `n` evaluations of `fun`.

    Parameters
    ----------
    fun : callable
        ``fun(point)`` returns one noisy value of the objective.
    n : int
        How many evaluations to make each step.
    """

    _options = ("n",)
    _kept = ("fun",)

    def __init__(self, fun: Callable[[Any], Any], *, n: int = 3) -> None:
        self.fun = _checks.function("fun", fun)
        self.n = _checks.integer("n", n, minimum=1)

    def __call__(self, point: Any) -> Observation:
        draws = tuple(_checks.scalar("the result of fun(point)", self.fun(point)) for _ in range(self.n))
        return from_replicates(draws, n_params=_count_params(point), n_evals=self.n)
