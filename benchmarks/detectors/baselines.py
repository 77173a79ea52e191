"""Moving-window tests from the literature, as baselines. Each returns where it claims steady state."""

import warnings

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view


def _padded(steady, y):
    return np.r_[np.zeros(len(y) - len(steady), bool), steady]


def slope(y, window=50, threshold=8e-5):
    """The least-squares slope is small. The defaults here and below are those of Wu 2016, Table 3."""
    t = np.arange(window) - (window - 1) / 2
    return _padded(np.abs(sliding_window_view(y, window) @ t / (t @ t)) < threshold, y)


def t_test(y, window=28, threshold=0.9):
    """Two adjacent windows have one mean: the two-sided p-value is above the threshold."""
    from scipy.stats import ttest_ind

    both = sliding_window_view(y, 2 * window)
    return _padded(ttest_ind(both[:, :window], both[:, window:], axis=1).pvalue > threshold, y)


def variance_ratio(y, window=98, threshold=0.6):
    """The window's variance is small beside the mean squared difference of its successive samples."""
    windows = sliding_window_view(y, window)
    return _padded(windows.var(axis=1, ddof=1) < threshold * np.mean(np.diff(windows) ** 2, axis=1), y)


def window_variance(y, window=50, limit=0.1):
    """The window's standard deviation is under a limit in the data's units."""
    return _padded(sliding_window_view(y, window).std(axis=1, ddof=1) < limit, y)


def kelly_hedengren(y, window=50, critical=2.0, share=0.9):
    """Kelly and Hedengren (2013): most samples lie near the window's drift-corrected intercept."""
    windows, t = sliding_window_view(y, window), np.arange(1, window + 1)
    detrended = windows - np.diff(windows).mean(axis=1, keepdims=True) * t
    intercept = detrended.mean(axis=1, keepdims=True)
    deviation = detrended.std(axis=1, ddof=2, keepdims=True)
    return _padded(np.mean(np.abs(windows - intercept) <= critical * deviation, axis=1) >= share, y)


def _indsl(name, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from indsl import detect

        series = pd.Series(y, pd.date_range("2020-01-01", periods=len(y), freq="min"))
        return getattr(detect, name)(series).reindex(series.index, method="ffill").to_numpy()


def indsl_ssid(y):
    """Its first 50 verdicts are left out, since its filters start at steady."""
    return _padded(_indsl("ssid", y)[50:] == 0, y)


def indsl_ssd_cpd(y):
    """It works offline, so it sees the future. It divides by the level, so that is moved to 10."""
    return _indsl("ssd_cpd", y + 10) == 1
