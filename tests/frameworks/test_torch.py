import math

import pytest
import torch
from torch.optim import lr_scheduler as kinds

from ssconverge.integrations._training.torch_schedules import outlook
from ssconverge.integrations.torch import SteadyStateCallback, SteadyStateLR

from ..helpers import through_json
from .harness import network
from .test_behaviour import CURVE, EXPECTED, FLAT

SCHEDULES = {
    "step": lambda o: kinds.StepLR(o, 25),
    "no step": lambda o: kinds.StepLR(o, 5, gamma=1),
    "milestones": lambda o: kinds.MultiStepLR(o, [10, 30, 500]),
    "exponential": lambda o: kinds.ExponentialLR(o, 0.9),
    "cosine": lambda o: kinds.CosineAnnealingLR(o, 60),
    "linear": lambda o: kinds.LinearLR(o, 1, 0.1, 20),
    "lambda": lambda o: kinds.LambdaLR(o, lambda step: 1 if step < 40 else 0.1),
    "table": lambda o: kinds.LambdaLR(o, lambda step: ([1] * 20 + [0.1] * 41)[step]),
    "multiplicative": lambda o: kinds.MultiplicativeLR(o, lambda step: 0.9),
    "sequential": lambda o: kinds.SequentialLR(o, [kinds.LinearLR(o), kinds.MultiStepLR(o, [20])], [5]),
    "chained": lambda o: kinds.ChainedScheduler([kinds.ConstantLR(o), kinds.MultiStepLR(o, [20])]),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_the_outlook_matches_what_the_scheduler_then_does(name):
    optimizer = torch.optim.SGD(network().parameters(), lr=1)
    scheduler, seen = SCHEDULES[name](optimizer), []
    for step in range(60):
        seen.append(outlook([optimizer], [(scheduler, 60 - step)]))
        optimizer.step()
        scheduler.step()
    changes = [
        any(not math.isclose(later.lr, now.lr) for later in seen[step:]) for step, now in enumerate(seen)
    ]
    assert [bool(now.hold) for now in seen[:-1]] == changes[:-1]


def test_a_loop_after_a_stop_is_another_run():
    stop = SteadyStateCallback()
    for _ in range(2):
        assert any(stop(torch.tensor([value], requires_grad=True)) for value in CURVE)
        assert stop.report == EXPECTED


def test_tied_and_half_precision_weights_are_saved_once_and_whole():
    net = torch.nn.Sequential(
        torch.nn.Linear(64, 64), torch.nn.BatchNorm1d(64), torch.nn.Linear(64, 64)
    ).bfloat16()
    net[2].weight = net[0].weight
    stop, best = SteadyStateCallback(model=net), net[0].weight.clone()
    stop(1.0)
    state = through_json(stop.state_dict())
    assert len(state["weights"][0]) < 2 * 64 * 64 * 2 * 4 / 3
    torch.nn.init.ones_(net[0].weight)
    with pytest.raises(ValueError, match="weights are damaged"):
        stop.load_state_dict(state | {"weights": ["AAAA"]})
    with SteadyStateCallback(model=net) as loaded:
        loaded.load_state_dict(state)
    assert torch.equal(net[2].weight, best)


def test_the_scheduler_cuts_until_a_cut_gains_nothing():
    optimizer = torch.optim.SGD(network().parameters(), lr=1)
    scheduler = SteadyStateLR(optimizer, factor=0.5)
    for value in FLAT:
        scheduler.load_state_dict(through_json(scheduler.state_dict()))
        if scheduler.step(value + max(scheduler.get_last_lr()[0], 0.25)):  # the third cut gains nothing
            break
    assert scheduler.report.stopped and scheduler.get_last_lr() == [0.125]


@pytest.mark.parametrize("batches", [1, 7])
@pytest.mark.parametrize(("drop", "holds"), [(90, True), (100, False), (500, False)])
def test_only_a_drop_within_the_budget_holds_a_plateau(batches, drop, holds):
    optimizer = torch.optim.SGD(network().parameters(), lr=1)
    scheduler = kinds.MultiStepLR(optimizer, [drop * batches])
    stop = SteadyStateCallback(scheduler=scheduler, budget=100)
    for value in FLAT[:80]:
        for _ in range(batches):
            optimizer.step()
            scheduler.step()
        if stop(value):
            break
    assert stop.report.stopped != holds


def test_a_used_up_budget_restores_and_training_on_is_told_of():
    net = network()
    stop = SteadyStateCallback(model=net, budget=18)
    for epoch in range(18):
        net.bias.data.fill_(epoch)
        assert not stop(CURVE[epoch])
    assert net.bias.item() == 12
    with pytest.warns(UserWarning, match="budget of 18 was used up"):
        stop(CURVE[18])
    with SteadyStateCallback(model=net, budget=15) as stop:
        for epoch in range(18):
            net.bias.data.fill_(epoch)
            stop(CURVE[epoch])
            assert net.bias.item() == epoch


def test_a_loop_may_name_its_metric():
    stop = SteadyStateCallback(monitor="val_accuracy")
    any(stop({"val_loss": 1.0, "val_accuracy": 1 / value / 2}) for value in CURVE)
    assert (stop.report.best_step, stop.report.best_value) == (12, 0.5)
    assert SteadyStateCallback(monitor="val_accuracy", mode="min").mode == "min"
    with pytest.raises(ValueError, match=r"'val_accuracy' is missing.*val_loss"):
        stop({"val_loss": 1.0})
