"""For every scheduler: the rates are the same with us, we raise no error, and the last rate gets its turn."""

import math

import keras
import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler as kinds

from .harness import callback, network
from .test_torch import SCHEDULES

N_EPOCHS = 120


def in_an_array():
    def factor(epoch, state=np.ones(())):  # noqa: B008
        state *= 0.99
        return float(state)

    return factor


def decay_and(drop):
    return lambda o: kinds.ChainedScheduler([kinds.ExponentialLR(o, 0.99), drop(o)])


def failing_later(epoch):
    if epoch > 500:
        raise RuntimeError("no rate for this epoch")
    return 1 if epoch < 60 else 0.1


# Each has its last sudden change at epoch 60.
DROPS = {
    "small drop": lambda o: kinds.MultiStepLR(o, [60], 0.9),
    "decay and milestone": decay_and(lambda o: kinds.MultiStepLR(o, [60])),
    "decay and step": decay_and(lambda o: kinds.StepLR(o, 60)),
    "decay, then a low rate": lambda o: kinds.SequentialLR(
        o, [kinds.ExponentialLR(o, 0.995), kinds.ConstantLR(o, 0.05, 1000)], [60]
    ),
    "one factor": lambda o: kinds.MultiplicativeLR(o, lambda epoch: 0.1 if epoch == 60 else 1),
    "short table": lambda o: kinds.LambdaLR(o, lambda epoch: ([1] * 60 + [0.1] * 61)[epoch]),
    "short dip": lambda o: kinds.LambdaLR(o, lambda epoch: 0.1 if 58 <= epoch < 60 else 1),
    "failing later": lambda o: kinds.LambdaLR(o, failing_later),
}
OTHERS = {
    **{name: make for name, make in SCHEDULES.items() if name != "table"},
    "state in an array": lambda o: kinds.LambdaLR(o, in_an_array()),
    "table of factors": lambda o: kinds.MultiplicativeLR(o, lambda epoch: ([1, 0.99] * 61)[epoch]),
    "restarts": lambda o: kinds.CosineAnnealingWarmRestarts(o, 25),
    "one cycle": lambda o: kinds.OneCycleLR(o, 1, N_EPOCHS + 1, cycle_momentum=False),
    "cyclic": lambda o: kinds.CyclicLR(o, 0.1, 1, 10, cycle_momentum=False),
    "polynomial": lambda o: kinds.PolynomialLR(o, 50),
}


def torch_rates(make, watch, steps_first=True, **options):
    """Those that a loop trains at, on a loss that soon lies flat."""
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    scheduler = make(optimizer)
    stop = callback("torch", model=model, optimizer=optimizer, scheduler=scheduler, ideal=0, **options)
    rates = []
    for epoch in range(N_EPOCHS):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        if steps_first:
            scheduler.step()
        with stop.averaged():
            loss = 1 + 0.5**epoch
        if watch and stop(loss):
            break
        if not steps_first:
            scheduler.step()
    return rates


@pytest.mark.parametrize("budget", [None, N_EPOCHS])
@pytest.mark.parametrize("name", DROPS | OTHERS)
def test_the_rates_of_a_pytorch_scheduler_are_the_same_with_us(name, budget):
    make = (DROPS | OTHERS)[name]
    watched = torch_rates(make, True, budget=budget)
    assert watched == torch_rates(make, False)[: len(watched)]


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("steps_first", [False, True])
@pytest.mark.parametrize("name", DROPS)
def test_a_plateau_ends_only_after_training_at_the_last_rate(name, steps_first, average):
    rates = torch_rates(DROPS[name], True, steps_first, average=average, budget=N_EPOCHS)
    assert len(rates) > 65
    if "decay" not in name or average:
        assert len(rates) < N_EPOCHS


class OwnSchedule(keras.optimizers.schedules.LearningRateSchedule):
    def __init__(self):
        self.drop = 4 * 50

    def __call__(self, step):
        return keras.ops.where(step < self.drop, 0.1, 0.01)


@pytest.mark.parametrize("accumulation", [None, 4])
@pytest.mark.parametrize(
    "make",
    [
        lambda: (keras.optimizers.schedules.PiecewiseConstantDecay([4 * 50], [0.1, 0.01]), []),
        lambda: (OwnSchedule(), []),
        lambda: (
            0.1,
            [keras.callbacks.LearningRateScheduler(lambda epoch: ([0.1] * 50 + [0.01] * 60)[epoch])],
        ),
    ],
)
def test_keras_waits_for_a_drop(make, accumulation):
    rate, others = make()
    rows = np.zeros((4, 1), "float32")
    model = keras.Sequential([keras.Input((1,)), keras.layers.Dense(1)])
    model.compile(keras.optimizers.SGD(rate, gradient_accumulation_steps=accumulation), "mse")
    flat = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, logs: logs.update(val_loss=1 + 0.3**epoch)
    )
    stop = callback("keras", ideal=0)
    model.fit(rows, rows, batch_size=1, epochs=110, callbacks=[*others, flat, stop], verbose=0)
    assert 55 < stop.report.n_steps < 110 and math.isclose(model.optimizer.learning_rate, 0.01, rel_tol=1e-6)


@pytest.mark.parametrize(
    ("options", "is_told"),
    [({}, True), ({"wait_for_schedule": False}, False), ({"scheduler": "its own"}, False)],
)
def test_a_scheduler_that_we_were_not_given_gets_a_warning(options, is_told, recwarn):
    optimizer = torch.optim.SGD(network().parameters(), lr=0.1)
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [60])
    if "scheduler" in options:
        options = {"scheduler": scheduler}
    stop = callback("torch", optimizer=optimizer, **options)
    for loss in (3.0, 2.0, 1.0):
        stop(loss)
    assert ["scheduler=" in str(item.message) for item in recwarn] == [True] * is_told
