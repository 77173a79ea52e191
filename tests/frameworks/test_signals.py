"""Training with a signal, with no validation set, and with a patience."""

import numpy as np
import pytest
import torch

import ssconverge as ssc

from ..helpers import STRICT, through_json
from .harness import FIT, Run, callback, network, train, train_lightning, train_transformers
from .test_behaviour import ALL, CURVE, NETWORKS, assert_best_is_back, fit  # noqa: F401


def predictions(framework, model):
    inputs = torch.as_tensor(FIT[0])
    if framework == "transformers":
        return model(inputs_embeds=inputs[:, None]).logits
    return (model.net if framework == "lightning" else model)(inputs)


class Probe:
    """Gives the loss of each training row, and notes how it was called."""

    def __init__(self, framework):
        self.framework = framework
        self.means = []
        self.first_rows = []

    def __call__(self, model):
        assert not torch.is_grad_enabled()
        assert self.framework == "keras" or not any(part.training for part in model.modules())
        predicted = predictions(self.framework, model)
        losses = (predicted - torch.as_tensor(FIT[1])) ** 2
        self.means.append(losses.mean().item())
        self.first_rows.append(predicted[0].item())
        return losses


def train_with_signal(framework, stop, folder, validates, **settings):
    run = Run(folder, **settings)
    if framework == "torch":
        net = network()
        stop.model, stop.optimizer = net, torch.optim.SGD(net.parameters(), lr=0.1)
        with stop:
            for _ in range(run.budget):
                stop.optimizer.zero_grad()
                ((predictions(framework, net) - torch.as_tensor(FIT[1])) ** 2).mean().backward()
                stop.optimizer.step()
                if stop():
                    break
                assert net.training
        run.final = predictions(framework, net)[0].item()
    elif validates:
        run = train(framework, stop, folder, **settings)
    elif framework == "lightning":
        train_lightning(stop, run, limit_val_batches=0)
    elif framework == "transformers":
        train_transformers(stop, run, eval_strategy="no", eval_on_start=False)
    return run


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize(
    ("framework", "validates"),
    [*((name, name != "torch") for name in NETWORKS), ("lightning", False), ("transformers", False)],
)
def test_a_signal_is_watched_once_an_epoch_and_its_best_model_comes_back(
    framework, validates, average, tmp_path
):
    probe = Probe(framework)
    stop = callback(framework, signal=ssc.RandomSubsetLoss(probe), average=average)
    run = train_with_signal(framework, stop, tmp_path, validates, budget=60)
    report = stop.report
    assert report.n_steps == report.extra_evals == len(probe.means) > 8
    assert report.stopped or report.n_steps == 60
    assert report.best_value == pytest.approx(min(probe.means))
    assert run.final == pytest.approx(probe.first_rows[report.best_step], abs=1e-5)


def test_a_signal_is_called_only_at_evaluations(tmp_path):
    probe = Probe("lightning")
    stop = callback("lightning", signal=ssc.RandomSubsetLoss(probe))
    train_lightning(stop, Run(tmp_path, budget=20), check_val_every_n_epoch=4)
    assert len(probe.means) == 5


def test_modes_and_batch_statistics_are_as_before_even_after_an_error():
    model = torch.nn.Sequential(torch.nn.BatchNorm1d(4), torch.nn.Dropout(), torch.nn.Linear(4, 1))
    model[1].eval()
    before = {name: value.clone() for name, value in model.state_dict().items()}

    def with_dropout(net):
        net.train()(torch.as_tensor(FIT[0]))
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        callback("torch", model=model, signal=ssc.WorstOfN(with_dropout))()
    assert [part.training for part in model] == [True, False, True]
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


def test_a_loaded_signal_goes_on_with_the_same_draws():
    def build():
        return callback("torch", model=network(), signal=ssc.RandomSubsetLoss(Probe("torch")))

    saved, loaded = build(), build()
    saved()
    loaded.load_state_dict(through_json(saved.state_dict()))
    with torch.no_grad():
        assert loaded.signal(loaded.model.eval()) == saved.signal(saved.model.eval())


