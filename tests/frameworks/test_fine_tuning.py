"""Short runs, scores that go on improving, and what a newcomer brings from a framework's own stopper."""

import copy
import json
import pickle
import warnings

import lightgbm
import numpy as np
import pytest

from ssconverge import Reason
from ssconverge.integrations._common import callers

from .harness import FIT, HELD, Run, callback, network, train, train_lightning, train_transformers
from .test_behaviour import ALL, BOOSTERS, CURVE, NETWORKS

OVERFITTING = np.array([0.4375, 0.375, 0.40625, 0.5, 0.59375, 0.6875, 0.75, 0.78125])


@pytest.mark.parametrize("framework", [*NETWORKS, *BOOSTERS])
def test_a_short_run_that_overfits_stops_after_three_rises(framework, tmp_path):
    stop = callback(framework, **({"budget": 8} if framework == "torch" else {}))
    run = train(framework, stop, tmp_path, curve=OVERFITTING, budget=8)
    assert (stop.report.reason, len(run.prints)) == (Reason.WORSENING, 5)
    assert run.final == pytest.approx(run.prints[1], abs=1e-6)


@pytest.mark.parametrize("framework", NETWORKS)
def test_a_run_that_is_too_short_for_any_stop_is_told_so(framework, tmp_path):
    stop = callback(framework, **({"budget": 3} if framework == "torch" else {}))
    with pytest.warns(UserWarning, match="3 evaluations is too short"):
        train(framework, stop, tmp_path, curve=OVERFITTING, budget=3)


@pytest.mark.parametrize(("pace", "is_told"), [(0.02, True), (0.001, False), (-0.02, False)])
def test_a_score_that_is_clearly_better_later_is_named(pace, is_told):
    with (
        warnings.catch_warnings(record=True, action="always") as told,
        callback("torch", model=network()) as stop,
    ):
        for epoch, loss in enumerate(OVERFITTING):
            stop({"val_loss": loss, "val_accuracy": 0.7 + pace * epoch, "train_accuracy": epoch / 8})
    assert ["monitor='val_accuracy'" in str(item.message) for item in told] == [True] * is_told


@pytest.mark.parametrize("framework", ALL)
def test_the_arguments_of_the_frameworks_own_stoppers(framework):
    stop = callback(framework, restore_best_weights=False, start_from_epoch=5)
    assert (stop.restore_best, stop.warmup) == (False, 5)
    assert type(stop)("val_accuracy").monitor == "val_accuracy"
    for options, remedy in [
        ({"early_stopping_patience": 3}, "patience="),
        ({"min_delta": 0.1}, "min_gain"),
        ({"typo": 1}, "budget"),
    ]:
        with pytest.raises(TypeError, match=rf"^SteadyStateCallback\(\).*{remedy}"):
            callback(framework, **options)
    with pytest.raises(TypeError, match="If 3 is a patience"):
        type(stop)(3)


def test_state_is_plain_data_however_it_is_copied():
    (stop := callback("torch", model=network()))(1.0)
    state = stop.state_dict()
    assert (
        json.dumps(copy.deepcopy(state)) == json.dumps(pickle.loads(pickle.dumps(state))) == json.dumps(state)
    )


def test_lightning_shows_what_its_own_stopper_shows(tmp_path):
    trainer, _ = train_lightning(callback("lightning"), run := Run(tmp_path, CURVE))
    found = trainer.early_stopping_callback
    assert (found.best_score, found.stopped_epoch) == (1, max(run.prints))
    assert found.wait_count == max(run.prints) - 12


def test_save_only_model_keeps_our_weights_out_of_a_checkpoint(tmp_path):
    train_transformers(callback("transformers", average=True), Run(tmp_path, budget=5), save_only_model=True)
    assert list(tmp_path.glob("*/model.safetensors")) and not list(tmp_path.glob("*/ssconverge*.pt"))


def test_lightgbm_says_which_of_several_metrics_it_watches():
    fit, held = (lightgbm.Dataset(x, y.ravel()) for x, y in (FIT, HELD))
    with pytest.warns(UserWarning, match="only 'valid_0-l1' is watched"):
        lightgbm.train(
            {"metric": ["l1", "l2"], "verbose": -1}, fit, 5, [held], callbacks=[callback("lightgbm")]
        )


@pytest.mark.parametrize("framework", ["keras", "lightning", "xgboost", "catboost"])
def test_a_lookup_that_finds_nothing_says_what_is_lost(framework, tmp_path, monkeypatch):
    monkeypatch.setattr(callers, "frames_in", lambda package: iter(()))
    options = {"monitor": "held-loss"} if framework == "xgboost" else {"mode": "min"}
    with pytest.warns(RuntimeWarning, match="cannot find .* so "):
        train(framework, callback(framework, **options), tmp_path, curve=CURVE, budget=6)


def test_a_private_name_that_is_gone_says_what_is_lost():
    with pytest.warns(RuntimeWarning, match=r"Linear\._gone .* so nothing is averaged"):
        assert callers.private(network(), "_gone", 7, "nothing is averaged") == 7
