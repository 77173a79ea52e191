"""Exact Bayesian inference on the slope of the latest straight segment."""

from __future__ import annotations

import bisect
from functools import cache
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from .. import _checks
from .._options import optional
from .._stopping.observation import Observation, read
from .._stopping.state import STATES, State
from ._compiled import call
from ._conditioning import HOLD_LENGTH, STREAM_SIZE
from ._segmenter import CONFIDENCE, FILTERED, STATE_CODE, Segmenter
from ._slope_recursion import (
    CALIBRATION_SAMPLES,
    MAX_SLOPE_PER_STD,
    MEMORY_SIZE,
    N_COLUMNS,
    PRIOR_DOF,
    prewhitened_recursion,
    recursion,
)

CHANGE_PROBABILITY = 0.2  # the prior probability that a sample begins a segment, which matters little


class BayesianSlope(Segmenter):
    """Bayesian online change-point detection with a piecewise linear model, by Wu, Chen and Zhou.

    The signal is modelled as straight segments in white noise. The statistic is the probability index: the
    posterior probability that the latest segment is flat. The verdict is STEADY when that is above 0.9.
    Given neither `max_slope` nor `noise`, it also corrects for autocorrelation, quantisation and held
    samples.

    Parameters
    ----------
    max_slope : float, optional
        The steepest slope that counts as flat, in the data's units a sample (s0). By default 0.02 of
        the noise's standard deviation.
    noise : float, optional
        The noise's rough standard deviation. The prior has nu = 20 and gamma = nu * noise**2. By default
        it is estimated from the stream, and each segment's prior is centred on the sample before it.
    support : int or None
        How many candidates for the segment's start to keep (m). None keeps all, which is exact, and
        makes each sample cost more than the last.

    References
    ----------
    Wu, Chen and Zhou (2016). Online detection of steady-state operation using a multiple-change-point
    model and exact Bayesian inference. IIE Transactions 48(7). doi:10.1080/0740817X.2015.1110268

    Examples
    --------
    >>> ramp_then_flat = np.minimum(np.arange(300), 100) + np.random.default_rng(0).normal(size=300)
    >>> trace = BayesianSlope().run(ramp_then_flat)
    >>> 100 < trace.first_steady < 200, 95 < trace.change_points[-1] < 105
    (True, True)
    """

    _fields: ClassVar = Segmenter._fields | {"stream": "_stream"}
    _validators: ClassVar = {
        **Segmenter._validators,
        "max_slope": optional(_checks.real),
        "noise": optional(_checks.real),
    }

    def __init__(
        self,
        *,
        max_slope: float | None = None,
        noise: float | None = None,
        support: int | None = 50,
    ) -> None:
        self.max_slope = max_slope
        self.noise = noise
        super().__init__(support)

    def reset(self) -> None:
        self._latest = np.zeros(FILTERED + 1)
        self._memory = np.zeros(MEMORY_SIZE)
        self._table = np.zeros((self.support or 0, N_COLUMNS))
        self._stream = np.zeros(0 if self.max_slope or self.noise else STREAM_SIZE)
        ratio = self.max_slope / self.noise if self.max_slope and self.noise else MAX_SLOPE_PER_STD
        # Until steady data could have passed the test, failing it is no evidence of a transient.
        warm_up = (12 / ratio / ratio * 1.645**2) ** (1 / 3) + (0 if self.noise else CALIBRATION_SAMPLES)
        self._settings = np.array(
            [self.max_slope or 0.0, self.noise or 0.0, CHANGE_PROBABILITY, 1.1 * warm_up]
        )

    @property
    def filtered(self) -> float:
        """The signal's expected value at the last sample, free of noise."""
        return float(self._latest[FILTERED])

    def update(self, x: float | Observation) -> State:
        """Take one sample and return the verdict."""
        sample = np.empty(1)
        sample[0] = x if isinstance(x, float) else float(read(x))
        return STATES[int(self._advance(sample).item(STATE_CODE))]

    def _advance(self, samples: _checks.Floats) -> _checks.Floats:
        if self.support is None:
            self._table = np.vstack([self._table, np.zeros((len(samples), N_COLUMNS))])
        output = np.empty((len(samples), FILTERED + 1))
        arrays = samples, output, self._latest, self._memory, self._table, self._settings
        if self._stream.size:
            call(prewhitened_recursion, *arrays, self._stream)
        else:
            call(recursion, *arrays)
        return output

    def _posterior(self) -> _checks.Floats:
        return super()._posterior() * [1.0, self._stream[HOLD_LENGTH] if self._stream.size else 1.0]

    def _after_load(self) -> None:
        if self._table.shape[1:] != (N_COLUMNS,):
            raise ValueError(f"its table has the shape {self._table.shape}")

    def run_length(self, noise: float | None = None) -> int:
        """About how many samples of steady white noise it takes to say STEADY (equation 17).

        Parameters
        ----------
        noise : float, optional
            The noise's true standard deviation, if it is not the detector's own `noise`.
        """
        true_noise = self.noise if noise is None else _checks.real("noise", noise)
        if true_noise is None and self.max_slope is not None:
            raise ValueError("noise must be given, since max_slope is in the data's units")
        true_noise = true_noise or 1.0
        prior_noise = self.noise or true_noise
        length = _run_length(
            (self.max_slope or MAX_SLOPE_PER_STD * prior_noise) / true_noise, prior_noise / true_noise
        )
        return length + (0 if self.noise else CALIBRATION_SAMPLES)


@cache
def _run_length(max_slope: float, prior_noise: float) -> int:
    """Equation 17, in units of the true noise."""
    from scipy.stats import chi2

    z = NormalDist().inv_cdf((1 + CONFIDENCE) / 2)

    def is_enough(t: int) -> bool:
        h = max_slope**2 * t * (t - 2 + PRIOR_DOF) * (t * t - 1) / (12 * z * z) - PRIOR_DOF * prior_noise**2
        return bool(chi2.ppf(0.99, t - 2) <= h)

    lengths = range(10**15)  # a range costs no memory, and bisection looks at only 50 of them
    return bisect.bisect_left(lengths, True, lo=3, key=is_enough)
