"""Sequential Bayesian partitioning of many variables into constant segments."""

from __future__ import annotations

import math
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._options import integer_from, optional
from .._stopping.observation import Observation
from .._stopping.state import State
from ._base import one_row, rows
from ._compiled import call
from ._partition_recursion import MIN_RELATIVE_VARIANCE, N_COLUMNS, ORIGIN, PSI_START, SCALE, recursion
from ._segmenter import FILTERED, Segmenter, finite_rows
from ._types import Samples

CALIBRATION_SAMPLES = 20  # taken before the first segment, to estimate each variable's noise
# The normal-inverse-Wishart prior's degrees of freedom (nu 0) and the relative precision of its mean
# (gamma 0), for a rough prior and for one from history.
PRIOR_DOF = 100.0
PRIOR_MEAN_PRECISION = 0.01
HISTORY_DOF = 1e6
HISTORY_MEAN_PRECISION = 1e-4
CHANGE_PROBABILITY = 0.1  # the prior probability that a sample begins a segment, which matters little


class BayesianPartition(Segmenter):
    """Sequential Bayesian partitioning of many variables, by Wu, Xu, Zhang and Yuan.

    The signal is modelled as segments of constant mean and covariance. The statistic is the probability
    index: the posterior probability that the latest segment has `min_duration` samples or more. The verdict
    is STEADY when that is above 0.9.

    A sample is one number a variable; `run` takes one row a sample. A row with a NaN is passed over.
    See also `from_history`.

    Parameters
    ----------
    min_duration : int
        How many samples a segment needs to count as steady (L0).
    noise : float, optional
        The rough standard deviation of every variable's noise. The prior has nu0 = 100 (2p + 2 from 50
        variables on) and Psi0 = nu0 * noise**2 * I. By default each variable's noise is estimated from
        the first 20 samples, and the prior is adaptive.
    adaptive : bool
        Whether a prior that starts from `noise` goes on to follow the data's covariance.
    support : int or None
        How many candidates for the segment's start to keep (m). None keeps all, which is exact, and
        makes each sample cost more than the last.

    References
    ----------
    Wu, Xu, Zhang and Yuan (2019). A sequential Bayesian partitioning approach for online steady-state
    detection of multivariate systems. IEEE Transactions on Automation Science and Engineering.
    doi:10.1109/TASE.2019.2900482

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(300, 3)) * [1, 100, 0.01]
    >>> X[150:, 2] += 0.1
    >>> BayesianPartition().run(X).change_points
    [150]
    """

    _fields: ClassVar = {
        **Segmenter._fields,
        "means": "_means",
        "roots": "_roots",
        "scatters": "_scatters",
        "history": "_history",
    }
    _validators: ClassVar = {
        **Segmenter._validators,
        "min_duration": integer_from(2),
        "noise": optional(_checks.real),
        "adaptive": _checks.flag,
    }

    def __init__(
        self,
        *,
        min_duration: int = 50,
        noise: float | None = None,
        adaptive: bool = False,
        support: int | None = 50,
    ) -> None:
        self.min_duration = min_duration
        self.noise = noise
        self.adaptive = adaptive
        self._history: _checks.Floats = np.empty(0)  # the memory to start from, for a prior from history
        super().__init__(support)

    @classmethod
    def from_history(cls, X: Samples, *, min_duration: int = 60, support: int | None = 50) -> Self:
        """A detector whose prior is the mean and covariance of `X`, rows from steady operation.

        Rows with a NaN are left out. A column that is constant in `X` makes any move a change point.
        """
        detector = cls(min_duration=min_duration, support=support)
        data = rows("X", X)
        data = data[np.isfinite(data).all(axis=1)]
        n, p = data.shape
        if n < p + 2:
            raise ValueError(f"X must have at least {p + 2} finite rows for its {p} columns, got {n}")
        data_range = np.ptp(data, axis=0)
        z = (data - data[0]) / np.where(data_range > 0, data_range, 1.0)
        mean = z.mean(axis=0)
        std = z.std(axis=0, ddof=1)
        z = (z - mean) / np.where(data_range > 0, std, 1.0)
        correlation = z.T @ z / (n - 1)
        np.fill_diagonal(correlation, 1.0)
        if np.linalg.eigvalsh(correlation)[0] < 1e-3 * MIN_RELATIVE_VARIANCE:  # collinear columns
            correlation += MIN_RELATIVE_VARIANCE * np.eye(p)
        detector._history = _initial_memory(
            data[0] + mean * data_range, std * data_range, HISTORY_DOF * correlation
        )
        return detector

    def reset(self) -> None:
        # The arrays take their shapes from the first sample.
        self._latest = np.empty(0)
        self._memory: _checks.Floats = np.empty(0)
        self._table = np.empty(0)
        self._means: _checks.Floats = np.empty(0)
        self._roots: _checks.Floats = np.empty(0)  # Cholesky factors
        self._scatters: _checks.Floats = np.empty(0)

    @property
    def filtered(self) -> _checks.Floats:
        """Each variable's expected value at the last sample, free of noise."""
        return self._latest[FILTERED:].copy()

    def update(self, x: ArrayLike | Observation) -> State:
        """Take one sample and return the verdict."""
        self._advance(self._checked(one_row(x)))
        return self.state

    def _samples(self, values: Samples) -> _checks.Floats:
        return self._checked(rows("values", values))

    def _checked(self, samples: _checks.Floats) -> _checks.Floats:
        known = self._memory if self._memory.size else self._history
        if known.size and len(samples) and samples.shape[1] != known.shape[1]:
            raise ValueError(
                f"each sample must have {known.shape[1]} variables, as before, got {samples.shape[1]}"
            )
        return samples

    def _advance(self, samples: _checks.Floats) -> _checks.Floats:
        n, p = samples.shape
        output = np.zeros((n, FILTERED + p))
        estimates_noise = self.noise is None and not self._history.size
        if self._history.size:
            nu = HISTORY_DOF
            gamma = HISTORY_MEAN_PRECISION
        else:
            nu = max(PRIOR_DOF, 2.0 * p + 2)
            gamma = PRIOR_MEAN_PRECISION
        if estimates_noise:  # with one or two variables the paper's value makes short segments too cheap
            gamma = min(gamma, 1e-3 ** (2 / p))
        if not self._memory.size:
            usable = finite_rows(samples)
            if not len(usable):
                return output
            self._start(samples[usable[0]], nu, gamma, self.adaptive or estimates_noise)
        if self.support is None or not len(self._table):
            self._add_slots(self.support or n)
        n_calibration = CALIBRATION_SAMPLES if estimates_noise else 0
        settings = nu, gamma, CHANGE_PROBABILITY, float(self.min_duration), float(n_calibration)
        state = self._latest, self._memory, self._table, self._means, self._roots, self._scatters
        call(recursion, samples, output, *state, settings)
        return output

    def _start(self, first: _checks.Floats, nu: float, gamma: float, adaptive: bool) -> None:
        p = len(first)
        noise = self.noise or 0.0
        if self._history.size:
            self._memory = self._history.copy()
        else:
            # The paper's prior is centred on 0, which only suits data that start within three prior
            # standard deviations of it.
            origin = np.where(np.abs(first) <= 3 * noise / math.sqrt(gamma), 0.0, first)
            self._memory = _initial_memory(origin, np.full(p, noise), nu * np.eye(p))
        self._latest = np.zeros(FILTERED + p)
        self._table = np.zeros((0, N_COLUMNS))
        self._means = np.zeros((p, 0))
        self._roots = np.zeros((p, p, 0))
        self._scatters = np.zeros((p if adaptive else 0, p, 0))

    def _add_slots(self, n: int) -> None:
        self._table = np.vstack([self._table, np.zeros((n, N_COLUMNS))])
        self._means, self._roots, self._scatters = (
            np.concatenate([array, np.ones((*array.shape[:-1], n))], axis=-1)
            for array in (self._means, self._roots, self._scatters)
        )

    def _after_load(self) -> None:
        p = len(self._means)
        m = len(self._table)
        if not self._scatters.size and p:
            self._scatters = np.zeros((0, p, m))
        arrays = self._latest, self._memory, self._table, self._means, self._roots
        shapes = (FILTERED + p,), (PSI_START + 2 * p, p), (m, N_COLUMNS), (p, m), (p, p, m)
        fits = all(array.shape == (shape if p else (0,)) for array, shape in zip(arrays, shapes))
        if not fits or (self._scatters.size and self._scatters.shape != self._roots.shape):
            raise ValueError("the shapes of its arrays do not fit together")


def _initial_memory(origin: _checks.Floats, scale: _checks.Floats, psi: _checks.Floats) -> _checks.Floats:
    memory = np.vstack([np.zeros((PSI_START, len(psi))), psi, np.linalg.cholesky(psi).T])
    memory[ORIGIN] = origin
    memory[SCALE] = scale
    return memory
