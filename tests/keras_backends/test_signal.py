"""A signal sees the trained weights on every back end, and leaves the batch statistics alone."""

import keras
import numpy as np
import pytest

import ssconverge as ssc
from ssconverge.integrations.keras import SteadyStateCallback

X = np.random.default_rng(0).normal(size=(64, 4)).astype("float32")
Y = X[:, :1] + np.random.default_rng(1).normal(0, 0.5, (64, 1)).astype("float32")


def fitted(callbacks, epochs):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((4,)), keras.layers.BatchNormalization(), keras.layers.Dense(1)])
    model.compile(keras.optimizers.SGD(0.1), "mse")
    model.fit(X, Y, epochs=epochs, shuffle=False, verbose=0, callbacks=callbacks)
    return model


def losses(model, **options):
    return (keras.ops.convert_to_numpy(model(X, **options)) - Y) ** 2


@pytest.mark.parametrize("average", [False, True])
def test_the_best_value_is_that_of_the_model_that_comes_back(average):
    stop = SteadyStateCallback(signal=ssc.RandomSubsetLoss(losses), average=average)
    model = fitted([stop], 12)
    assert stop.report.best_step > 3
    assert losses(model).mean() == pytest.approx(stop.report.best_value, rel=1e-5)


def test_a_signal_in_training_mode_changes_no_weight():
    signal = ssc.RandomSubsetLoss(lambda model: losses(model, training=True))
    watched = fitted([SteadyStateCallback(signal=signal, restore_best=False)], 5)
    for ours, plain in zip(watched.get_weights(), fitted([], 5).get_weights()):
        np.testing.assert_array_equal(ours, plain)
