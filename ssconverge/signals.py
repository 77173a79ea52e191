"""Signals turn an optimizer's current point into an `Observation`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from . import _checks
from ._options import Configurable, Validator, integer_from, positive_below
from ._stopping.observation import Observation, from_replicates

__all__ = ["RandomSubsetLoss", "RandomSubsetSSD", "WorstOfN"]


def _count_params(point: object) -> int:
    """The size of a parameter vector or dict. A model counts as unknown: its size says nothing of stalls."""
    if isinstance(point, np.ndarray):
        return point.size
    return len(point) if isinstance(point, Mapping | list | tuple) else 0


class _RandomSubset(Configurable):
    _fields: ClassVar = {"rng": "_rng"}
    _validators: ClassVar[Mapping[str, Validator]] = {"fraction": positive_below(1)}

    def __init__(self, fraction: float, rng: int | np.random.Generator | None) -> None:
        self.n_terms = 0  # in the last draw
        self.fraction = fraction
        if isinstance(rng, np.random.Generator):
            rng = int(rng.integers(2**63))
        elif rng is not None:
            rng = _checks.integer("rng", rng, minimum=0)
        self._rng = np.random.default_rng(rng)
        self._is_built = True

    def _draw(self, name: str, terms: _checks.Floats, weight: float, point: object) -> Observation:
        """Observe ``weight * mean(terms)`` through a random subset of the terms."""
        size = terms.size
        self.n_terms = size
        if size < 2:
            raise ValueError(f"{name} must return one value a sample, at least 2 of them, got {size}")
        n_drawn = min(max(round(self.fraction * size), 1), size - 1)
        subset = terms[self._rng.choice(size, n_drawn, replace=False, shuffle=False)]
        with np.errstate(all="ignore"):
            scale = float(np.abs(terms).max()) or 1.0  # keeps the squares in range
            std = scale * float((terms / scale).std(ddof=1))
            return Observation(
                weight * subset.mean(),
                level=weight * terms.mean(),
                # The standard error of a mean drawn without replacement.
                noise=weight * std * math.sqrt((1 - n_drawn / size) / n_drawn),
                n_params=_count_params(point),
                n_evals=1,
            )


class RandomSubsetSSD(_RandomSubset):
    """Rhinehart's random-subset criterion: the sum of squared deviations (SSD) of a fresh subset of data.

    The draw is scaled up to estimate the SSD of all the data, which is the observation's level.
    The optimizer itself still sees all the data. Each call costs one evaluation of `residuals`.

    Parameters
    ----------
    residuals : callable
        ``residuals(point)`` returns one residual a sample.
    fraction : float
        The share of the samples in each subset, between 0 and 1.
    rng : int, numpy.random.Generator or None
        Seeds the signal's own generator.

    References
    ----------
    Iyer and Rhinehart (2000). A novel method to stop neural network training. American Control Conference.

    Padmanabhan and Rhinehart (2005). A novel termination criterion for optimization. American Control
    Conference.

    Rhinehart (2013). Automated steady and transient state identification in noisy processes. American
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section XII of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.

    Examples
    --------
    >>> data = np.array([1.0, 2.0, 3.0, 6.0])
    >>> RandomSubsetSSD(lambda mean: data - mean)(3.0).level
    14.0
    """

    _validators: ClassVar = {**_RandomSubset._validators, "residuals": _checks.function}

    def __init__(
        self,
        residuals: Callable[[Any], ArrayLike],
        *,
        fraction: float = 0.5,
        rng: int | np.random.Generator | None = 0,
    ) -> None:
        self.residuals = residuals
        super().__init__(fraction, rng)

    def __call__(self, point: object) -> Observation:
        residuals = _checks.array("the result of residuals(point)", self.residuals(point)).ravel()
        with np.errstate(over="ignore", under="ignore"):
            squares = residuals * residuals
        return self._draw("residuals(point)", squares, squares.size, point)


class RandomSubsetLoss(_RandomSubset):
    """The mean loss of a fresh random subset of the data, for training without a validation set.

    It is `RandomSubsetSSD`, which has the references, for any loss. The observation's level is the mean
    loss of all the data. Each call costs one evaluation of `losses`.

    Parameters
    ----------
    losses : callable
        ``losses(point)`` returns one loss a sample, not their mean.
    fraction : float
        The share of the samples in each subset, between 0 and 1.
    rng : int, numpy.random.Generator or None
        Seeds the signal's own generator.
    """

    _validators: ClassVar = {**_RandomSubset._validators, "losses": _checks.function}

    def __init__(
        self,
        losses: Callable[[Any], ArrayLike],
        *,
        fraction: float = 0.5,
        rng: int | np.random.Generator | None = 0,
    ) -> None:
        self.losses = losses
        super().__init__(fraction, rng)

    def __call__(self, point: object) -> Observation:
        losses = _checks.array("the result of losses(point)", self.losses(point)).ravel()
        return self._draw("losses(point)", losses, 1.0, point)


class WorstOfN(Configurable):
    """Rhinehart's criterion for a stochastic objective: the worst of `n` fresh evaluations.

    An optimizer's own best value is biased by selection; fresh ones are not. "Worst" follows the
    monitor's direction. Each call costs `n` evaluations of `fun`.

    Parameters
    ----------
    fun : callable
        ``fun(point)`` returns one noisy value of the objective.
    n : int
        How many evaluations to make each step.

    References
    ----------
    Rhinehart (2014). Convergence criterion in optimization of stochastic processes. Computers & Chemical
    Engineering 68.

    Rhinehart (2013). Automated steady and transient state identification in noisy processes. American
    Control Conference. doi:10.1109/ACC.2013.6580530. We follow section XIII of its extended 2019 edition,
    a tutorial at r3eda.com that has no DOI of its own.
    """

    _validators: ClassVar = {"fun": _checks.function, "n": integer_from(1)}

    def __init__(self, fun: Callable[[Any], float], *, n: int = 3) -> None:
        self.fun = fun
        self.n = n
        self._is_built = True

    def __call__(self, point: object) -> Observation:
        draws = tuple(_checks.scalar("the result of fun(point)", self.fun(point)) for _ in range(self.n))
        return from_replicates(draws, n_params=_count_params(point), n_evals=self.n)
