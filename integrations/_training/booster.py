"""What the adapters for gradient boosting share."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from ssconverge import _metrics

from .lifecycle import TrainingAdapter

MONITOR = """monitor : str, optional
        A metric such as "auc", or a data set and a metric such as "valid-auc". By default the
        framework's own choice for early stopping, on data that are not trained on."""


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
            if data not in trained_on and not _metrics.is_training(data)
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


def warn_of_dart() -> None:
    warnings.warn(
        "DART rescales earlier trees, so no earlier round can be restored; the last round's model is kept",
        stacklevel=3,
    )
