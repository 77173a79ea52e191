"""One way to train in each framework, so that one set of tests serves all.

Each trains a real model. With ``curve`` the validation metric is scripted; without it, it is the real loss.
``crash`` interrupts after that many epochs, and ``resume`` goes on from the framework's checkpoint.
"""

import importlib
import json
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import torch

RNG = np.random.default_rng(0)
X = RNG.normal(size=(96, 4)).astype("float32")
Y = (X[:, :1] - X[:, 1:2] + RNG.normal(0, 0.5, (96, 1))).astype("float32")
FIT, HELD = (X[:32], Y[:32]), (X[32:], Y[32:])


class Crash(Exception):
    pass


@dataclass
class Run:
    """What a test sees. A fingerprint is the model's prediction for one row."""

    folder: Path
    curve: object = None
    budget: int = 170
    metric: str = "loss"
    crash: int | None = None
    resume: bool = False
    drop: int | None = None  # a scheduler cuts the rate tenfold at this epoch
    reduce: bool = False  # ReduceLROnPlateau
    before: list = field(default_factory=list)  # callbacks that come before the stopper
    prints: dict = field(default_factory=dict)  # the fingerprint after each epoch trained
    final: float | None = None

    def evaluate(self, epoch, loss, fingerprint):
        if epoch == self.crash:
            raise Crash
        self.prints[epoch] = float(fingerprint)
        return float(loss if self.curve is None else self.curve[epoch])


def callback(framework, **options):
    return importlib.import_module(f"ssconverge.integrations.{framework}").SteadyStateCallback(**options)


def network():
    torch.manual_seed(0)
    return torch.nn.Linear(4, 1)


def loss_of(net, data):
    return torch.nn.functional.mse_loss(net(torch.as_tensor(data[0])), torch.as_tensor(data[1]))


def fingerprint(net):
    return net(torch.as_tensor(X[:1])).item()


def optimizer_and_scheduler(net, run):
    optimizer = torch.optim.SGD(net.parameters(), lr=0.02 if run.curve is not None else 0.1)
    if run.reduce:
        return optimizer, torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=40, eps=0)
    return optimizer, torch.optim.lr_scheduler.MultiStepLR(optimizer, [run.drop] if run.drop else [])


def train_torch(stop, run):
    net, start, path = network(), 0, run.folder / "last.pt"
    optimizer, scheduler = optimizer_and_scheduler(net, run)
    stop.model, stop.scheduler, stop.optimizer = net, scheduler, optimizer
    if run.resume:
        saved = torch.load(path)
        start = saved["epoch"] + 1
        for name, part in (("net", net), ("scheduler", scheduler), ("optimizer", optimizer), ("stop", stop)):
            part.load_state_dict(saved[name])
    try:
        with stop:
            for epoch in range(start, run.budget):
                if stop.report.stopped:
                    break
                optimizer.zero_grad()
                loss_of(net, FIT).backward()
                optimizer.step()
                with stop.averaged():
                    value = run.evaluate(epoch, loss_of(net, HELD).item(), fingerprint(net))
                stop(value)
                scheduler.step(*[value] * run.reduce)
                parts = {"net": net, "scheduler": scheduler, "optimizer": optimizer, "stop": stop}
                torch.save({"epoch": epoch} | {name: part.state_dict() for name, part in parts.items()}, path)
    finally:
        run.final = fingerprint(net)


def lightning_module(run):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, batch, index):
            self.log("train_loss", loss := loss_of(self.net, FIT))
            return loss

        def validation_step(self, batch, index):
            sane = self.trainer.sanity_checking or self.trainer.state.fn != "fit"
            value = (
                -9.0
                if sane
                else run.evaluate(self.current_epoch, loss_of(self.net, HELD), fingerprint(self.net))
            )
            self.log(f"val_{run.metric}", value, batch_size=1)

        def configure_optimizers(self):
            optimizer, scheduler = optimizer_and_scheduler(self.net, run)
            return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"}}

    return Module()


def train_lightning(stop, run, others=(), module=None, batches=1, **options):
    import lightning
    from lightning.pytorch.callbacks import ModelCheckpoint

    module, path = module or lightning_module(run), run.folder / "latest.ckpt"
    saver = ModelCheckpoint(run.folder, "latest", enable_version_counter=False)
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "accelerator": "cpu",
    }
    trainer = lightning.Trainer(
        max_epochs=run.budget, callbacks=[saver, *others, *run.before, stop], **quiet, **options
    )
    one_batch = torch.utils.data.DataLoader([0, 0] * batches, batch_size=2)
    try:
        trainer.fit(module, one_batch, one_batch, ckpt_path=path if run.resume else None)
    finally:
        run.final = fingerprint(module.net)
    return trainer, module


