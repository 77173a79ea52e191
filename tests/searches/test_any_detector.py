"""The papers' detectors each stop a run through each adapter."""

import numpy as np
import optuna
import pytest
from scipy import optimize
from sklearn.datasets import make_regression
from sklearn.linear_model import SGDRegressor

import ssconverge as ssc
from ssconverge.integrations import optuna as for_optuna
from ssconverge.integrations import scipy as for_scipy
from ssconverge.integrations.sklearn import SteadyStateRegressor

from ..helpers import DETECTORS

pytestmark = pytest.mark.parametrize(
    "make", [make for make in DETECTORS if make not in (ssc.Plateau, ssc.Sequencer)]
)


def test_scipy(make):
    rng = np.random.default_rng(0)

    def fun(x):
        return x @ x + rng.normal(0, 0.1)

    stop = for_scipy.SteadyStateCallback(signal=ssc.WorstOfN(fun), detector=make())
    result = for_scipy.differential_evolution(fun, [(-5, 5)] * 2, popsize=4, rng=0, stop=stop)
    assert result.report.reason is ssc.Reason.STEADY and result.nit < 500


def test_optuna(make):
    stop = for_optuna.SteadyStateCallback(detector=make())
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), n_trials=900, callbacks=[stop])
    assert stop.report.stopped and len(study.trials) < 900


def test_sklearn(make):
    X, y = make_regression(200, 3, noise=5, random_state=0)
    model = SteadyStateRegressor(SGDRegressor(), detector=make(), random_state=0).fit(X, y)
    assert model.report_.stopped and model.score(X, y) > 0.9


TIMES = np.linspace(1, 250, 120)


def two_peaks(b):
    first = b[2] * np.exp(-(((TIMES - b[3]) / b[4]) ** 2))
    second = b[5] * np.exp(-(((TIMES - b[6]) / b[7]) ** 2))
    return b[0] * np.exp(-b[1] * TIMES) + first + second


TRUTH = np.array([99, 0.01, 100, 67, 23, 72, 179, 18])
DATA = two_peaks(TRUTH) + np.random.default_rng(0).normal(0, 2.5, len(TIMES))


def residuals(b):
    return two_peaks(b) - DATA


SIGNALS = {
    "none": lambda: None,
    "squares": lambda: ssc.RandomSubsetSSD(residuals),
    "losses": lambda: ssc.RandomSubsetLoss(lambda b: residuals(b) ** 2),
}


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_slow_fit_is_no_success_before_its_minimum(make, signal):
    least = 2 * optimize.least_squares(residuals, TRUTH).cost
    stop = for_scipy.SteadyStateCallback(signal=SIGNALS[signal](), detector=make())
    start = TRUTH * [0.95, 1.05, 1.02, 0.94, 1.09, 0.98, 1.01, 1.1]
    result = for_scipy.minimize(lambda b: np.sum(residuals(b) ** 2), start, method="Nelder-Mead", stop=stop)
    assert result.success and result.fun < 1.01 * least


def test_noise_that_stalls_a_solver_is_no_success_at_the_start(make):
    rng = np.random.default_rng(0)

    def fun(x):
        return np.sum((x - 3) ** 2) + rng.normal(0, 0.3)

    stop = for_scipy.SteadyStateCallback(signal=ssc.WorstOfN(fun), detector=make())
    result = for_scipy.minimize(fun, [1, 1, 1], method="Nelder-Mead", stop=stop)
    assert result.success and np.sum((result.x - 3) ** 2) < 0.3


def test_our_steps_after_a_stop_overrule_nothing(make):
    def report(polish):
        rng = np.random.default_rng(0)
        stop = for_scipy.SteadyStateCallback(detector=make())
        call = {"popsize": 4, "rng": 0, "polish": polish, "stop": stop}
        for_scipy.differential_evolution(lambda x: x @ x + rng.normal(0, 0.1), [(-5, 5)] * 2, **call)
        return stop.report

    assert ("overruled" in report(True).evidence) == ("overruled" in report(False).evidence)
