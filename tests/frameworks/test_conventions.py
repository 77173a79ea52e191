"""What is particular to one framework."""

import keras
import lightgbm
import lightning
import numpy as np
import pytest
import torch
import xgboost
from lightning.pytorch.callbacks import OnExceptionCheckpoint
from ray import tune
from sklearn.model_selection import cross_validate

from ..helpers import replay
from .harness import (
    FIT,
    HELD,
    Crash,
    Run,
    X,
    Y,
    callback,
    fingerprint,
    lightning_module,
    train_keras,
    train_lightning,
    train_transformers,
    tuner,
)
from .test_behaviour import CURVE, EXPECTED, FLAT


def test_lightning_waits_for_min_epochs(tmp_path):
    flags = []
    watcher = lightning.pytorch.callbacks.LambdaCallback(
        on_train_epoch_start=lambda t, m: flags.append(t.should_stop)
    )
    stop, run = (
        callback("lightning"),
        Run(tmp_path, np.r_[FLAT[:45], FLAT[45:] - np.arange(355) / 16], budget=70),
    )
    train_lightning(stop, run, [watcher], min_epochs=50)
    assert len(run.prints) == 70 and not any(flags)


def test_lightning_leaves_another_callbacks_flag_and_its_own_report_alone(tmp_path):
    stop, run = callback("lightning"), Run(tmp_path, CURVE)
    other = lightning.pytorch.callbacks.EarlyStopping("val_loss", patience=2, check_on_train_epoch_end=False)
    trainer, module = train_lightning(stop, run, [other])
    trainer.validate(module, [0], verbose=False)
    assert len(run.prints) == stop.report.n_steps == 15


def test_lightning_saves_the_latest_weights_on_an_exception(tmp_path):
    run = Run(tmp_path, CURVE, crash=20)
    with pytest.raises(Crash):
        train_lightning(callback("lightning"), run, [OnExceptionCheckpoint(tmp_path, "crash")])
    module = lightning_module(run)
    module.load_state_dict(torch.load(tmp_path / "crash.ckpt")["state_dict"])
    assert run.final == run.prints[12]
    assert (
        fingerprint(module.net) == pytest.approx(2 * run.prints[19] - run.prints[18], abs=0.002) != run.final
    )


def test_lightning_without_validation(tmp_path):
    with pytest.raises(ValueError, match=r"no metric is clearly the validation loss.*train_loss"):
        train_lightning(callback("lightning"), Run(tmp_path), limit_val_batches=0)
    stop = callback("lightning", monitor="train_loss")
    train_lightning(stop, Run(tmp_path), limit_val_batches=0)
    assert stop.report.stopped


def test_lightning_with_a_metric_logged_at_the_epochs_end(tmp_path):
    stop, run = callback("lightning", monitor="late_loss"), Run(tmp_path, FLAT)
    module = lightning_module(run)
    type(module).on_train_epoch_end = lambda self: self.log("late_loss", CURVE[self.current_epoch])
    train_lightning(stop, run, module=module)
    assert stop.report == EXPECTED


def test_keras_with_a_schedule_in_the_optimizer(tmp_path):
    rate = keras.optimizers.schedules.PiecewiseConstantDecay([50], [0.02, 0.002])
    for wait, steps in ((True, 81), (False, replay(FLAT).n_steps)):
        stop = callback("keras", wait_for_schedule=wait)
        train_keras(stop, Run(tmp_path, FLAT), rate)
        assert stop.report.n_steps == steps


def test_keras_validating_every_other_epoch(tmp_path):
    stop = callback("keras")
    train_keras(stop, Run(tmp_path, np.repeat(CURVE, 2)), validation_freq=2)
    assert stop.report == EXPECTED


def test_keras_takes_the_direction_from_the_metric_and_goes_on_from_initial_epoch():
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(1)])
    model.compile("sgd", "mse", metrics=[keras.metrics.R2Score(name="fit")])
    stop, options = callback("keras", monitor="val_fit"), {"validation_data": HELD, "verbose": 0}
    values = model.fit(*FIT, epochs=3, callbacks=[stop], **options).history["val_fit"]
    values += model.fit(*FIT, epochs=5, initial_epoch=3, callbacks=[stop], **options).history["val_fit"]
    assert (stop.report.n_steps, stop.report.best_value) == (5, max(values))
    with pytest.raises(ValueError, match=r"'val_loss' is missing.*'loss'"):
        model.fit(*FIT, callbacks=[callback("keras")], verbose=0)