def train_keras(stop, run, rate=None, **options):
    import keras

    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(1)])
    model.compile(keras.optimizers.SGD(rate or (0.02 if run.curve is not None else 0.1)), "mse")

    def predict():
        return model(X[:1]).item()

    def script(epoch, logs):
        if "val_loss" in logs:
            logs[f"val_{run.metric}"] = run.evaluate(epoch, logs.pop("val_loss"), predict())

    hooks = keras.callbacks
    others = [hooks.LambdaCallback(on_epoch_end=script)]
    if run.crash or run.resume or run.curve is None:
        others.append(hooks.BackupAndRestore(str(run.folder), delete_checkpoint=False))
    after = [hooks.ReduceLROnPlateau(patience=40)] * run.reduce
    if run.drop:
        after.append(hooks.LearningRateScheduler(lambda epoch, lr: lr / 10 if epoch == run.drop else lr))
    try:
        with stop:
            callbacks = [*others, *run.before, stop, *after]
            model.fit(
                *FIT,
                epochs=run.budget,
                validation_data=HELD,
                validation_batch_size=64,
                verbose=0,
                callbacks=callbacks,
                **options,
            )
    finally:
        run.final = predict()


def train_transformers(stop, run, others=(), wrap=lambda model: model, **options):
    import transformers

    transformers.set_seed(0)
    sizes = {"hidden_size": 4, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 4}
    config = transformers.BertConfig(vocab_size=2, num_labels=1, max_position_embeddings=1, **sizes)
    model = wrap(transformers.BertForSequenceClassification(config))
    fit, held = ([{"inputs_embeds": x[None], "labels": y} for x, y in zip(*data)] for data in (FIT, HELD))

    def predict():
        return model.eval()(inputs_embeds=torch.as_tensor(X[:1, None])).logits.item()

    class Trainer(transformers.Trainer):
        def evaluation_loop(self, *args, **kwargs):
            output, epoch = super().evaluation_loop(*args, **kwargs), self.state.global_step - 1
            if "eval_loss" in output.metrics:
                loss = output.metrics.pop("eval_loss")
                output.metrics[f"eval_{run.metric}"] = (
                    run.evaluate(epoch, loss, predict()) if epoch >= 0 else -9.0
                )
            return output

    schedule = {"lr_scheduler_type": "constant"}
    if run.reduce:
        schedule = {
            "lr_scheduler_type": "reduce_lr_on_plateau",
            "lr_scheduler_kwargs": {"patience": 40, "eps": 0},
        }
        schedule["metric_for_best_model"] = "loss"
    settings = {
        "eval_strategy": "epoch",
        "eval_on_start": not run.resume,
        "learning_rate": 0.02,
        "use_cpu": True,
    }
    settings |= {
        "save_strategy": "epoch" if run.crash or run.resume or run.curve is None else "no",
        "save_total_limit": 1,
    }
    settings |= {"per_device_train_batch_size": 32, "per_device_eval_batch_size": 64, "disable_tqdm": True}
    args = transformers.TrainingArguments(
        run.folder, num_train_epochs=run.budget, **settings | schedule | options
    )
    optimizers = optimizer_and_scheduler(model, run) if run.drop else (None, None)
    trainer = Trainer(
        model,
        args,
        train_dataset=fit,
        eval_dataset=held,
        callbacks=[*others, *run.before, stop],
        optimizers=optimizers,
    )
    try:
        with stop:
            trainer.train(resume_from_checkpoint=run.resume or None)
    finally:
        run.final = predict()
    return trainer


def train_xgboost(stop, run):
    import xgboost

    fit, held, path = xgboost.DMatrix(*FIT), xgboost.DMatrix(*HELD), run.folder / "model.json"
    start = xgboost.Booster(model_file=path) if run.resume else None
    epoch = start.num_boosted_rounds() if start else 0

    def metric(predictions, data):
        if data is fit:
            return run.metric, -9.0
        epoch_now = epoch + len(run.prints)
        return run.metric, run.evaluate(
            epoch_now, np.mean((predictions - HELD[1][:, 0]) ** 2), predictions[0]
        )

    class Saver(xgboost.callback.TrainingCallback):
        def after_iteration(self, model, epoch, evals_log):
            model.save_model(path)
            return False

    params = {
        "eta": 0.03 if run.curve is not None else 0.3,
        "max_depth": 2,
        "disable_default_eval_metric": 1,
        "nthread": 1,
    }
    options = {"evals": [(held, "held"), (fit, "fitted")], "custom_metric": metric, "verbose_eval": False}
    model = xgboost.train(
        params, fit, run.budget - epoch, callbacks=[*run.before, stop, Saver()], xgb_model=start, **options
    )
    run.final = float(model.predict(held)[0])


