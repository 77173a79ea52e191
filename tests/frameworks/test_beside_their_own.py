"""Set-ups that a framework's own early stopping accepts. Ours, beside it, must see the same values."""

import importlib
import subprocess
import sys
from contextlib import nullcontext
from datetime import timedelta

import catboost
import keras
import lightgbm
import numpy as np
import pytest
import torch
import transformers
import xgboost

from .harness import FIT, HELD, Run, X, Y, callback, loss_of, network, train_transformers
from .test_behaviour import CURVE

pytestmark = pytest.mark.filterwarnings("error:.*passed over:UserWarning")
PACKAGES = ["lightning.pytorch", "pytorch_lightning"]
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}


class Endless(torch.utils.data.IterableDataset):
    def __iter__(self):
        while True:
            yield 0


def module_of(package, log="step", manual=False):
    """A rate this high makes the loss fall and then rise."""

    class Module(package.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.automatic_optimization, self.n_batches = network(), not manual, 0

        def training_step(self, batch):
            self.n_batches += 1
            loss = loss_of(self.net, FIT) * (1 if self.n_batches < 12 else -1)
            self.log("train_loss", loss_of(self.net, FIT), on_epoch=True, batch_size=1)
            if manual:
                optimizer = self.optimizers(use_pl_optimizer=False)
                optimizer.zero_grad()
                self.manual_backward(loss)
                optimizer.step()
            return loss

        def validation_step(self, batch, index, dataloader_idx=0):
            if log in ("step", "both"):
                self.log(
                    "val_loss", loss_of(self.net, HELD) + dataloader_idx, on_step=log == "both", batch_size=1
                )

        def on_validation_epoch_end(self):
            if log == "validation end":
                self.log_dict({"val/loss": loss_of(self.net, HELD)})
            if log == "by hand":
                self.trainer.callback_metrics["val_loss"] = loss_of(self.net, HELD)

        def on_train_epoch_end(self):
            if log == "epoch end":
                self.log("val_loss", loss_of(self.net, HELD))

        def test_step(self, batch):
            self.log("test_loss", loss_of(self.net, HELD), batch_size=1)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.05)

    return Module()


# name: (the trainer's options, the module's, the metric to watch, and how many values it has)
LIGHTNING = {
    "plain": ({}, {}, "val_loss", 6),
    "sparse": ({"check_val_every_n_epoch": 2, "num_sanity_val_steps": 0}, {}, "val_loss", 3),
    "twice an epoch": ({"val_check_interval": 0.5}, {}, "val_loss", 12),
    "by batches": ({"val_check_interval": 3, "check_val_every_n_epoch": None}, {}, "val_loss", 8),
    "by time": ({"val_check_interval": timedelta(microseconds=1)}, {}, "val_loss", 24),
    "between steps": ({"val_check_interval": 1, "accumulate_grad_batches": 2}, {}, "val_loss", 24),
    "endless": ({"max_steps": 24, "val_check_interval": 4}, {}, "val_loss", 6),
    "own steps": ({}, {"manual": True}, "val_loss", 6),
    "each step too": ({}, {"log": "both"}, "val_loss", 6),
    "when validation ends": ({}, {"log": "validation end"}, "val/loss", 6),
    "when the epoch ends": ({}, {"log": "epoch end"}, "val_loss", 6),
    "by hand": ({}, {"log": "by hand"}, "val_loss", 6),
    "two loaders": ({}, {}, "val_loss/dataloader_idx_1", 6),
    "training metric": ({}, {}, "train_loss", 6),
    "no validation": ({"limit_val_batches": 0}, {}, "train_loss_epoch", 6),
    "reloading": ({"reload_dataloaders_every_n_epochs": 1}, {}, "val_loss", 6),
}


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("name", LIGHTNING)
def test_lightning(package, name):
    package, (options, ways, metric, count) = importlib.import_module(package), LIGHTNING[name]
    own = package.callbacks.EarlyStopping(metric, patience=99)
    if name == "by time":  # where its default fails
        own = package.callbacks.EarlyStopping(metric, patience=99, check_on_train_epoch_end=False)
    is_plain = metric in ("val_loss", "val/loss")
    stop = callback("lightning", monitor=None if is_plain else metric, caution=9)
    trainer = package.Trainer(
        max_epochs=6, callbacks=[own, stop], enable_checkpointing=False, **QUIET, **options
    )
    loader, module = torch.utils.data.DataLoader([0] * 4), module_of(package, **ways)
    train = torch.utils.data.DataLoader(Endless()) if name == "endless" else loader
    trainer.fit(module, train, [loader, loader] if name == "two loaders" else loader)
    assert (stop.report.n_steps, stop.report.best_value) == (count, own.best_score.item())
    if is_plain:
        assert loss_of(module.net, HELD).item() == pytest.approx(stop.report.best_value)


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.filterwarnings("ignore:.*was called without a model")
def test_lightning_tests_the_best_weights_or_says_that_it_does_not(package, tmp_path):
    package, loader = importlib.import_module(package), torch.utils.data.DataLoader([0] * 4)
    stop, module = callback("lightning", average=True), module_of(package)
    trainer = package.Trainer(max_epochs=6, callbacks=[stop], default_root_dir=tmp_path, **QUIET)
    trainer.fit(module, loader, loader)
    (scores,) = trainer.test(dataloaders=loader, verbose=False)
    assert scores["test_loss"] == pytest.approx(stop.report.best_value) and stop.report.best_step < 5
    with pytest.warns(UserWarning, match="not the report's best"):
        (scores,) = trainer.test(module, loader, trainer.checkpoint_callback.best_model_path, verbose=False)
    assert scores["test_loss"] > stop.report.best_value
    saved = torch.load(trainer.checkpoint_callback.best_model_path)["callbacks"][stop.state_key]
    assert type(saved["weights"]["net.weight"]) is torch.Tensor


