"""Learning rates and metric names, which the training adapters and the command line share."""

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge._stopping.metric_names import direction, ideal, validation_loss

from ..helpers import decay, replay, through_json


def test_a_plateau_waits_and_says_for_what():
    monitor = ssc.Monitor()
    assert not any(monitor.update(value, hold="the second stage") for value in decay(n=600))
    assert str(monitor.report).endswith("A stop waits for the second stage.")
    assert any(monitor.update(value) for value in decay()[600:650])
    assert "waits" not in str(monitor.report)


@pytest.mark.parametrize("gain", [0, 1])
def test_a_drop_restarts_the_evidence_but_not_the_wait_for_a_slow_start(gain):
    values, monitor = decay(tau=5, noise=0.02) - gain * (np.arange(1500) >= 150), ssc.Monitor()
    assert replay(values).n_steps < 100
    for epoch, value in enumerate(values):
        monitor.load_state_dict(through_json(monitor.state_dict()))
        if monitor.update(value, lr=0.1 if epoch < 150 else 0.01, hold=epoch < 150):
            break
    assert 180 <= monitor.report.n_steps < 300


def scheduled(values, rates, **options):
    monitor = ssc.Monitor(**options)
    any(monitor.update(value, lr=rate, hold=rate != rates[-1]) for value, rate in zip(values, rates))
    return monitor.report


EPOCHS = np.arange(200)
COSINE = (1 + np.cos(np.pi * EPOCHS / 200)) / 2
RATES = {
    "cosine": COSINE,
    "exponential": 0.7**EPOCHS,
    "steps": 0.5 ** (EPOCHS // 3),
    "drop ahead": np.where(EPOCHS < 150, 1, 0.1),
    "warm-up": np.minimum((EPOCHS + 1) / 4, COSINE),
    "restarts": (1 + np.cos(np.pi * (EPOCHS % 10) / 10)) / 2,
}


@pytest.mark.parametrize("name", RATES)
def test_a_lasting_rise_stops_under_any_schedule(name):
    report = scheduled(1 + 0.5**EPOCHS + 0.02 * EPOCHS, RATES[name])
    assert report.reason is ssc.Reason.WORSENING and report.n_steps <= 16


def test_a_smooth_decay_keeps_the_evidence_and_is_named():
    monitor = ssc.Monitor()
    any(monitor.update(value, lr=0.99**step) for step, value in enumerate(decay()))
    assert monitor.report == replay(decay())
    report = scheduled(decay(tau=5, n=150), COSINE)
    assert not report.stopped and report.gain_bound > 0
    assert report.evidence.startswith("The last 7") and report.evidence.endswith("finish its decay.")


def test_no_forecast_sees_past_a_drop():
    report = scheduled(decay(tau=5, n=140), RATES["drop ahead"], budget=200, ideal=-1)
    assert not report.stopped and report.expected_gain is report.gain_bound is None


def test_a_warm_up_or_a_restarts_bump_is_no_rise():
    noise = np.random.default_rng(0).normal(0, 0.002, 200)
    warm = np.minimum((EPOCHS + 1) / 30, COSINE / COSINE[30])
    assert scheduled(1 + 0.3 * warm + 0.5 ** (EPOCHS + 1) - (EPOCHS > 30) + noise, warm).n_steps == 200
    cycles = np.concatenate([(1 + np.cos(np.pi * np.arange(n) / n)) / 2 for n in (10, 40, 150)])
    values = 1 + 0.5**EPOCHS + 0.5 * cycles - 0.001 * EPOCHS + noise
    assert scheduled(values, cycles, ideal=0).n_steps == 200


@pytest.mark.parametrize(
    ("mode", "best", "names"),
    [
        ("min", 0, "val_mse valid-mlogloss valid_0-binary_logloss val_sparse_categorical_crossentropy cv-l2"),
        ("min", 0, "val/mean_squared_error val_log_loss eval_wer validation_0-merror"),
        ("max", 1, "val_acc eval_f1 val_f1_score valid-auc val_binary_accuracy acc_epoch val_acc_1"),
        (
            "min",
            None,
            "val_loss val_nll valid-poisson val_log_mse valid-gamma-nloglik val_mse_plus_kl val_acc",
        ),
        ("max", None, "val_r2 reward val_psnr neg_log_loss val_mse accuracy_delta"),
    ],
)
def test_only_a_certain_name_has_an_ideal(mode, best, names):
    assert {name: ideal(name, mode) for name in names.split()} == dict.fromkeys(names.split(), best)


@pytest.mark.parametrize("options", [{"lr": -1}, {"lr": np.nan}, {"lr": "0.1"}, {"hold": 3}])
def test_a_bad_schedule_loses_no_state(options):
    monitor = ssc.Monitor()
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(options))} must"):
        monitor.update(1.0, **options)
    assert monitor.report.n_steps == 0


@pytest.mark.parametrize(
    ("mode", "names"),
    [
        (
            "min",
            "eval/wer valid-mlogloss val_dice_loss val/MAPE ValLoss binary_error binary_crossentropy",
        ),
        ("max", "val_acc eval_f1 test_acc1 metrics/mAP50(B) ndcg@5 val_accuracy eval_rougeL"),
        (None, "score val_metric neg_log_loss loss_accuracy glossary accuracy_delta lr"),
    ],
)
def test_directions(mode, names):
    assert {name: direction(name) for name in names.split()} == dict.fromkeys(names.split(), mode)


def test_the_validation_loss_is_never_guessed():
    assert validation_loss(["loss", "train_loss", "Loss/valid", "val_acc"]) == "Loss/valid"
    assert validation_loss(["loss", "train_loss"]) is validation_loss(["val_loss", "eval_loss"]) is None


@pytest.mark.parametrize("rates", [0.1 ** (EPOCHS // 10), 0.8**EPOCHS], ids=["steps", "exponential"])
def test_a_rate_that_has_died_away_holds_no_stop(rates):
    monitor, stops = ssc.Monitor(), []
    for value, rate in zip(1 + 0.7**EPOCHS, rates):
        monitor.load_state_dict(through_json(monitor.state_dict()))
        stops.append(monitor.update(value, lr=rate, hold=True))
    assert 1e-8 < rates[stops.index(True)] < 2e-3


def test_the_low_rate_before_a_warm_restart_still_holds():
    cycles = (1 + np.cos(np.pi * (EPOCHS % 90) / 90)) / 2
    monitor = ssc.Monitor()
    assert not any(monitor.update(1 + 0.7**t, lr=rate, hold=True) for t, rate in enumerate(cycles))


def test_a_callers_words_are_never_taken_for_ours():
    words = "a scheduled change of the learning rate"
    rising = 1 + 0.5**EPOCHS + 0.02 * EPOCHS
    monitor = ssc.Monitor()
    for value in rising[:40]:
        monitor.load_state_dict(through_json(monitor.state_dict()))
        assert not monitor.update(value, hold=words)
    assert monitor.report.expected_gain is not None
