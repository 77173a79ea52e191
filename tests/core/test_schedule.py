"""Learning rates and metric names, which the training adapters and the command line share."""

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge._metrics import direction, validation_loss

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


def test_a_decaying_rate_is_never_a_plateau():
    monitor = ssc.Monitor()
    assert not any(monitor.update(value, lr=0.999**step) for step, value in enumerate(decay()))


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