def test_the_older_package_waits_for_its_averaging():
    package, loader = importlib.import_module("pytorch_lightning"), torch.utils.data.DataLoader([0] * 4)
    both = [callback("lightning"), package.callbacks.StochasticWeightAveraging(0.001, device=None)]
    trainer = package.Trainer(max_epochs=30, callbacks=both, enable_checkpointing=False, **QUIET)
    with pytest.warns(UserWarning, match="no validation has seen"):
        trainer.fit(module_of(package), loader, loader)
    assert trainer.current_epoch == 30


def test_the_older_package_is_enough():
    code = "import sys; sys.modules['lightning'] = None; import ssconverge.integrations.lightning as ours"
    code += "; import pytorch_lightning as pl; assert isinstance(ours.SteadyStateCallback(), pl.Callback)"
    subprocess.run([sys.executable, "-c", code], check=True)


def add_rarely(epoch, logs):
    if epoch % 3 == 2:
        logs["val_rare_error"] = CURVE[epoch]


# name: (the options of fit, those of their stopper and ours, how many values it sees)
KERAS = {
    "split": ({"validation_data": None, "validation_split": 0.3}, {}, 6),
    "every other": ({"validation_freq": 2}, {}, 3),
    "listed": ({"validation_freq": [2, 5]}, {}, 2),
    "training loss": ({"validation_data": None}, {"monitor": "loss", "mode": "auto", "verbose": 1}, 6),
    "compiled metric": ({}, {"monitor": "val_r2_score"}, 6),
    "part of the data": ({"steps_per_epoch": 1, "validation_steps": 1, "batch_size": 4}, {}, 6),
    "now and then": ({}, {"monitor": "val_rare_error", "mode": "min"}, 2),
}


@pytest.mark.parametrize("name", KERAS)
@pytest.mark.filterwarnings("ignore:Early stopping conditioned on metric")
def test_keras(name):
    options, shared, count = KERAS[name]
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(1)])
    model.compile(keras.optimizers.SGD(0.3), "mse", metrics=[keras.metrics.R2Score()])
    own = keras.callbacks.EarlyStopping(patience=99, **shared)
    stop = callback("keras", strict=name != "now and then", **shared)
    others = [keras.callbacks.LambdaCallback(on_epoch_end=add_rarely), own]
    with pytest.warns(UserWarning, match="passed over") if name == "now and then" else nullcontext():
        model.fit(*FIT, epochs=6, callbacks=[*others, stop], verbose=0, **{"validation_data": HELD} | options)
    assert (stop.report.n_steps, stop.report.best_value) == (count, own.best)


STEPS = {"eval_strategy": "steps", "save_strategy": "no"}
TRANSFORMERS = {
    "by epochs": ({}, 12),
    "by steps": (STEPS | {"eval_steps": 3}, 4),
    "by a share": (STEPS | {"eval_steps": 0.25}, 4),
    "delayed": (STEPS | {"eval_steps": 2, "eval_delay": 5}, 4),
    "saving the best": ({"save_strategy": "best", "load_best_model_at_end": True}, 12),
}


@pytest.mark.parametrize("name", TRANSFORMERS)
def test_transformers(name, tmp_path):
    options, count = TRANSFORMERS[name]
    options = options | {"metric_for_best_model": "loss", "eval_on_start": False}
    own, stop = transformers.EarlyStoppingCallback(99), callback("transformers", caution=9)
    trainer = train_transformers(stop, Run(tmp_path, budget=12), [own], **options)
    assert (stop.report.n_steps, stop.report.best_value) == (count, trainer.state.best_metric)
    assert trainer.evaluate()["eval_loss"] == stop.report.best_value


