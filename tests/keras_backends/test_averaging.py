"""Averaging under Keras, on the back end that KERAS_BACKEND names. `make test-keras` runs the other two."""

import os

import numpy as np
import pytest

os.environ.setdefault("KERAS_BACKEND", "torch")

import keras

from ssconverge.integrations.keras import SteadyStateCallback

pytestmark = pytest.mark.filterwarnings("error:.*average:UserWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(128, 4)).astype("float32")
Y = (X[:, :1] - X[:, 1:2] + RNG.normal(0, 0.5, (128, 1))).astype("float32")
HELD = X[64:], Y[64:]


class Watcher(keras.callbacks.Callback):
    """Keeps the weights that each epoch's training begins with, and crashes in one validation."""

    def __init__(self, crash=None):
        self.seen, self.crash = [], crash

    def on_train_batch_begin(self, batch, logs=None):
        if batch == 0:
            self.seen.append(np.concatenate([w.ravel() for w in self.model.get_weights()]).tolist())

    def on_test_batch_end(self, batch, logs=None):
        if len(self.seen) == self.crash:
            raise KeyboardInterrupt


def build(dtype="float32", **options):
    keras.utils.set_random_seed(0)
    layers = [
        keras.layers.Dense(8, trainable=False),
        keras.layers.BatchNormalization(momentum=0.5),
        keras.layers.Dense(8, dtype=dtype),
        keras.layers.Dense(1),
    ]
    model = keras.Sequential([keras.Input((4,)), *layers])
    model.compile(keras.optimizers.SGD(0.05, **options), "mse")
    return model


def fit(model, *callbacks, epochs=10, **options):
    options |= {"batch_size": 8, "shuffle": False, "validation_data": HELD, "verbose": 0}
    return model.fit(X[:64], Y[:64], epochs=epochs, callbacks=list(callbacks), **options).history["val_loss"]


def score(model):
    return model.evaluate(*HELD, batch_size=8, verbose=0)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_training_is_unchanged_and_the_model_and_a_checkpoint_score_the_best(tmp_path, dtype):
    raw_losses = fit(build(dtype), plain := Watcher())
    model, stop, path = (
        build(dtype),
        SteadyStateCallback(average=True, caution=9),
        tmp_path / "best.weights.h5",
    )
    saver = keras.callbacks.ModelCheckpoint(path, save_best_only=True, save_weights_only=True)
    losses = fit(model, ours := Watcher(), stop, saver)
    assert ours.seen == plain.seen and losses[-1] != raw_losses[-1]
    assert score(model) == pytest.approx(stop.report.best_value, rel=1e-6)
    (loaded := build(dtype)).load_weights(path)
    assert score(loaded) == pytest.approx(min(losses), rel=1e-6)
    assert not any(name.endswith(("arr_0", "arr_1")) for name in stop._saved_apart()[1])  # the frozen layer


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.filterwarnings("ignore:this training went on from an earlier one")
def test_a_backup_goes_on_as_the_run_that_was_not_interrupted(tmp_path, first):
    def callbacks():
        both = [SteadyStateCallback(average=True, caution=9), keras.callbacks.BackupAndRestore(str(tmp_path))]
        return both if first else both[::-1]

    whole = fit(build(), *callbacks())
    with pytest.raises(KeyboardInterrupt):
        fit(build(), Watcher(crash=6), *callbacks())
    assert fit(build(), *callbacks()) == whole[5:]


def test_a_fit_after_a_crashed_validation_begins_with_the_trained_weights():
    fit(build(), plain := Watcher())
    model, stop = build(), SteadyStateCallback(average=True)
    with pytest.raises(KeyboardInterrupt):
        fit(model, Watcher(crash=6), stop)
    fit(model, ours := Watcher(), stop, epochs=1)
    assert ours.seen == plain.seen[6:7]


def test_what_cannot_be_averaged_is_refused():
    with pytest.raises(ValueError, match="use_ema=True, so average=True would average twice"):
        fit(build(use_ema=True), SteadyStateCallback(average=True))
    with pytest.raises(ValueError, match="'loss' is from training"):
        fit(build(), SteadyStateCallback(average=True, monitor="loss"))
