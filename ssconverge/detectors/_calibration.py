"""Fits Rhinehart's detectors to a false-alarm rate."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from .. import _checks
from ._base import Detector
from ._thresholded import Thresholded

SMALLEST_RATE = 1e-6


def thresholds(detector: Detector, *, false_alarm: float = 0.001) -> dict[str, float]:
    """Simulate white noise to find `lower` and `upper` for a detector's settings.

    Parameters
    ----------
    detector : RFilter, RArray, XBarR, MACD or FourPoint
        Only its settings are read.
    false_alarm : float
        The share of steady samples whose statistic exceeds `upper`, from 1e-6 to under 0.5. A quarter
        of them come to `lower` or less. The verdict holds between the two, so each false alarm lasts
        for some samples.

    Examples
    --------
    >>> found = thresholds(ssc.RArray(window=100), false_alarm=0.01)
    >>> round(found["upper"], 1)
    1.3
    >>> detector = ssc.RArray(window=100, **found)
    """
    if not isinstance(detector, Thresholded):
        raise TypeError(
            f"detector must be an RFilter, RArray, XBarR, MACD or FourPoint, got {_checks.shown(detector)}"
        )
    if _checks.real("false_alarm", false_alarm, below=0.5) < SMALLEST_RATE:
        raise ValueError(
            f"false_alarm must be at least {SMALLEST_RATE:g} to be simulated, got {false_alarm:g}"
        )
    own = [name for name in detector._options if name not in Thresholded._options]
    settings = tuple((name, getattr(detector, name)) for name in own)
    return dict(zip(("lower", "upper"), _simulate(type(detector), settings, float(false_alarm))))  # type: ignore[arg-type]


@lru_cache(maxsize=64)
def _simulate(kind: Any, settings: tuple[tuple[str, Any], ...], false_alarm: float) -> tuple[float, float]:
    detector = kind(**dict(settings), upper=1e6)  # which lifts the cap
    rng = np.random.default_rng(0)
    detector.run(rng.standard_normal(10 * math.ceil(detector._layout()[2])))
    chunk = 500_000
    n_chunks = min(math.ceil(0.002 / false_alarm), 100)
    kept = math.ceil(false_alarm * chunk * n_chunks)
    largest = np.empty(0)
    lowers = []
    for _ in range(n_chunks):
        statistics = detector.run(rng.standard_normal(chunk)).statistics
        lowers.append(np.quantile(statistics, 0.25))
        largest = np.partition(np.append(largest, statistics), -kept)[-kept:]
    return float(np.mean(lowers)), float(largest.min())
