"""Sequential Bayesian partitioning of many variables into constant segments."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Self

import numpy as np

from .. import _checks
from .._rules.state import State
from ._base import one_row, rows
from ._compiled import call
from ._partition_recursion import COLUMNS, FLOOR, ORIGIN, PRIOR, SCALE, recursion
from ._segmenter import FILTERED, Segmenter, finite_rows

NOISE_SAMPLES = 20  # taken before the first segment, to learn each variable's noise
# nu 0 and gamma 0, for a rough prior and for one from history.
NU = 100.0
GAMMA = 0.01
HISTORY_NU = 1e6
HISTORY_GAMMA = 1e-4
CHANGE_RATE = 0.1  # the prior probability that a sample begins a segment, which matters little


class BayesianPartition(Segmenter):
    """STEADY when the latest segment of constant mean and covariance is long, with a probability above 0.9.

    A sample is one number a variable; `run` takes one row a sample. A row with a NaN is passed over.
    The statistic is the probability index. See also `from_history`.

    Parameters
    ----------
    min_duration : int
        How many samples a segment needs to count as steady (L0).
    noise : float, optional
        The rough standard deviation of every variable's noise. The prior has nu0 = 100 (2p + 2 from 50
        variables on) and Psi0 = nu0 * noise**2 * I. By default each variable's noise is learnt from
        the first 20 samples, and the prior is adaptive.
    adaptive : bool
        Whether a prior that starts from `noise` goes on to follow the data's covariance.
    support : int or None
        How many candidates for the segment's start to keep (m). None keeps all, which is exact, and
        makes each sample cost more than the last.

    References
    ----------
    Wu, Xu, Zhang and Yuan, IEEE Transactions on Automation Science and Engineering, 2019.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(300, 3)) * [1, 100, 0.01]
    >>> X[150:, 2] += 0.1
    >>> BayesianPartition().run(X).change_points
    [150]
    """

    _options = ("min_duration", "noise", "adaptive", "support")
    _fields: ClassVar = {
        **Segmenter._fields,
        "means": "_means",
        "roots": "_roots",
        "scatters": "_scatters",
        "history": "_history",
    }

    def __init__(
        self,
        *,
        min_duration: int = 50,
        noise: float | None = None,
        adaptive: bool = False,
        support: int | None = 50,
    ) -> None:
        self.min_duration = _checks.integer("min_duration", min_duration, minimum=2)
        self.noise = None if noise is None else _checks.real("noise", noise)
        self.adaptive = _checks.flag("adaptive", adaptive)
        self._history: _checks.Floats = np.empty(0)  # the memory to start from, for a prior from history
        super().__init__(support)

    @classmethod
    def from_history(cls, X: Any, *, min_duration: int = 60, support: int | None = 50) -> Self:
        """A detector whose prior is the mean and covariance of `X`, rows from steady operation.

        Rows with a NaN are left out. A column that is constant in `X` makes any move a change.
        """
        detector = cls(min_duration=min_duration, support=support)
        data = rows("X", X)
        data = data[np.isfinite(data).all(axis=1)]
        n, p = data.shape
        if n < p + 2:
            raise ValueError(f"X must have at least {p + 2} finite rows for its {p} columns, got {n}")
        width = np.ptp(data, axis=0)
        z = (data - data[0]) / np.where(width > 0, width, 1.0)
        mean = z.mean(axis=0)
        deviation = z.std(axis=0, ddof=1)
        z = (z - mean) / np.where(width > 0, deviation, 1.0)
        correlation = z.T @ z / (n - 1)
        np.fill_diagonal(correlation, 1.0)
        if np.linalg.eigvalsh(correlation)[0] < 1e-3 * FLOOR:  # collinear columns
            correlation += FLOOR * np.eye(p)
        detector._history = _memory(data[0] + mean * width, deviation * width, HISTORY_NU * correlation)
        return detector

    def reset(self) -> None:
        # The arrays take their shapes from the first sample.
        empty: _checks.Floats = np.empty(0)
        self._latest = self._memory = self._table = self._means = self._roots = self._scatters = empty

    @property
    def filtered(self) -> _checks.Floats:
        """Each variable's expected value at the last sample, free of noise."""
        return self._latest[FILTERED:].copy()

    def update(self, x: Any) -> State:
        """Take one sample and return the verdict."""
        self._advance(self._checked(one_row(x)))
        return self.state

    def _samples(self, values: Any) -> _checks.Floats:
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
        learnt = self.noise is None and not self._history.size
        if self._history.size:
            nu = HISTORY_NU
            gamma = HISTORY_GAMMA
        else:
            nu = max(NU, 2.0 * p + 2)
            gamma = GAMMA
        if learnt:  # with one or two variables the paper's value makes short segments too cheap
            gamma = min(gamma, 1e-3 ** (2 / p))
        if not self._memory.size:
            usable = finite_rows(samples)
            if not len(usable):
                return output
            self._start(samples[usable[0]], nu, gamma, self.adaptive or learnt)
        if self.support is None or not len(self._table):
            self._add_slots(self.support or n)
        learning = NOISE_SAMPLES if learnt else 0
        settings = nu, gamma, CHANGE_RATE, float(self.min_duration), float(learning)
        state = self._latest, self._memory, self._table, self._means, self._roots, self._scatters
        call(recursion, samples, output, *state, settings)
        return output

    def _start(self, first: _checks.Floats, nu: float, gamma: float, adaptive: bool) -> None:
        p = len(first)
        noise = self.noise or 0.0
        if self._history.size:
            self._memory = self._history.copy()
        else:
            # The paper's prior is centred on 0, which only suits data that start within its reach.
            origin = np.where(np.abs(first) <= 3 * noise / math.sqrt(gamma), 0.0, first)
            self._memory = _memory(origin, np.full(p, noise), nu * np.eye(p))
        self._latest = np.zeros(FILTERED + p)
        self._table = np.zeros((0, COLUMNS))
        self._means = np.zeros((p, 0))
        self._roots = np.zeros((p, p, 0))
        self._scatters = np.zeros((p if adaptive else 0, p, 0))

    def _add_slots(self, n: int) -> None:
        self._table = np.vstack([self._table, np.zeros((n, COLUMNS))])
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
        shapes = (FILTERED + p,), (PRIOR + 2 * p, p), (m, COLUMNS), (p, m), (p, p, m)
        fits = all(array.shape == (shape if p else (0,)) for array, shape in zip(arrays, shapes))
        if not fits or (self._scatters.size and self._scatters.shape != self._roots.shape):
            raise ValueError("the shapes of its arrays do not fit together")


def _memory(origin: _checks.Floats, scale: _checks.Floats, psi: _checks.Floats) -> _checks.Floats:
    memory = np.vstack([np.zeros((PRIOR, len(psi))), psi, np.linalg.cholesky(psi).T])
    memory[ORIGIN] = origin
    memory[SCALE] = scale
    return memory
