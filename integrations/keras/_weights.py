"""The weights of a Keras model."""

from __future__ import annotations

import functools
import importlib
import io
import math
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import keras
import numpy as np

from .._common.callers import private
from .._training.average import WHOLE
from .._training.weights import Entry, Network

N_SAMPLED = 4096  # elements in a fingerprint


class KerasNetwork(Network):
    """A weight is named by its place among the model's weights, as numpy names an array in a file."""

    def __init__(self, model: Any) -> None:
        self._model = model

    @staticmethod
    def to_bytes(values: dict[str, Any]) -> bytes:
        buffer = io.BytesIO()
        write_arrays(buffer, values)
        return buffer.getvalue()

    @staticmethod
    def from_bytes(data: bytes) -> dict[str, Any]:
        return dict(np.load(io.BytesIO(data)))

    @contextmanager
    def evaluating(self) -> Iterator[Any]:
        """A Keras model has no mode: a call evaluates it, unless the signal passes ``training=True``."""
        statistics = [(item, self.clone(item)) for item in self.to_average(()).values() if not item.trainable]
        is_torch = keras.backend.backend() == "torch"
        try:
            with importlib.import_module("torch").no_grad() if is_torch else nullcontext():
                yield self._model
        finally:
            for weight, before in statistics:
                weight.assign(before)

    def entries(self) -> dict[str, Entry]:
        trained = set(map(id, self._model.trainable_weights))
        return {
            f"arr_{place}": Entry(weight, id(weight) in trained, 4 * math.prod(weight.shape))
            for place, weight in enumerate(self._model.weights)
        }

    def n_trained(self) -> int:
        return len(self._model.trainable_weights)

    def checksum(self, value: Any) -> int:
        return WHOLE + zlib.crc32(keras.ops.convert_to_numpy(value.value).tobytes())

    def sampled_checksum(self, value: Any) -> int:
        sample = keras.ops.reshape(value.value, [-1])[:: math.prod(value.shape) // N_SAMPLED + 1]
        return zlib.crc32(keras.ops.convert_to_numpy(sample).tobytes())

    def copy(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: np.array(value.numpy()) for name, value in values.items()}

    def assign(self, values: Mapping[str, Any]) -> None:
        entries = self.entries()
        for name, value in values.items():
            entries[name].value.assign(value)
        for optimizer in optimizers(self._model):  # Keras would put an average back, and leaves it equal too
            if not (optimizer.use_ema and optimizer.built):
                continue
            lost = "its own average may later take the place of the best weights"
            averages = private(optimizer, "_model_variables_moving_average", (), lost)
            for weight, average in zip(private(optimizer, "_trainable_variables", (), lost), averages):
                if average is not None:
                    average.assign(weight)

    def to_average(self, known: Collection[str]) -> dict[str, Any]:
        lost = "the statistics of layers such as batch norm are not averaged"
        layers = [layer for layer in private(self._model, "_flatten_layers", list, lost)() if layer.trainable]
        statistics = {
            id(weight) for layer in layers for weight in private(layer, "_non_trainable_variables", (), lost)
        }
        found = {}
        for place, weight in enumerate(self._model.weights):
            wanted = weight.trainable or id(weight) in statistics or f"arr_{place}" in known
            if wanted and "float" in weight.dtype:
                found[f"arr_{place}"] = weight
        return found

    def is_trained(self, weight: Any) -> bool:
        return bool(weight.trainable)

    def has_full_precision(self, weight: Any) -> bool:
        return weight.dtype in ("float32", "float64")

    def clone(self, weight: Any) -> Any:
        return keras.ops.copy(keras.ops.stop_gradient(weight.value))

    def like(self, value: Any, weight: Any) -> Any:
        return keras.ops.convert_to_tensor(
            value, weight.dtype if self.has_full_precision(weight) else "float32"
        )

    def put(self, weight: Any, value: Any) -> None:
        weight.assign(keras.ops.cast(keras.ops.convert_to_tensor(value), weight.dtype))

    def blend(self, values: list[Any], weights: list[Any], share: float) -> list[Any]:
        present = [keras.ops.stop_gradient(weight.value) for weight in weights]
        return list(_blender()(values, present, np.asarray(share, "float32")))

    def export(self, value: Any) -> Any:
        return np.array(keras.ops.convert_to_numpy(value))


@functools.cache
def _blender() -> Any:
    """Each back end's way to blend in one pass over the weights. Plain operations would take three."""

    def blend(values: list[Any], weights: list[Any], share: Any) -> list[Any]:
        pairs = zip(values, weights)
        return [a + keras.ops.cast(share, a.dtype) * (keras.ops.cast(b, a.dtype) - a) for a, b in pairs]

    def in_place(values: list[Any], weights: list[Any], share: Any) -> list[Any]:
        return [a.lerp_(b.to(a.dtype), float(share)) for a, b in zip(values, weights)]

    backend = keras.backend.backend()
    if backend == "jax":
        return importlib.import_module("jax").jit(blend, donate_argnums=0)
    if backend == "tensorflow":
        return importlib.import_module("tensorflow").function(blend, jit_compile=True, autograph=False)
    return in_place if backend == "torch" else blend


def optimizers(model: Any) -> list[Any]:
    outer = getattr(model.optimizer, "inner_optimizer", model.optimizer)
    return [item for item in getattr(outer, "optimizers", [outer]) if hasattr(item, "use_ema")]


def write_arrays(stream: Any, weights: dict[str, Any]) -> None:
    # numpy's format has no bfloat16, which float32 holds exactly.
    np.savez(
        stream, **{name: w.astype(np.float32) if w.dtype.kind == "V" else w for name, w in weights.items()}
    )
