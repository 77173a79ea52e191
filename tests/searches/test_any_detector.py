"""The papers' detectors each stop a run through each adapter."""

import numpy as np
import optuna
import pytest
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
