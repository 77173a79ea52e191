"""Steady-state stopping for Keras 3."""

from __future__ import annotations

import io
import json
import math
import os
from typing import Any, Self

import numpy as np

from ssconverge import Detector
from ssconverge._extras import needs
from ssconverge._observation import read
from ssconverge._schedule import NO_SCHEDULE, RATE_CHANGE, Outlook, differs

with needs("keras"):
    import keras

from ._callers import caller_locals
from ._network import PARAMETERS, NetworkAdapter, changes_ahead

__all__ = ["SteadyStateCallback"]


class SteadyStateCallback(NetworkAdapter, keras.callbacks.Callback):
    __doc__ = f"""Stop a Keras fit on steady state, in place of ``EarlyStopping``.

    Beside ``BackupAndRestore`` it keeps its state in the same folder. Keras tells no callback of an
    exception: to get the best weights back after one too, run ``fit`` inside ``with callback:``.

    Parameters
    ----------
    monitor : str, optional
        The metric to watch; "val_loss" by default.
    {PARAMETERS}
    """

    def __init__(
        self,
        *,
        monitor: str | None = None,
        mode: str | None = None,
        restore_best: bool = True,
        wait_for_schedule: bool = True,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        keras.callbacks.Callback.__init__(self)
        options = {"restore_best": restore_best, "wait_for_schedule": wait_for_schedule}
        super().__init__(
            monitor=monitor, mode=mode, detector=detector, warmup=warmup, verbose=verbose, **options
        )

    def _copy_weights(self) -> Any:
        return [np.array(weight) for weight in self.model.get_weights()]

    def _load_weights(self, weights: Any) -> None:
        self.model.set_weights(weights)

    def _to_bytes(self, weights: Any) -> bytes:
        buffer = io.BytesIO()
        # numpy's format has no bfloat16, which float32 holds exactly.
        np.savez(buffer, *(w.astype(np.float32) if w.dtype.kind == "V" else w for w in weights))
        return buffer.getvalue()

    def _from_bytes(self, data: bytes) -> Any:
        return list(np.load(io.BytesIO(data)).values())

    def _loaded(self, state: Any) -> Self:
        fresh = super()._loaded(state)
        fresh.__dict__.update(_model=self._model, params=self.params)  # the fit that it is part of
        return fresh

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_model": None, "_others": []}

    def on_train_begin(self, logs: Any = None) -> None:
        # A callback is told neither of the other callbacks nor of how often the fit validates.
        self._others = getattr(caller_locals(keras.callbacks.CallbackList).get("self"), "callbacks", [])
        fit = caller_locals(keras.Model)
        self._validation_freq = fit.get("validation_freq", 1) if fit.get("validation_data") is not None else 1
        self._network = self._model
        self._last_change: int | None = None
        backups = [
            other.backup_dir for other in self._others if isinstance(other, keras.callbacks.BackupAndRestore)
        ]
        self._backup = (
            os.path.join(backups[0], "ssconverge.json") if backups and "://" not in str(backups[0]) else None
        )
        if self._backup and os.path.exists(self._backup):
            with open(self._backup, encoding="utf-8") as file:
                self.load_state_dict(json.load(file))
        self._begin(fit.get("initial_epoch", 0))
        self._skipped = self._stopped
        if self._skipped:  # the only way to keep a fit from its first epoch
            self._model._initial_epoch = self.params["epochs"]

    def _tell(self) -> bool:
        # Keras's bar is still open when an epoch ends, so the line waits for the next hook.
        return self._stopped

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        if self._name:
            super()._tell()
        if self._stopped:  # a BackupAndRestore that comes later in the list has set the first epoch again
            self._stay_stopped()
            self.model.stop_training = True
        self._ahead = self._outlook(epoch) if self.wait_for_schedule else NO_SCHEDULE

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs, every = logs or {}, self._validation_freq
        name = self._wanted(logs) or "val_loss"
        if name not in logs:
            if (epoch + 1) % every if isinstance(every, int) else epoch + 1 not in every:
                return
            raise self._missing(logs, name)
        if not self._name:
            self._watch(name, self._direction(name))
        if self._step(read(logs[name]), epoch, self._ahead):
            self.model.stop_training = True
        if self._backup:
            os.makedirs(os.path.dirname(self._backup), exist_ok=True)
            with open(f"{self._backup}.new", "w", encoding="utf-8") as file:
                json.dump(self.state_dict(), file)
            os.replace(f"{self._backup}.new", self._backup)

    def on_train_end(self, logs: Any = None) -> None:
        if self._skipped:
            self._model._initial_epoch = None
        self._restore()
        super()._tell()

    def _direction(self, name: str) -> str | None:
        """What a compiled metric says of itself."""
        metrics = [
            inner for outer in self.model.metrics for inner in getattr(outer, "metrics", None) or [outer]
        ]
        said = [
            getattr(metric, "_direction", None)
            for metric in metrics
            if metric.name == name.removeprefix("val_")
        ]
        return {"up": "max", "down": "min"}.get(said[0] or "") if said else None

    def _outlook(self, epoch: int) -> Outlook:
        optimizer = getattr(self.model.optimizer, "inner_optimizer", self.model.optimizer)
        if not hasattr(optimizer, "_learning_rate"):
            return NO_SCHEDULE
        lr, schedule, epochs = float(optimizer.learning_rate), optimizer._learning_rate, self.params["epochs"]
        ahead = reducible = False
        if isinstance(schedule, keras.optimizers.schedules.LearningRateSchedule):
            now = int(optimizer.iterations)
            ahead = changes_ahead(schedule, now, now + (epochs - epoch) * (self.params["steps"] or math.inf))
        for other in self._others:
            if isinstance(other, keras.callbacks.ReduceLROnPlateau):
                reducible = reducible or differs(lr, max(lr * other.factor, other.min_lr))
            elif isinstance(other, keras.callbacks.LearningRateScheduler):
                if self._last_change is None:
                    self._last_change = _last_change(other.schedule, lr, epoch, epochs)
                ahead = ahead or epoch <= self._last_change
        return Outlook(lr, RATE_CHANGE * ahead, reducible)


def _last_change(schedule: Any, lr: float, start: int, end: int) -> int:
    """Play a ``LearningRateScheduler``'s function through, as Keras will."""
    last, settled = -1, lr
    for epoch in range(start, min(end, start + 100_000)):
        try:
            lr = float(schedule(epoch, lr))
        except TypeError:
            lr = float(schedule(epoch))
        if differs(lr, settled):
            last, settled = epoch, lr
    return last
