"""A killed worker, and an exception or Ctrl-C in the user's objective."""

import os
import subprocess
import sys

import numpy as np
import optuna
import pytest
from optuna.trial import TrialState
from sklearn.neural_network import MLPRegressor, _multilayer_perceptron

import ssconverge as ssc
from ssconverge.integrations import optuna as for_optuna
from ssconverge.integrations import scipy as for_scipy
from ssconverge.integrations.sklearn import SteadyStateRegressor

from ..helpers import skip_without_hook
from . import optuna_worker

ERRORS = pytest.mark.parametrize("error", [ZeroDivisionError("the user's own"), KeyboardInterrupt()])


def failing(fun, calls, error):
    left = iter(range(calls))

    def wrapped(*args, **kwargs):
        if next(left, None) is None:
            raise error
        return fun(*args, **kwargs)

    return wrapped


@pytest.mark.parametrize("kind", ["sqlite", "journal"])
def test_a_worker_killed_in_mid_trial(kind, tmp_path):
    path = str(tmp_path / "study")
    study = optuna.create_study(study_name="shared", storage=optuna_worker.storage(kind, path))

    def start(seed, **env):
        command = [sys.executable, optuna_worker.__file__, kind, path, str(seed)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=os.environ | env)

    victim = start(0, HANG="1")
    hanging, others = int(victim.stdout.readline()), [start(1), start(2)]
    while len(study.trials) < 12 and others[0].poll() is None:
        pass
    victim.kill()
    victim.communicate()
    assert [worker.communicate(timeout=200)[0].strip() for worker in others] == ["STEADY"] * 2
    assert [(t.number, t.state) for t in study.trials if t.state != TrialState.COMPLETE] == [
        (hanging, TrialState.RUNNING)
    ]
    stop = for_optuna.SteadyStateCallback()
    assert stop.should_stop(study) and stop.report.n_steps == len(study.trials) - 1


def residuals(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1])


def ssd(x):
    return residuals(x) @ residuals(x)


SOLVERS = {
    "Nelder-Mead": (ssd, 30, lambda f, **stop: for_scipy.minimize(f, [-1, 1], method="Nelder-Mead", **stop)),
    "TNC": (ssd, 50, lambda f, **stop: for_scipy.minimize(f, [-1, 1], method="TNC", **stop)),
    "least_squares": (residuals, 15, lambda f, **stop: for_scipy.least_squares(f, [-1.2, 1], **stop)),
    "evolution": (
        ssd,
        200,
        lambda f, **stop: for_scipy.differential_evolution(f, [(-2, 2)] * 2, rng=0, **stop),
    ),
    "hopping": (ssd, 900, lambda f, **stop: for_scipy.basinhopping(f, [-1, 1], rng=0, **stop)),
    "annealing": (ssd, 50, lambda f, **stop: for_scipy.dual_annealing(f, [(-2, 2)] * 2, rng=0, **stop)),
}


@ERRORS
@pytest.mark.parametrize("name", SOLVERS)
def test_scipy(name, error):
    skip_without_hook(name)
    (fun, calls, solve), stop = SOLVERS[name], for_scipy.SteadyStateCallback()
    with pytest.raises(type(error)) as caught:
        solve(failing(fun, calls, error), stop=stop)
    assert caught.value is error and stop.report.n_steps > 0 and "Best value" in str(stop.report)


@ERRORS
@pytest.mark.parametrize("where", ["objective", "signal"])
def test_optuna(where, error):
    calls = {"objective": 999, "signal": 999} | {where: 15}
    signal = ssc.WorstOfN(failing(lambda params: params["x"], calls["signal"], error), n=1)
    study, stop = optuna.create_study(), for_optuna.SteadyStateCallback(signal=signal)
    with pytest.raises(type(error)) as caught:
        study.optimize(
            failing(lambda t: t.suggest_float("x", 0, 1), calls["objective"], error), 99, callbacks=[stop]
        )
    assert caught.value is error and (stop.report.n_steps, stop.report.extra_evals) == (15, 15)


@ERRORS
@pytest.mark.filterwarnings("ignore:Training interrupted")
def test_sklearn(error, monkeypatch):
    batches = failing(_multilayer_perceptron.gen_batches, 7, error)  # called inside the MLP's own epoch
    monkeypatch.setattr(_multilayer_perceptron, "gen_batches", batches)
    X, model = np.linspace(0, 1, 50)[:, None], SteadyStateRegressor(MLPRegressor(), random_state=0)
    with pytest.raises(type(error)):
        model.fit(X, X[:, 0])
    assert model.report_.n_steps == 7 and model.predict(X).shape == (50,)
