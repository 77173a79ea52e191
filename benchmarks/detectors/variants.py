"""Looks for the gap to Wu 2016's Table 3 with a direct implementation whose priors can be changed.

Run it with ``python -m benchmarks.detectors gap``. None of these variants closes the gap.
"""

import numpy as np
from scipy import special

from ..tables import table
from .papers import shown, slope_signals
from .signals import wsde


def first_steady(y, slope_variance=1e4, absolute_time=False, misprint=0, max_slope=0.002, confidence=0.9):
    """Equations 7 to 12 with full support. ``misprint`` takes the exponent of equation 14 as printed."""
    sums = np.cumsum(np.c_[np.r_[0, y], np.r_[0, y * np.arange(len(y))], np.r_[0, y * y]], axis=0)
    before = np.zeros(len(y) + 1)
    for end in range(1, len(y) + 1):
        start = np.arange(end)
        n, zero = end - start, -1 if absolute_time else start
        total, moment, squares = (sums[end] - sums[:end]).T
        moment, middle = moment - zero * total, (start + end - 1) / 2 - zero
        a, b, c = n * middle**2 + n * (n * n - 1.0) / 12 + 1 / slope_variance, n * middle, n + 1e-4
        determinant = a * c - b * b
        slope, intercept = (c * moment - b * total) / determinant, (a * total - b * moment) / determinant
        h, dof = squares + 0.2 - slope * moment - intercept * total, n + 20
        joint = before[:end] + np.log(0.25) - np.log(determinant * slope_variance * 1e4) / 2
        joint += special.gammaln(dof / 2) - special.gammaln(10) + 10 * np.log(0.2) - dof / 2 * np.log(h)
        joint += misprint * np.log(h / 0.2)
        weights = np.exp(joint - joint.max())
        before[end] = joint.max() + np.log(weights.sum())
        scale = np.sqrt(h * c / determinant / (dof - 2))
        flat = special.ndtr((max_slope - slope) / scale) - special.ndtr((-max_slope - slope) / scale)
        if weights @ flat > confidence * weights.sum():
            break
    return end


VARIANTS = {
    "as printed, with full support": {"absolute_time": True},
    "time counted from the segment's start": {},
    "with the misprinted exponent": {"absolute_time": True, "misprint": 1},
    "slope prior variance 1, not 10⁴": {"slope_variance": 1},
    "slope prior variance 10⁸": {"slope_variance": 1e8},
    "`max_slope` 0.0022": {"max_slope": 0.0022},
    "threshold 0.8, not 0.9": {"confidence": 0.8},
    "threshold 0.5, `max_slope` 0.001": {"confidence": 0.5, "max_slope": 0.001},
}


def gap(repeats):
    signals = list(slope_signals(repeats))
    ends = np.array([end for _, end, _ in signals])
    linear = np.array([shape == "linear" for shape, _, _ in signals])
    rows = [["the paper", "37.3 / 0.25", "44.5"]]
    for name, options in VARIANTS.items():
        found = np.array([first_steady(y, **options) for _, _, y in signals])
        rows.append([name, shown(wsde(found, ends)), f"{wsde(found[linear], ends[linear])[0]:.1f}"])
    return table(["Variant", "All signals", "Linear signals"], rows)
