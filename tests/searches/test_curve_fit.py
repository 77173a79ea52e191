"""Our curve_fit beside scipy's."""

import inspect

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import odeint

from ssconverge.integrations.scipy import SteadyStateCallback, curve_fit

TIMES = np.linspace(0.1, 6, 60)
ERRORS = 0.03 + 0.01 * TIMES
CORRELATED = np.outer(ERRORS, ERRORS) * 0.5 ** np.abs(np.subtract.outer(range(60), range(60)))


def decay(t, size, rate, level):
    return size * np.exp(-rate * t) + level


def decay_jacobian(t, size, rate, level):
    return np.c_[np.exp(-rate * t), -size * t * np.exp(-rate * t), np.ones(len(t))]


DATA = decay(TIMES, 3, 0.8, 0.4) + np.random.default_rng(0).normal(0, ERRORS)


def test_it_takes_scipys_arguments_in_their_order():
    theirs, ours = (inspect.signature(f).parameters for f in (optimize.curve_fit, curve_fit))
    shared = [item.replace(annotation=item.empty) for name, item in ours.items() if name in theirs]
    assert shared == list(theirs.values()) and "stop" in ours


@pytest.mark.parametrize("method", ["lm", "trf", "dogbox"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2, 2, 0]},
        {"sigma": ERRORS},
        {"sigma": ERRORS, "absolute_sigma": True},
        {"sigma": CORRELATED},
        {"jac": decay_jacobian, "sigma": CORRELATED},
        {"maxfev": 500},
    ],
)
def test_a_smooth_model_gets_scipys_answer_and_covariance(method, options):
    theirs = optimize.curve_fit(decay, TIMES, DATA, method=method, **options)
    ours = curve_fit(decay, TIMES, DATA, method=method, **options)
    assert ours[0] == pytest.approx(theirs[0], rel=1e-4)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"bounds": (0, [2.5, 5, 5])}, {"bounds": (0, np.inf), "loss": "soft_l1", "f_scale": 0.05}]
)
def test_bounds_and_losses_are_scipys(options):
    theirs, ours = (f(decay, TIMES, DATA, **options) for f in (optimize.curve_fit, curve_fit))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-4)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-2)


def test_gaps_are_left_out_on_request_and_the_full_output_has_scipys_keys():
    call = decay, TIMES, np.where(np.arange(60) % 7, DATA, np.nan)
    with pytest.raises(ValueError, match="infs or NaNs"):
        curve_fit(*call)
    options = {"nan_policy": "omit", "full_output": True}
    theirs, ours = optimize.curve_fit(*call, **options), curve_fit(*call, **options)
    assert ours[0] == pytest.approx(theirs[0], rel=1e-4) and ours[2].keys() == theirs[2].keys()
    assert ours[2]["fvec"] == pytest.approx(theirs[2]["fvec"], abs=1e-4)


def in_float32(t, *parameters):
    return decay(t.astype("float32"), *np.float32(parameters))


def integrated(t, size, rate, level):
    path = odeint(lambda y, _: -rate * (y - level), size + level, np.r_[0, t], rtol=1e-4, atol=1e-6)
    return path[1:, 0]


@pytest.mark.parametrize("model", [in_float32, integrated])
def test_a_rough_model_gets_the_smooth_models_errors(model):
    right, right_covariance = optimize.curve_fit(decay, TIMES, DATA)
    found, covariance = curve_fit(model, TIMES, DATA, [2, 1.5, 1])
    assert np.all(np.abs(found - right) < 0.3 * np.sqrt(right_covariance.diagonal()))
    assert covariance.diagonal() == pytest.approx(right_covariance.diagonal(), rel=0.2)


def test_units_do_not_matter():
    units = np.array([1e-9, 1e6, 1e-9])
    right, right_covariance = optimize.curve_fit(decay, TIMES, DATA)
    found, covariance = curve_fit(decay, TIMES * 1e-6, DATA * 1e-9, units, bounds=(0, np.inf))
    assert found / units == pytest.approx(right, rel=1e-3)
    assert covariance / np.outer(units, units) == pytest.approx(right_covariance, rel=0.01)


@pytest.mark.parametrize("fit", [optimize.curve_fit, curve_fit])
def test_it_raises_and_warns_as_scipy_does(fit):
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        fit(decay, TIMES, DATA, [30, 9, 9], maxfev=3)
    with pytest.warns(optimize.OptimizeWarning, match="Covariance"):
        covariance = fit(lambda t, slope, unused: slope * t, TIMES, DATA)[1]
    assert np.isinf(covariance).all()


def test_the_stopper_has_the_result():
    stop = SteadyStateCallback()
    found, _ = curve_fit(decay, TIMES, DATA, stop=stop)
    assert stop.result.success and stop.result.x.tolist() == found.tolist()


def peak(t, height, centre, width, level):
    return height * np.exp(-(((t - centre) / width) ** 2) / 2) + level


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize(
    ("centre", "width"), [(700, 1), (1.7e9, 600), (1.7e9, 10), (2460000.5, 0.05), (5e14, 1e6)]
)
def test_a_narrow_peak_far_from_0_is_fitted_as_a_centred_one(centre, width, is_bounded):
    offsets = np.linspace(-4, 4, 120)
    data = peak(offsets, 2, 0, 1, 1) + np.random.default_rng(3).normal(0, 0.1, 120)
    right, right_covariance = optimize.curve_fit(peak, offsets, data, [2, 0.1, 1, 1])
    t = centre + width * offsets
    bounds = ([0, t[0], 0, 0], [5, t[-1], np.inf, 5]) if is_bounded else (-np.inf, np.inf)
    found, covariance = curve_fit(peak, t, data, [1.5, centre + width / 2, 1.4 * width, 0.8], bounds=bounds)
    units = np.array([1, width, width, 1])
    assert (found - [0, centre, 0, 0]) / units == pytest.approx(right, abs=0.005)
    assert covariance.diagonal() / units**2 == pytest.approx(right_covariance.diagonal(), rel=0.02)