POSITIVE, CLASSES, GROUPS = np.exp(Y.ravel() / 2), (Y.ravel() > 0).astype(int), np.arange(96) // 8
# name: (the targets, and the parameters of XGBoost, LightGBM and CatBoost)
BOOSTING = {
    "Poisson": (
        POSITIVE,
        {"objective": "count:poisson"},
        {"objective": "poisson"},
        {"loss_function": "Poisson"},
    ),
    "Tweedie": (
        POSITIVE,
        {"objective": "reg:tweedie"},
        {"objective": "tweedie"},
        {"loss_function": "Tweedie:variance_power=1.5"},
    ),
    "quantile": (
        POSITIVE,
        {"objective": "reg:quantileerror", "quantile_alpha": 0.8},
        {"objective": "quantile"},
        {"loss_function": "Quantile:alpha=0.8"},
    ),
    "two metrics": (
        CLASSES,
        {"objective": "binary:logistic", "eval_metric": ["logloss", "aucpr"]},
        {"objective": "binary", "metric": ["auc", "binary_logloss"]},
        {"loss_function": "Logloss", "eval_metric": "AUC", "custom_metric": ["F1"]},
    ),
    "classes": (
        CLASSES + (X[:, 2] > 0),
        {"objective": "multi:softprob", "num_class": 3},
        {"objective": "multiclass", "num_class": 3},
        {"loss_function": "MultiClass"},
    ),
    "ranking": (
        CLASSES,
        {"objective": "rank:ndcg", "eval_metric": "ndcg@3-"},
        {"objective": "lambdarank", "eval_at": [3, 5]},
        {"loss_function": "YetiRank"},
    ),
}


@pytest.mark.parametrize("name", BOOSTING)
@pytest.mark.parametrize("framework", ["xgboost", "lightgbm", "catboost"])
def test_boosters(framework, name):
    y, *settings = BOOSTING[name]
    parts, stop = [slice(48), slice(48, None)], callback(framework, caution=9)
    groups = [GROUPS[part] if name == "ranking" else None for part in parts]
    if framework == "xgboost":
        fit, held = (xgboost.DMatrix(X[part], y[part], qid=qid) for part, qid in zip(parts, groups))
        options = {"evals": [(fit, "train"), (held, "held")], "verbose_eval": False}
        own = xgboost.train(settings[0], fit, 30, early_stopping_rounds=99, **options).best_iteration
        ours = xgboost.train(settings[0], fit, 30, callbacks=[stop], **options).best_iteration
    elif framework == "lightgbm":
        sizes = [8] * 6 if name == "ranking" else None
        fit, held = (lightgbm.Dataset(X[part], y[part], group=sizes) for part in parts)
        params = settings[1] | {"verbose": -1, "min_data": 3, "num_threads": 1}
        own, ours = (
            lightgbm.train(params, fit, 30, [fit, held], callbacks=[stopper]).best_iteration - 1
            for stopper in (lightgbm.early_stopping(99, first_metric_only=True, verbose=False), stop)
        )
    else:
        fit, held = (catboost.Pool(X[part], y[part], group_id=qid) for part, qid in zip(parts, groups))
        params = settings[2] | {
            "iterations": 30,
            "learning_rate": 0.3,
            "verbose": 0,
            "allow_writing_files": False,
        }
        own, ours = (
            catboost.CatBoost(params).fit(fit, eval_set=held, **stopper).tree_count_ - 1
            for stopper in ({"early_stopping_rounds": 99}, {"callbacks": [stop]})
        )
    assert (stop.report.n_steps, stop.report.best_step, ours) == (30, own, own)


def cat(stop, sets=HELD, **params):
    options = {"learning_rate": 0.3, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
    return catboost.CatBoostRegressor(300, **options, **params).fit(*FIT, eval_set=sets, callbacks=[stop])


@pytest.mark.parametrize("period", [1, 4])
def test_catboost_predicts_with_the_reports_best(period):
    model = cat(stop := callback("catboost"), [FIT, HELD], metric_period=period)
    assert stop.report.stopped and f"at round {model.tree_count_ - 1}." in str(stop.report)
    assert np.sqrt(np.mean((model.predict(HELD[0]) - HELD[1].ravel()) ** 2)) == pytest.approx(
        stop.report.best_value
    )


def test_catboost_says_when_it_keeps_another_round_and_refuses_the_training_set():
    with pytest.warns(UserWarning, match=r"CatBoost keeps the model of round .* model\.shrink"):
        cat(callback("catboost"), use_best_model=False)
    for sets in (None, FIT):
        with pytest.raises(catboost.CatBoostError, match="no validation set to watch"):
            cat(callback("catboost"), sets)