def train_lightgbm(stop, run):
    import lightgbm

    fit, path = lightgbm.Dataset(FIT[0], FIT[1][:, 0]), run.folder / "model.txt"
    start = lightgbm.Booster(model_file=path) if run.resume else None
    epoch = start.current_iteration() if start else 0
    if run.resume:
        stop.load_state_dict(json.loads(path.with_suffix(".json").read_text()))

    def metric(predictions, data):
        if data is fit:
            return run.metric, -9.0, False
        value = run.evaluate(
            epoch + len(run.prints), np.mean((predictions - HELD[1][:, 0]) ** 2), predictions[0]
        )
        return run.metric, value, run.metric == "accuracy"

    def save(env):
        env.model.save_model(path)
        path.with_suffix(".json").write_text(json.dumps(stop.state_dict()))

    save.order = 40
    params = {
        "learning_rate": 0.03 if run.curve is not None else 0.3,
        "min_data_in_leaf": 3,
        "min_data_in_bin": 1,
    }
    params |= {"metric": "None", "verbose": -1, "num_threads": 1}
    sets = [fit, lightgbm.Dataset(HELD[0], HELD[1][:, 0])]
    model = lightgbm.train(
        params,
        fit,
        run.budget - epoch,
        sets,
        ["fitted", "held"],
        metric,
        start,
        callbacks=[*run.before, stop, save],
    )
    run.final = float(model.predict(HELD[0][:1])[0])


def train_catboost(stop, run, **params):
    import catboost

    path = run.folder / "done.json"
    done = json.loads(path.read_text()) if run.resume else 0

    def evaluate(self, approxes, targets, weights):
        if len(targets) == len(FIT[0]):
            return -9.0, 1
        predictions = np.array(approxes[0])
        return run.evaluate(done + len(run.prints), np.mean((predictions - targets) ** 2), predictions[0]), 1

    class Counter:
        def after_iteration(self, info):
            path.write_text(json.dumps(info.iteration))
            return True

    methods = {"evaluate": evaluate, "get_final_error": lambda self, error, weight: error}
    metric = type(run.metric, (), methods | {"is_max_optimal": lambda self: run.metric == "accuracy"})()
    params |= {"learning_rate": 0.03 if run.curve is not None else 0.3, "depth": 2, "thread_count": 1}
    if run.crash or run.resume:
        params |= {"save_snapshot": True, "snapshot_interval": 0}
    else:
        params["allow_writing_files"] = False
    model = catboost.CatBoostRegressor(
        run.budget, eval_metric=metric, train_dir=run.folder, verbose=0, **params
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(Can't|Failed to) optimi?ze method")
            model.fit(*FIT, eval_set=HELD, callbacks=[Counter(), *run.before, stop])
    except catboost.CatBoostError as error:  # which holds the text of ours
        causes = {"Crash": Crash, "RuntimeError": RuntimeError}
        raise next(
            (kind for name, kind in causes.items() if name in str(error).strip().splitlines()[-1]), ValueError
        )(error) from error
    run.final = float(model.predict(HELD[0][:1])[0])


def tuner(trainable, stop, folder, **options):
    from ray import tune

    config = tune.RunConfig(name="test", stop=stop, storage_path=str(folder), verbose=0)
    return tune.Tuner(trainable, run_config=config, **options)


def train_ray(stop, run):
    from ray import tune

    curve, budget, name, drop, (x, y), (x_held, y_held) = (
        run.curve,
        run.budget,
        f"val_{run.metric}",
        run.drop,
        FIT,
        HELD,
    )

    def trainable(config):
        weights = np.zeros((4, 1))
        for epoch in range(budget):
            lr = 0.01 if drop and epoch >= drop else 0.1
            weights -= lr * x.T @ (x @ weights - y) / len(x)
            loss = np.mean((x_held @ weights - y_held) ** 2) if curve is None else curve[epoch]
            tune.report({name: float(loss), "loss": -9.0 * epoch, "lr": lr, "hold": epoch < (drop or 0)})

    try:
        (result,) = tuner(trainable, stop, run.folder).fit()
    except tune.TuneError as error:
        raise ValueError(str(error)) from error
    run.prints = dict.fromkeys(range(result.metrics["training_iteration"]))


def train(framework, stop, folder, **settings):
    folder.mkdir(exist_ok=True)
    run = Run(folder, **settings)
    with pytest.raises(Crash) if run.crash else nullcontext():
        globals()[f"train_{framework}"](stop, run)
    return run
