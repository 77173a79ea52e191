"""What the adapters for gradient boosting share."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from ssconverge._stopping import metric_names

from .lifecycle import TrainingAdapter


class BoosterAdapter(TrainingAdapter):
    """A position is a round, counted from the model's first."""

    _unit = "rounds"

    def _choose(self, results: Sequence[tuple[str, str]], trained_on: Collection[str]) -> int:
        """The index of the (data set, metric) to watch, among results in order of preference."""
        names = [f"{data}-{metric}" for data, metric in results]
        wanted = self._metric or self.monitor
        if wanted in names:
            return names.index(wanted)
        held_out = [
            i
            for i, (data, _) in enumerate(results)
            if data not in trained_on and not metric_names.is_training(data)
        ]
        if not held_out:
            raise ValueError(
                f"there is no validation set to watch; the metrics present are {sorted(names)}. Add one, or "
                "name a training metric in full with monitor="
            )
        for index in held_out:
            if wanted in (None, results[index][1]):
                return index
        raise self._missing(names)


def fingerprint(arrays: Iterable[Any]) -> str:
    """A short mark of some numbers, such as the labels of the evaluation sets."""
    return "-".join(f"{zlib.crc32(np.ascontiguousarray(item, float).tobytes()):x}" for item in arrays)


def same_rows(one: Any, other: Any, predict: Callable[[Any], Any]) -> bool:
    """Whether two data sets hold the same rows, in any order, going by labels and a model's predictions."""
    labels = one.get_label(), other.get_label()
    first, second = map(np.ravel, labels)
    if first.shape != second.shape or not first.size or not np.array_equal(np.sort(first), np.sort(second)):
        return False
    rows = [
        np.c_[np.reshape(p, (len(p), -1)), np.reshape(y, (len(p), -1))]
        for p, y in zip(map(predict, (one, other)), labels)
    ]
    if not np.ptp(rows[0][:, 0]):  # a model that has not split yet tells no rows apart
        return np.array_equal(first, second)
    first, second = (table[np.lexsort(table.T)] for table in rows)
    return bool(np.allclose(first, second, rtol=1e-6, atol=0))


def warn_of_dart() -> None:
    warnings.warn(
        "DART rescales earlier trees, so no earlier round can be restored; the last round's model is kept",
        stacklevel=3,
    )
