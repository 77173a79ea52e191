"""`confirm_best` on studies whose true values are known."""

import copy
import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import optuna
import pytest

from ssconverge.integrations.optuna import SteadyStateCallback, confirm_best

from ..helpers import Counted, through_json

optuna.logging.set_verbosity(optuna.logging.ERROR)
SHARED = np.random.default_rng(0)


def bowl(trial):
    return (trial.suggest_float("x", -3, 3) - 1) ** 2 + (trial.suggest_float("y", -3, 3) + 0.5) ** 2


def noise(trial):
    return np.random.default_rng(trial.number).normal()


def noisy_bowl(trial):
    return bowl(trial) + noise(trial)


def with_shared_generator(trial, rng=SHARED):
    return bowl(trial) + rng.normal()


def study_of(objective, n_trials=60, seed=0, **options):
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed), **options)
    study.optimize(objective, n_trials, catch=(ArithmeticError,))
    return study


def true_value(objective, params):
    return objective(optuna.trial.FixedTrial(params))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_answer_beats_the_best_trial_and_its_value_is_honest(sign):
    gains = []
    for seed in range(5):
        objective = Counted(
            lambda trial, seed=seed: (
                sign * (bowl(trial) + np.random.default_rng([seed, trial.number]).normal())
            )
        )
        study = study_of(objective, seed=seed, direction="minimize" if sign > 0 else "maximize")
        best = confirm_best(study, objective)
        true = true_value(bowl, best.params)
        assert best.n_calls == objective.calls - 60 and abs(sign * best.value - true) < 3 * best.stderr < 2
        gains.append(true_value(bowl, study.best_params) - true)
    assert np.mean(gains) > 0.1


@pytest.mark.parametrize(
    "objective", [bowl, lambda trial: round(bowl(trial)), lambda trial: bowl(trial) + 1e-9 * noise(trial)]
)
def test_with_no_noise_the_best_trial_is_the_answer(objective):
    study = study_of(objective)
    best = confirm_best(study, objective)
    assert (best.params, best.value) == (study.best_params, study.best_value)
    assert best.n_calls <= 3 and best.stderr < 1e-8
    assert f"trial {study.best_trial.number}, whose value came again" in str(best)


def mixed(trial):
    loss = (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 3) ** 2 / 2
    loss += (trial.suggest_int("width", 10, 100, step=5) / 30 - 2) ** 2
    loss += 4 * (trial.suggest_float("share", 0.1, 0.9, step=0.2) - 0.5) ** 2
    trial.suggest_float("fixed", 2, 2)
    if trial.suggest_categorical("kind", ["plain", None, 3]) == 3:
        return loss + (trial.suggest_int("depth", 1, 64, log=True) ** 0.5 - 3) ** 2 / 10
    return loss + 1


@pytest.mark.filterwarnings("error")
def test_every_kind_of_parameter():
    def objective(trial):
        return mixed(trial) + 0.3 * noise(trial)

    best = confirm_best(study_of(objective, 120), objective)
    assert true_value(mixed, best.params) < 0.3 and best.params.keys() == {
        "rate",
        "width",
        "share",
        "fixed",
        "kind",
        "depth",
    }
    assert type(best.params["width"]) is type(best.params["depth"]) is int and best.params["width"] % 5 == 0


@pytest.mark.filterwarnings("error")
def test_a_range_that_depends_on_another_parameter_is_kept():
    def objective(trial):
        high = trial.suggest_float("high", 0.1, 2)
        return (trial.suggest_float("low", 0, high) - 1) ** 2 + high / 2 + 0.1 * noise(trial)

    best = confirm_best(study_of(objective), objective)
    assert best.params["low"] <= best.params["high"]


def test_the_study_is_left_as_it_was_and_may_come_from_a_storage(tmp_path, capfd):
    numbers = []

    def objective(trial):
        numbers.append(trial.number)
        trial.set_user_attr("note", trial.study.direction.name)
        trial.report(1.0, 0)
        assert trial.user_attrs == {"note": "MINIMIZE"} and not trial.should_prune()
        return noisy_bowl(trial)

    where = {"storage": f"sqlite:///{tmp_path}/study.db", "study_name": "a"}
    before = copy.deepcopy(study_of(objective, 25, pruner=optuna.pruners.NopPruner(), **where).trials)
    loaded = optuna.load_study(**where)
    best = confirm_best(loaded, objective)
    assert loaded.trials == before and not loaded.user_attrs
    assert numbers == list(range(25 + best.n_calls))
    assert capfd.readouterr() == ("", "") and pickle.loads(pickle.dumps(best)) == best


def test_failed_pruned_and_infinite_trials():
    def objective(trial):
        value = noisy_bowl(trial)
        if trial.params["x"] < -1:
            return math.inf
        if trial.params["y"] > 2:
            raise optuna.TrialPruned
        if trial.number % 7 == 4:
            raise ArithmeticError
        return math.nan if trial.number % 11 == 8 else value

    best = confirm_best(study_of(objective, 80), objective)
    assert true_value(bowl, best.params) < 0.5 and math.isfinite(best.value + best.stderr)


@pytest.mark.parametrize("n_trials", [1, 2, 5])
def test_a_small_study(n_trials):
    study = study_of(noisy_bowl, n_trials)
    best = confirm_best(study, noisy_bowl)
    assert true_value(bowl, best.params) < true_value(bowl, study.best_params) + 1.5 and 0 < best.stderr < 1.5


