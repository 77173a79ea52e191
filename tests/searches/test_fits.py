"""A fit stops when its residuals show that the data are used up."""

import numpy as np
import pytest
from scipy import optimize

import ssconverge as ssc
import ssconverge.integrations.scipy as steady
from ssconverge._noisy import relative_offset

from ..helpers import Counted

T = np.linspace(0, 5, 200)
NOISE = np.random.default_rng(0).normal(0, 10, T.size)
TIGHT = {"x0": [200, 2, 40], "method": "Nelder-Mead", "tol": 1e-10}


def decay(b, noise=NOISE):
    return b[0] * np.exp(-b[1] * T) + b[2] - (300 * np.exp(-T) + 50 + noise)


def squares(residuals):
    return lambda b: np.sum(residuals(b) ** 2)


def watching(residuals):
    return steady.SteadyStateCallback(signal=ssc.RandomSubsetSSD(residuals))


@pytest.mark.parametrize("n_rows", [50, 2 * relative_offset.MAX_JACOBIAN_ROWS])
def test_the_gain_of_a_linear_fit_is_what_lstsq_finds(n_rows):
    rng = np.random.default_rng(0)
    design, y, x = rng.normal(size=(n_rows, 3)), rng.normal(size=n_rows), np.array([0.1, -0.2, 0.05])
    least = np.linalg.lstsq(design, y, rcond=None)[1][0]
    offset = relative_offset.measure(lambda b: design @ b - y, x, x, np.inf)
    assert offset.gain == pytest.approx(np.sum((design @ x - y) ** 2) - least, rel=0.02)
    assert offset.variance == pytest.approx(least / (n_rows - 3), rel=1e-3)


@pytest.mark.parametrize("is_bare", [False, True])
def test_a_fit_stops_within_a_tenth_of_the_variance(is_bare):
    residuals = Counted(decay)
    stop, full = watching(residuals), optimize.minimize(squares(decay), **TIGHT)
    if is_bare:
        result = optimize.minimize(squares(residuals), callback=stop, **TIGHT)
    else:
        result = steady.minimize(squares(residuals), stop=stop, **TIGHT)
    assert result.fun - full.fun < 0.11 * full.fun / (T.size - 3)
    assert residuals.calls == result.nfev + stop.report.extra_evals < full.nfev / 2
    assert stop.report.stopped and "residuals show" in stop.report.evidence


@pytest.mark.filterwarnings("error")
def test_zero_residuals_err_late():
    def exact(b):
        return decay(b, 0)

    assert steady.minimize(squares(exact), stop=watching(exact), **TIGHT).fun < 1e-12


def test_an_active_bound_errs_late_and_is_no_cause_for_a_warning(recwarn):
    call = {"fun": squares(decay), "bounds": [(0, 250), (0, 5), (0, 100)], **TIGHT}
    assert steady.minimize(stop=watching(decay), **call).fun == pytest.approx(optimize.minimize(**call).fun)
    assert not recwarn.list


def test_a_tolerance_that_leaves_most_of_the_way_is_not_taken_for_a_choice():
    call = TIGHT | {"tol": None, "options": {"xatol": 100, "fatol": 1e5}}
    result = steady.minimize(squares(decay), stop=watching(decay), **call)
    lowest = optimize.minimize(squares(decay), **TIGHT).fun
    assert optimize.minimize(squares(decay), **call).fun > 2 * lowest
    assert result.success and result.fun < 1.01 * lowest


def test_a_penalty_is_no_cause_for_a_warning(recwarn):
    call = {"fun": lambda b: squares(decay)(b) + b @ b, **TIGHT}
    result = steady.minimize(stop=watching(decay), **call)
    assert result.fun == pytest.approx(optimize.minimize(**call).fun, rel=0.01) and not recwarn.list