def test_options_that_do_not_fit_a_signal_are_refused():
    signal = ssc.WorstOfN(lambda model: 1.0)
    with pytest.raises(ValueError, match="leave one of them out"):
        callback("keras", signal=signal, monitor="val_accuracy")
    with pytest.raises(ValueError, match="needs model="):
        callback("torch", signal=signal)()
    with pytest.raises(TypeError, match="pass it no value"):
        callback("torch", signal=signal, model=network())(1.0)
    with pytest.raises(TypeError, match="pass the loss"):
        callback("torch")()


@pytest.mark.filterwarnings(*STRICT, "ignore:'pin_memory'")
def test_a_trainer_with_no_evaluation_watches_its_logged_loss_and_keeps_its_last_weights(tmp_path):
    options = {"eval_strategy": "no", "eval_on_start": False, "logging_steps": 2, "save_strategy": "no"}
    stop, run = callback("transformers", monitor="loss", patience=4), Run(tmp_path, budget=400)
    trainer = train_transformers(stop, run, **options)
    logged = [row["loss"] for row in trainer.state.log_history if "loss" in row]
    assert stop.report.stopped and stop.report.n_steps == len(logged) < 200
    assert stop.report.best_value == min(logged)

    plain = Run(tmp_path, budget=trainer.state.global_step)
    train_transformers(callback("transformers", monitor="loss", restore_best=False), plain, **options)
    assert run.final == plain.final
    with pytest.raises(ValueError, match="monitor='loss'"):
        train_transformers(callback("transformers"), run, **options)


@pytest.mark.parametrize(
    ("options", "is_told"), [({}, True), ({"restore_best": False}, False), ({"monitor": "val_loss"}, False)]
)
def test_a_user_is_told_once_if_lucky_weights_will_be_restored(options, is_told, recwarn):
    stop = callback("torch", model=network(), **options)
    for loss in np.random.default_rng(0).chisquare(32, 300):
        stop(loss)
    assert ["luck" in str(item.message) for item in recwarn] == [True] * is_told


@pytest.mark.parametrize("framework", ALL)
def test_a_patience_is_an_upper_limit_even_with_a_drop_ahead(framework, fit):  # noqa: F811
    stop = callback(framework, patience=3)
    run = fit(stop, curve=CURVE, drop=100)
    assert (stop.report.best_step, stop.report.n_steps, len(run.prints)) == (12, 16, 16)
    assert "patience" in str(stop.report)
    assert_best_is_back(framework, run, 12)


def test_a_trainer_whose_loss_is_nan_has_not_reached_0(tmp_path):
    def spoil(model):
        torch.nn.init.constant_(model.classifier.bias, np.nan)
        return model

    stop = callback("transformers", monitor="loss", ideal=0)
    options = {"eval_strategy": "no", "eval_on_start": False, "logging_steps": 1, "save_strategy": "no"}
    train_transformers(stop, Run(tmp_path, budget=20), wrap=spoil, **options)
    assert stop.report.reason is ssc.Reason.NON_FINITE


def test_a_checkpoint_does_not_keep_an_earlier_runs_weights(tmp_path):
    for restores in (True, False):
        train_transformers(callback("transformers", restore_best=restores), Run(tmp_path, budget=6))
        assert (tmp_path / "checkpoint-6" / "ssconverge_best.pt").exists() == restores


@pytest.mark.parametrize("had_signal", [True, False])
def test_a_run_is_resumed_only_on_what_it_was_watching(had_signal, tmp_path):
    def build(has_signal):
        return callback("lightning", signal=ssc.RandomSubsetLoss(Probe("lightning")) if has_signal else None)

    train_lightning(build(had_signal), Run(tmp_path, budget=5))
    with pytest.raises(ValueError, match="has been watching"):
        train_lightning(build(not had_signal), Run(tmp_path, budget=9, resume=True))