def test_a_study_with_no_parameters():
    assert confirm_best(study_of(noise, 5), noise).params == {}


@pytest.mark.parametrize("trap", [50.0, math.nan])
def test_a_pick_that_proves_bad_yields_to_a_trial_that_was_run(trap):
    study = study_of(noisy_bowl, seed=1)
    tried = [trial.params for trial in study.trials]

    def objective(trial):
        value = noisy_bowl(trial)
        return value if trial.params in tried else value + trap

    best = confirm_best(study, objective)
    assert best.params == study.best_params and best.value < 3 and "proved worse" in str(best)


def test_with_constraints_the_answer_is_a_feasible_trial():
    sampler = optuna.samplers.TPESampler(seed=0, constraints_func=lambda trial: [trial.params["x"]])
    study = optuna.create_study(sampler=sampler)
    study.optimize(noisy_bowl, 50)
    best = confirm_best(study, noisy_bowl)
    assert best.params["x"] <= 0 and best.params in [trial.params for trial in study.trials]


def test_thousands_of_trials():
    rng = np.random.default_rng(0)
    spaces = dict.fromkeys("xy", optuna.distributions.FloatDistribution(-3, 3))
    study = optuna.create_study()
    for x, y in rng.uniform(-3, 3, (5000, 2)):
        value = (x - 1) ** 2 + (y + 0.5) ** 2 + rng.normal()
        study.add_trial(optuna.create_trial(params={"x": x, "y": y}, distributions=spaces, value=value))
    assert true_value(bowl, confirm_best(study, noisy_bowl).params) < 0.03


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_workers_give_the_same_answer():
    study = study_of(noisy_bowl)
    with ThreadPoolExecutor(3) as threads:
        assert (
            confirm_best(study, noisy_bowl, 2)
            == confirm_best(study, noisy_bowl, threads.map)
            == confirm_best(study, noisy_bowl)
        )
    with pytest.raises(TypeError, match="pickled"):
        confirm_best(study, partial(with_shared_generator, rng=threading.Lock()), workers=2)


def test_workers_that_share_their_noise_are_noticed():

    objective = partial(with_shared_generator, rng=np.random.default_rng(1))
    with pytest.warns(RuntimeWarning, match="repeat each other's noise"):
        assert confirm_best(study_of(objective), objective, workers=2).stderr > 0.2


def test_what_cannot_be_confirmed_gets_a_clear_error():
    with pytest.raises(ValueError, match="2 objectives"):
        confirm_best(optuna.create_study(directions=["minimize"] * 2), bowl)
    with pytest.raises(ValueError, match="no complete"):
        confirm_best(optuna.create_study(), bowl)
    with pytest.raises(TypeError, match="Study"):
        confirm_best(bowl, optuna.create_study())
    with pytest.raises(KeyError, match="typo"):
        confirm_best(study_of(bowl, 5), lambda trial: {}["typo"])


@pytest.mark.parametrize(
    ("objective", "is_noisy"), [(noisy_bowl, True), (lambda trial: 1 + bowl(trial), False)]
)
def test_a_stop_mentions_it_where_the_leaders_look_noisy(objective, is_noisy):
    stop = SteadyStateCallback(budget=150)
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0)).optimize(objective, 150, callbacks=[stop])
    assert stop.report.stopped and ("confirm_best" in str(stop.report)) == is_noisy
    loaded = SteadyStateCallback()
    loaded.load_state_dict(through_json(stop.state_dict()))
    assert loaded.report == stop.report


def test_a_study_that_spans_orders_of_magnitude_goes_on_while_it_gains_much_of_what_is_left():
    values = [*np.geomspace(1e6, 1e3, 11), *np.geomspace(10, 0.01, 189)]
    study, stop = optuna.create_study(), SteadyStateCallback(budget=200)
    study.optimize(
        lambda trial: values[trial.number] + 0 * trial.suggest_float("x", 0, 1), 200, callbacks=[stop]
    )
    assert study.best_value < 0.02


def test_beside_a_cliff_the_answer_is_no_worse_than_the_best_trial():
    def true(trial):
        rate = trial.suggest_float("rate", 1e-5, 10, log=True)
        return 0.9 if rate > 0.1 else 0.05 - 0.03 * math.log10(rate / 0.1)

    excesses = []
    for seed in range(8):

        def objective(trial, seed=seed):
            return true(trial) + np.random.default_rng([seed, trial.number]).normal(0, 0.005)

        study = study_of(objective, seed=seed)
        excesses.append(
            true_value(true, confirm_best(study, objective).params) - true_value(true, study.best_params)
        )
    assert np.mean(excesses) < 0.0005 and max(excesses) < 0.005


@pytest.mark.filterwarnings("error")
def test_a_space_that_has_changed():
    def narrowed(trial):
        return (trial.suggest_float("x", 2, 3) - 1) ** 2 + trial.suggest_float("z", 0, 1) + 0.1 * noise(trial)

    study = study_of(noisy_bowl, 30)
    study.optimize(narrowed, 20)
    best = confirm_best(study, narrowed)
    assert best.params.keys() == {"x", "z"} and 2 <= best.params["x"] < 2.3


def test_calls_that_mostly_fail_are_not_passed_over_in_silence():
    def objective(trial):
        if trial.number % 3:
            raise MemoryError
        return noisy_bowl(trial)

    with pytest.warns(RuntimeWarning, match="often gives no value.*MemoryError"):
        assert "were left out" in str(confirm_best(study_of(noisy_bowl), objective))
