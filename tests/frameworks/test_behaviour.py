"""One set of checks for every training adapter."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import Reason

from ..helpers import replay, through_json
from .harness import callback, train

NETWORKS = ["torch", "lightning", "keras", "transformers"]
BOOSTERS = ["xgboost", "lightgbm", "catboost"]
RAY = pytest.param("ray", marks=pytest.mark.xdist_group("ray"))
ALL = [*NETWORKS, *BOOSTERS, RAY]
EPOCHS = np.arange(400)
# Values that float32 and six decimals hold exactly, since some frameworks round. The best is at 12.
CURVE = 1 + np.abs(EPOCHS - 12).clip(max=8 + 4 * (EPOCHS < 12)) / 8 + (EPOCHS % 3 == 1) / 32
EXPECTED = replay(CURVE)
FLAT = 1 + np.maximum(10 - EPOCHS, 0) / 4 + (EPOCHS % 3 == 1) / 32


@pytest.fixture
def fit(request, framework, tmp_path):
    if framework == "ray":
        request.getfixturevalue("local_ray")
    return lambda stop, folder="a", **settings: train(framework, stop, tmp_path / folder, **settings)


def assert_best_is_back(framework, run, epoch):
    if framework != "ray":
        assert run.final == pytest.approx(run.prints[epoch], abs=1e-6)
        assert run.final != pytest.approx(run.prints[max(run.prints)], abs=1e-6)


@pytest.mark.parametrize("framework", ALL)
def test_stops_real_training_with_no_arguments(framework, fit):
    stop = callback(framework)
    run = fit(stop, budget=400)
    assert stop.report.stopped and stop.report.n_steps == len(run.prints) < 400
    assert stop.report.best_value > 0  # neither a sanity check nor the training set, which log -9


@pytest.mark.parametrize("framework", ALL)
def test_agrees_with_a_monitor_and_starts_a_second_fit_afresh(framework, fit):
    stop = callback(framework)
    fit(stop, curve=CURVE - 0.5)
    run = fit(stop, "b", curve=CURVE)
    assert stop.report == EXPECTED and len(run.prints) == EXPECTED.n_steps
    assert_best_is_back(framework, run, 12)
    loaded = callback(framework)
    loaded.load_state_dict(through_json(stop.state_dict()))
    assert loaded.report == pickle.loads(pickle.dumps(stop)).report == EXPECTED


@pytest.mark.parametrize("framework", [*NETWORKS, *BOOSTERS])
def test_restores_the_best_when_the_budget_runs_out(framework, fit):
    stop = callback(framework)
    assert_best_is_back(framework, fit(stop, curve=CURVE, budget=18), 12)
    assert not stop.report.stopped


@pytest.mark.parametrize("framework", [*NETWORKS, *BOOSTERS])
@pytest.mark.filterwarnings("ignore:this training went on from an earlier one")
def test_resumes_from_a_checkpoint(framework, fit):
    first = fit(callback(framework), curve=CURVE, crash=20)
    if framework in NETWORKS:
        assert_best_is_back(framework, first, 12)
    stop = callback(framework)
    second = fit(stop, curve=CURVE, resume=True)
    assert stop.report == EXPECTED and list(second.prints) == list(range(20, EXPECTED.n_steps))
    assert second.final == pytest.approx(first.prints[12], abs=1e-6)


@pytest.mark.parametrize("framework", NETWORKS)
def test_a_stopped_run_stays_stopped(framework, fit):
    stop, again = callback(framework), callback(framework)
    first = fit(stop, budget=400)
    with pytest.warns(UserWarning, match="stays stopped"):
        second = fit(again, budget=400, resume=True)
    assert again.report == stop.report and second.final == first.final
    assert len(second.prints) <= (framework == "transformers")  # its Trainer always takes one step


@pytest.mark.parametrize("framework", ALL)
def test_an_accuracy_is_maximized(framework, fit):
    stop = callback(framework, **metric_options(framework, "accuracy") or {"mode": "max"})
    fit(stop, curve=4 - CURVE, metric="accuracy")
    assert (stop.report.best_step, stop.report.best_value, stop.report.n_steps) == (12, 3, EXPECTED.n_steps)


def metric_options(framework, name):
    prefix = {"transformers": "eval_", "xgboost": "", "lightgbm": "", "catboost": ""}.get(framework, "val_")
    return {} if framework == "torch" else {"monitor": prefix + name}


@pytest.mark.parametrize("framework", [*NETWORKS, "xgboost", RAY])
def test_an_unclear_name_is_refused(framework, fit):
    options = metric_options(framework, "score") or {"monitor": "score"}
    with pytest.raises(ValueError, match=r"score' does not say whether lower is better"):
        fit(callback(framework, **options), curve=CURVE, metric="score")


@pytest.mark.parametrize("framework", [*NETWORKS, RAY])
def test_an_accuracy_in_percent_that_starts_at_1_goes_on(framework, fit):
    stop = callback(framework, **metric_options(framework, "accuracy") or {"monitor": "val_accuracy"})
    fit(stop, curve=41 - 16 * CURVE, metric="accuracy")
    assert (stop.report.best_step, stop.report.best_value) == (12, 25)


@pytest.mark.parametrize("framework", ALL)
def test_an_option_that_is_set_later_takes_effect(framework, fit):
    stop = callback(framework)
    stop.caution = 2
    with pytest.raises(ValueError, match="min_gain must be"):
        stop.min_gain = -1
    fit(stop, curve=FLAT)
    assert stop.report.n_steps == replay(FLAT, caution=2).n_steps > replay(FLAT).n_steps


def test_in_mid_run_an_option_takes_effect_or_is_refused():
    stop = callback("torch")
    stop.monitor = "val_acc"
    assert stop.mode == "max" and not any(map(stop, np.linspace(0.1, 0.8, 40)))
    with pytest.raises(AttributeError, match="mode cannot be changed in mid-run"):
        stop.mode = "min"
    stop.ideal = 0.9
    assert stop(0.9) and stop.report.n_steps == 41


@pytest.mark.parametrize("framework", ALL[1:])
def test_a_missing_metric_fails_at_once(framework, fit):
    curve = CURVE[:1]  # a second evaluation would be an IndexError
    with pytest.raises(ValueError, match=r"typo' is missing; the metrics present are .*loss"):
        fit(callback(framework, **metric_options(framework, "typo")), curve=curve)


@pytest.mark.parametrize("framework", ALL)
def test_the_budget_and_the_ideal_come_from_the_framework(framework, fit):
    curve = (0.3 + (1 + EPOCHS) ** -2.5).astype("float32")
    expected = replay(curve, budget=28, ideal=0)
    known = (
        {"budget": 28, "ideal": 0} if framework == "torch" else {"budget": 28} if framework == "ray" else {}
    )
    stop = callback(framework, **known, **metric_options(framework, "mse"))
    run = fit(stop, curve=curve, budget=28, metric="mse")
    assert len(run.prints) == expected.n_steps < 24
    assert stop.report.gain_bound == pytest.approx(expected.gain_bound, rel=0.01)


@pytest.mark.parametrize("framework", [*NETWORKS, RAY])
def test_a_rise_stops_with_a_drop_ahead(framework, fit):
    stop = callback(framework)
    fit(stop, curve=1 + 0.5**EPOCHS + 0.02 * EPOCHS, drop=100)
    assert stop.report.reason is Reason.WORSENING and stop.report.n_steps <= 26  # 15% of the budget


@pytest.mark.parametrize("framework", ALL)
def test_caution(framework, fit):
    stop = callback(framework, caution=2)
    fit(stop, curve=FLAT)
    assert stop.report == replay(FLAT, caution=2) != replay(FLAT)


@pytest.mark.filterwarnings("ignore:CatBoost keeps the model of round 0")  # it knows of no warm-up
@pytest.mark.parametrize("framework", ALL)
def test_warm_up_and_another_detector(framework, fit):
    stop = callback(framework, budget=170, warmup=3, detector=ssc.RArray(window=10))
    curve = np.r_[0.5, 0.5, 0.5, FLAT]
    fit(stop, curve=curve)
    assert stop.report == replay(curve, budget=170, warmup=3, detector=ssc.RArray(window=10))
    assert stop.report.stopped and stop.report.best_value == 1


@pytest.mark.parametrize("framework", [name for name in ALL if name != "catboost"])  # which fails at a NaN
def test_nan_stops_it_even_with_a_drop_ahead(framework, fit):
    stop = callback(framework)
    run = fit(stop, curve=np.where(EPOCHS < 14, CURVE, np.nan), drop=100)
    assert (stop.report.reason, len(run.prints)) == (Reason.NON_FINITE, 19)
    assert_best_is_back(framework, run, 12)


@pytest.mark.parametrize("framework", [*NETWORKS, RAY])
def test_waits_for_a_scheduled_drop(framework, fit):
    stop = callback(framework)
    fit(stop, curve=FLAT - 0.5 * (EPOCHS >= 50), drop=50)
    assert replay(FLAT, budget=170).n_steps < 50 < 78 <= stop.report.n_steps < 100
    assert (stop.report.reason, stop.report.best_value) == (Reason.STEADY, 0.5)


@pytest.mark.parametrize("framework", NETWORKS)
def test_waits_for_cuts_while_they_help(framework, fit):
    stop = callback(framework)
    fit(stop, curve=FLAT - 0.5 * (EPOCHS >= 55), reduce=True)
    assert stop.report.stopped and stop.report.best_value == 0.5
    assert 120 < stop.report.n_steps < 135  # cuts at about 52 and 97, then 30 epochs of evidence


@pytest.mark.parametrize("framework", ALL)
def test_a_missing_extra_is_named(framework):
    hidden = dict.fromkeys([framework, "pytorch_lightning"])
    code = f"import sys; sys.modules.update({hidden}); import ssconverge.integrations.{framework}"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert f'ImportError: this needs the "{framework}" extra' in error


@pytest.mark.parametrize("framework", ALL)
def test_verbose(framework, fit, capsys):
    fit(callback(framework, verbose=True), curve=CURVE)
    said = [line for line in capsys.readouterr().err.splitlines() if "ssconverge: " in line]
    assert said[-1].startswith(f"ssconverge: stopped after {EXPECTED.n_steps} ") and len(said) < 8


@pytest.mark.parametrize(
    ("framework", "count", "best"),
    [
        ("torch", "evaluations", "evaluation 12"),
        ("lightning", "epochs", "epoch 12"),
        ("keras", "epochs", "epoch 13"),
        ("transformers", "evaluations", "step 13"),
        ("xgboost", "rounds", "round 12"),
        ("lightgbm", "rounds", "round 13"),
        ("catboost", "rounds", "round 12"),
        pytest.param("ray", "evaluations", "iteration 13", marks=RAY.marks),
    ],
)
def test_the_report_counts_as_the_frameworks_log_does(framework, count, best, fit):
    fit(stop := callback(framework), curve=CURVE)
    loaded = callback(framework)
    loaded.load_state_dict(through_json(stop.state_dict()))
    for report in (stop.report, loaded.report, pickle.loads(pickle.dumps(stop.report))):
        assert f"after {report.n_steps} {count}:" in str(report) and f"value 1 at {best}." in str(report)
        assert report.best_step == 12


@pytest.mark.parametrize("framework", ALL)
@pytest.mark.filterwarnings("ignore:CatBoost cuts the model back")
def test_every_adapter_takes_the_shared_options(framework, fit):
    options = metric_options(framework, "loss") or {"monitor": "val_loss"}
    stop = callback(framework, restore_best=False, wait_for_schedule=False, mode="min", verbose=0, **options)
    run = fit(stop, curve=FLAT, drop=100)
    assert stop.report.stopped and stop.report.n_steps < 50
    if framework not in ("ray", "catboost"):
        assert run.final == pytest.approx(run.prints[max(run.prints)], abs=1e-6)


@pytest.mark.parametrize("framework", NETWORKS)
def test_restore_loads_the_best_weights_at_any_time(framework, fit):
    with pytest.raises(ValueError, match="no model to restore"):
        callback(framework).restore()
    fit(stop := callback(framework), curve=CURVE)
    weight = next(iter(stop._network.parameters()))
    best = weight.detach().clone()
    weight.data += 1
    stop.restore()
    assert (weight == best).all()