def test_transformers_default_decay_is_waited_for(tmp_path):
    stop = callback("transformers")
    trainer = train_transformers(stop, Run(tmp_path, FLAT, budget=60), lr_scheduler_type="linear")
    assert trainer.state.global_step == 60 and not stop.report.stopped
    stop = callback("transformers", wait_for_schedule=False)
    train_transformers(stop, Run(tmp_path, CURVE), lr_scheduler_type="linear").evaluate()
    assert stop.report == EXPECTED


def test_transformers_wrong_guess_of_the_direction_is_refused(tmp_path):
    with pytest.raises(ValueError, match="greater_is_better is True, which does not fit the name 'eval_wer'"):
        train_transformers(
            callback("transformers"), Run(tmp_path, CURVE, metric="wer"), metric_for_best_model="wer"
        )


def booster(framework, stop, eval_set=(HELD,), **params):
    sets = [(x, y.ravel()) for x, y in eval_set]
    if framework == "xgboost":
        model = xgboost.XGBRegressor(n_estimators=300, max_depth=2, n_jobs=1, callbacks=[stop], **params)
        return model, {"eval_set": sets, "verbose": False}
    model = lightgbm.LGBMRegressor(n_estimators=300, min_child_samples=3, n_jobs=1, verbose=-1, **params)
    return model, {"eval_set": sets, "callbacks": [stop]}


@pytest.mark.parametrize("framework", ["xgboost", "lightgbm"])
class TestBoosters:
    def test_predictions_use_the_best_round(self, framework):
        stop = callback(framework)
        model, options = booster(framework, stop)
        error = np.mean(
            (model.fit(FIT[0], FIT[1].ravel(), **options).predict(HELD[0]) - HELD[1].ravel()) ** 2
        )
        assert stop.report.best_value == pytest.approx(
            error**0.5 if framework == "xgboost" else error, rel=1e-5
        )
        assert stop.report.best_step < stop.report.n_steps - 1

    def test_folds_do_not_leak(self, framework):
        model, options = booster(framework, callback(framework))
        folds = [(np.arange(30), np.arange(30, 96))] * 2
        first, second = cross_validate(model, X, Y.ravel(), cv=folds, params=options)["test_score"]
        assert first == second > 0.3

    def test_the_training_set_alone_is_refused(self, framework):
        model, options = booster(framework, callback(framework), [FIT])
        with pytest.raises(ValueError, match="no validation set to watch"):
            model.fit(*options["eval_set"][0], **options)

    def test_dart_warns(self, framework):
        dart = {"booster": "dart", "rate_drop": 0.1} if framework == "xgboost" else {"boosting_type": "dart"}
        model, options = booster(framework, callback(framework), **dart)
        with pytest.warns(UserWarning, match="DART rescales"):
            model.set_params(n_estimators=40).fit(FIT[0], FIT[1].ravel(), **options)

    def test_the_frameworks_own_cv(self, framework):
        stop = callback(framework)
        if framework == "xgboost":
            means = xgboost.cv({"nthread": 1}, xgboost.DMatrix(X, Y), 300, callbacks=[stop])["test-rmse-mean"]
        else:
            params, data = {"verbose": -1, "min_data": 3, "num_threads": 1}, lightgbm.Dataset(X, Y.ravel())
            means = lightgbm.cv(params, data, 300, stratified=False, callbacks=[stop])["valid l2-mean"]
        assert stop.report.stopped and len(means) == stop.report.best_step + 1
        assert min(means) == pytest.approx(stop.report.best_value)


@pytest.mark.xdist_group("ray")
def test_ray_stops_a_whole_experiment(local_ray, tmp_path):
    stop, config = callback("ray", experiment=True), tune.TuneConfig(num_samples=500, reuse_actors=True)
    space = {"x": tune.randint(0, 4)}
    results = tuner(
        lambda c: {"loss": c["x"] ** 2}, stop, tmp_path, param_space=space, tune_config=config
    ).fit()
    done = [result for result in results if result.metrics and "loss" in result.metrics]
    assert stop.report.stopped and stop.report.best_value == 0
    assert 30 <= stop.report.n_steps == len(done) == len(stop.reports) < 400
