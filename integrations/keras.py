"""Steady-state stopping for Keras 3."""

from __future__ import annotations

import io
import json
import math
import os
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from ssconverge import _metrics
from ssconverge._extras import needs
from ssconverge._schedules import NO_SCHEDULE, RATE_CHANGE, Outlook, differs

with needs("keras"):
    import keras

from ._common.callers import caller_locals, calling_object
from ._common.options import documented
from ._common.runs import Start
from ._training.network import NetworkAdapter, changes_ahead

__all__ = ["SteadyStateCallback"]


@documented
class SteadyStateCallback(NetworkAdapter, keras.callbacks.Callback):
    """Stop a Keras fit on steady state, in place of ``EarlyStopping``.

    Beside ``BackupAndRestore`` it keeps its state in the same folder. Keras tells no callback of an
    exception: to get the best weights back after one too, run ``fit`` inside ``with callback:``.

    Parameters
    ----------
    ...
    """

    _framework = "keras"
    _live = (*NetworkAdapter._live, "_model", "params", "_given", "_fit")

    @property
    def _unit(self) -> str:  # type: ignore[override]
        return "epochs" if self._fit.validation_freq == 1 else "evaluations"

    def _configure(self, arguments: Mapping[str, Any]) -> None:
        keras.callbacks.Callback.__init__(self)
        self._fit = _Fit()
        self._given: dict[int, Any] = {}  # the model that Keras last set, by thread
        super()._configure(arguments)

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

    def set_model(self, model: Any) -> None:
        super().set_model(model)
        self._given[threading.get_ident()] = model

    def on_train_begin(self, logs: Any = None) -> None:
        with self._claim.lock:
            self._claim.take(threading.current_thread())
            self._model = self._network = self._given.pop(threading.get_ident(), self.model)
            self._fit = fit = _Fit()
            if fit.backup and os.path.exists(fit.backup):
                with open(fit.backup, encoding="utf-8") as file:
                    self.load_state_dict(json.load(file))
                self._begin_fit(None)  # a backup is at its own position
                fit.skipped = self.report.stopped
                if fit.skipped:  # the only way to keep a fit from its first epoch
                    self._model._initial_epoch = self.params["epochs"]

    def _begin_fit(self, epoch: int | None) -> None:
        """A model that is compiled again begins another phase."""
        self._fit.begun = True
        subject = [item for item in (self.model, self.model.optimizer) if item is not None]
        self._begin_training(threading.current_thread(), Start(tuple(subject), epoch))

    def _tell(self, stopped: bool) -> None:
        """Keras's bar is still open when an epoch ends, so the line waits for the next hook."""

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        with self._claim.turn(threading.current_thread()):
            if not self._fit.begun:
                self._begin_fit(epoch)
            stopped = self.report.stopped
            if self._metric:
                super()._tell(stopped)
            if stopped:
                self._stay_stopped()
                self.model.stop_training = True
            self._fit.ahead = self._outlook(epoch) if self.wait_for_schedule else NO_SCHEDULE

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs = logs or {}
        with self._claim.turn(threading.current_thread()):
            name = self._wanted(logs) or "val_loss"
            if name in logs:
                self._watch(name, self._own_direction(name), self._own_ideal(name))
                self._plan(epoch + 1, self.params["epochs"])
                if self._step(logs[name], epoch, self._fit.ahead):
                    self.model.stop_training = True
            elif self._fit.should_validate(epoch, logs):
                raise self._missing(logs, name)
            self._run.position = max(self._run.position, epoch)
            if backup := self._fit.backup:
                os.makedirs(os.path.dirname(backup), exist_ok=True)
                with open(f"{backup}.new", "w", encoding="utf-8") as file:
                    json.dump(self.state_dict(), file)
                os.replace(f"{backup}.new", backup)

    def on_train_end(self, logs: Any = None) -> None:
        with self._claim.turn(threading.current_thread()):
            if self._fit.skipped:
                self._model._initial_epoch = None
            if self._fit.begun:
                self._end_training(threading.current_thread())
                super()._tell(self.report.stopped)
                if not self._metric and self._fit.validation_freq is None:
                    raise self._missing(logs or {}, self.monitor or "val_loss")

    def _own_direction(self, name: str) -> str | None:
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

    def _own_ideal(self, name: str) -> float | None:
        """0 for the model's loss, if that is made of cross-entropies and errors alone."""
        losses = keras.tree.flatten(getattr(self.model, "loss", None))
        names = [getattr(loss, "name", None) or getattr(loss, "__name__", str(loss)) for loss in losses]
        certain = names and all(_metrics.ideal(str(item), "min") == 0 for item in names)
        return 0.0 if name.removeprefix("val_") == "loss" and certain else None

    def _outlook(self, epoch: int) -> Outlook:
        optimizer = getattr(self.model.optimizer, "inner_optimizer", self.model.optimizer)
        if not hasattr(optimizer, "_learning_rate"):
            return NO_SCHEDULE
        lr, schedule, epochs = float(optimizer.learning_rate), optimizer._learning_rate, self.params["epochs"]
        ahead = reducible = False
        if isinstance(schedule, keras.optimizers.schedules.LearningRateSchedule):
            now = int(optimizer.iterations)
            ahead = changes_ahead(schedule, now, now + (epochs - epoch) * (self.params["steps"] or math.inf))
        for other in self._fit.others:
            if isinstance(other, keras.callbacks.ReduceLROnPlateau):
                reducible = reducible or differs(lr, max(lr * other.factor, other.min_lr))
            elif isinstance(other, keras.callbacks.LearningRateScheduler):
                if self._fit.last_change is None:
                    self._fit.last_change = _last_change(other.schedule, lr, epoch, epochs)
                ahead = ahead or epoch <= self._fit.last_change
        return Outlook(lr, RATE_CHANGE * ahead, reducible)


class _Fit:
    """What is known of the fit in progress."""

    def __init__(self) -> None:
        # A callback is told neither of the other callbacks nor of how often the fit validates.
        self.others = getattr(calling_object("keras", keras.callbacks.CallbackList), "callbacks", [])
        call = caller_locals("keras", "fit")
        self.validation_freq = call.get("validation_freq")
        if call and call.get("validation_data") is None:
            self.validation_freq = 1
        folders = [
            str(other.backup_dir)
            for other in self.others
            if isinstance(other, keras.callbacks.BackupAndRestore)
        ]
        self.backup = (
            os.path.join(folders[0], "ssconverge.json") if folders and "://" not in folders[0] else ""
        )
        self.begun = self.skipped = False
        self.ahead = NO_SCHEDULE
        self.last_change: int | None = None

    def should_validate(self, epoch: int, logs: Mapping[str, Any]) -> bool:
        every = self.validation_freq
        if every is None:
            return any(name.startswith("val_") for name in logs)
        return (epoch + 1) % every == 0 if isinstance(every, int) else epoch + 1 in every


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
