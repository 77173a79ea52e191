"""The callback for Keras."""

from __future__ import annotations

import json
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import keras
import numpy as np

from ssconverge._stopping import metric_names
from ssconverge._stopping.schedules import NO_SCHEDULE

from .._common.callers import caller_locals, calling_object, private, warn_not_found
from .._common.runs import Start
from .._training.average import already_averaged
from .._training.network import NetworkAdapter
from ._schedules import Schedules
from ._weights import KerasNetwork, optimizers, write_arrays


class SteadyStateCallback(NetworkAdapter, keras.callbacks.Callback):
    """Stop a Keras fit on steady state, in place of ``EarlyStopping``.

    Beside ``BackupAndRestore`` it keeps its state in the same folder. Keras tells no callback of an
    exception: to get the best weights back after one too, run ``fit`` inside ``with callback:``.

    Parameters
    ----------
    monitor : str, optional
        The metric to watch; by default the validation loss, such as "val_loss".
    mode : {"min", "max"}, optional
        Whether lower or higher is better. By default the framework or a clear name says which.
    restore_best : bool
        Whether to bring back the best model when training ends. Its weights are kept in main memory.
    wait_for_schedule : bool
        Whether a plateau waits while the learning rate has a change ahead, or cuts that still help.
    budget : int, optional
        The most steps that the run may take. It may stop once the rest of them would gain little. A curve
        is not judged in the first 15% of them, up to 40 steps. Adapters fill it in where their framework
        knows it.
    ideal : float, optional
        The best value possible, such as 0 for a loss or 1 for an accuracy. A run that reaches it stops. If
        a value is better still, it is ignored from then on.
    min_gain : float, optional
        A remaining gain under this, in the objective's units, is nothing to you.
    caution : float
        More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier
        stop.
    detector : Detector, optional
        Another test for steady state than `Plateau`. The waits, the stop on a rise and the vetoes still
        apply, unless you wrote the detector yourself. Each run works on a fresh copy of it.
    warmup : int
        How many opening steps to leave out. They are no evidence and cannot stop the run. Unless they are
        trials, they give up the best value to the first finite one that follows.
    verbose : bool
        Whether to print a line of progress at the first step, every ten seconds, and at the stop.
    average : bool
        Whether to keep a running average of the weights, validate that, and return the best average. It is
        usually better than any epoch's own weights, and settles sooner. Training itself is unchanged.
    strict : bool
        Whether it is an error if the first evaluation lacks the metric. Later ones only give a warning.
    patience : int, optional
        An upper limit: the run stops at the latest this many steps after its best one, even if a drop of the
        learning rate is ahead. It stops sooner if it is steady.
    signal : callable, optional
        Such as a `RandomSubsetLoss`, whose result is watched in place of a metric. It is called with the
        model, in evaluation mode and without gradients, at each evaluation or else at each epoch's end.
    """

    _live = (*NetworkAdapter._live, "_model", "params", "_given", "_fit")
    _network_class = KerasNetwork

    @property
    def _unit(self) -> str:  # type: ignore[override]
        return "epochs" if self._fit.validation_freq == 1 else "evaluations"

    @property
    def async_safe(self) -> bool:
        """Tells Keras that it need not wait for us after each batch."""
        return not self.average

    def _set_up(self) -> None:
        keras.callbacks.Callback.__init__(self)
        self._fit = _Fit([], {})
        self._given: dict[int, Any] = {}  # the model that Keras last set, by thread
        super()._set_up()

    def _access(self) -> KerasNetwork:
        return KerasNetwork(self.model if self._model is self._network else self._network)

    def set_model(self, model: Any) -> None:
        super().set_model(model)
        self._given[threading.get_ident()] = model

    def on_train_begin(self, logs: dict[str, Any] | None = None) -> None:
        # A callback is told neither of the other callbacks nor of how often the fit validates.
        callback_list = calling_object("keras", keras.callbacks.CallbackList)
        if callback_list is None:
            warn_not_found(
                "the fit's other callbacks", "no stop waits for their schedules, and no backup is made"
            )
        others = getattr(callback_list, "callbacks", [])
        call = caller_locals("keras", "fit")
        if "validation_freq" not in call:
            warn_not_found("the arguments of fit()", "a missing metric may be noticed only when the fit ends")
        with self._guard.lock:
            self._guard.take(threading.current_thread())
            self._recover_from_crash()
            self._model = self._given.pop(threading.get_ident(), self.model)
            self._fit = fit = _Fit(others, call)
            self._guard.join(self, self.params)
            if self.average and any(item.use_ema for item in optimizers(self.model)):
                raise already_averaged("The optimizer has use_ema=True")
            if fit.backup and self._backup(fit.backup, ".json").exists():
                self.load_state_dict(self._read_backup(fit.backup))
                self._begin_fit(None)  # a backup is at its own position
                fit.skipped = self.report.stopped
                if fit.skipped:  # the only way to keep a fit from its first epoch
                    private(
                        self._model, "_initial_epoch", None, "a stopped fit trains one epoch, which is undone"
                    )
                    self._model._initial_epoch = self.params["epochs"]

    def _begin_fit(self, epoch: int | None) -> None:
        """A model that is compiled again begins another phase."""
        self._fit.begun = True
        self._network = self._model
        subject = [item for item in (self.model, self.model.optimizer) if item is not None]
        self._begin_training(threading.current_thread(), Start(tuple(subject), epoch), self.params)

    def _tell(self, stopped: bool) -> None:
        """Keras's bar is still open when an epoch ends, so the line waits for the next hook."""

    def on_epoch_begin(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        with self._guard.turn(threading.current_thread()):
            fit = self._fit
            if not fit.begun:
                self._begin_fit(epoch)
            if not fit.training:  # by now a backup has put its weights in the model
                fit.training = True
                self._take_network(self._model)
            self._take_average_out()
            self._before_training_step()
            stopped = self.report.stopped
            if self._metric:
                super()._tell(stopped)
            if stopped:
                self._stay_stopped()
                self.model.stop_training = True
            fit.ahead = (
                fit.schedules.outlook(self.model, epoch, self.params)
                if self.wait_for_schedule
                else NO_SCHEDULE
            )

    def on_train_batch_end(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if self.average:
            with self._guard.turn(threading.current_thread()):
                self._after_training_step()

    def on_test_begin(self, logs: dict[str, Any] | None = None) -> None:
        """The average stays in until the next epoch, so that every callback sees what was validated."""
        if self._guard.is_held and self._fit.training:
            with self._guard.turn(threading.current_thread()):
                self._put_average_in()

    def on_test_batch_begin(self, batch: int, logs: dict[str, Any] | None = None) -> None:
        if batch == 0 and self._guard.is_held and self._fit.training:
            with self._guard.turn(threading.current_thread()):
                self._during_evaluation()

    def on_epoch_end(self, epoch: int, logs: dict[str, Any] | None = None) -> None:
        logs = logs or {}
        with self._guard.turn(threading.current_thread()):
            value = self._value_at(epoch, logs)
            if value is not None:
                self._update_budget(epoch + 1, self.params["epochs"])
                if self._step(value, epoch, self._fit.ahead, f"epoch {epoch + 1}", logs):
                    self.model.stop_training = True
            self._run.position = max(self._run.position, epoch)
            if self._fit.backup:
                self._back_up(self._fit.backup)

    def _value_at(self, epoch: int, logs: Mapping[str, Any]) -> Any:
        """Return the signal's observation or the watched metric, or None if this epoch has neither."""
        is_due = self._fit.should_validate(epoch, logs)
        if self.signal is not None:
            self._watch_signal()
            return self._measure() if is_due or self._fit.validation_freq is None else None
        name = self._wanted(logs) or "val_loss"
        if name not in logs:
            if is_due:
                self._note_missing_metric(logs, name)
            return None
        if not self._metric:
            if self.average and name in self.model.get_metrics_result():
                raise ValueError(f"average=True needs a validation metric, and {name!r} is from training")
            self._watch(name, self._own_direction(name), self._own_ideal(name))
        return logs[name]

    def _backup(self, folder: Path, ending: str) -> Path:
        return folder / f"ssconverge{self._place_in_fit()}{ending}"

    def _read_backup(self, folder: Path) -> dict[str, Any]:
        state: dict[str, Any] = json.loads(self._backup(folder, ".json").read_text("utf-8"))
        if "weights_file" in state and (folder / state["weights_file"]).exists():
            with np.load(folder / state["weights_file"]) as stored:
                state["weights"] = dict(stored)
        return state

    def _back_up(self, folder: Path) -> None:
        """The weights are written when they change, and before the state that names them."""
        state, weights = self._saved_apart()
        folder.mkdir(parents=True, exist_ok=True)
        changed_at = self._run.position if self.average else self._best_position
        file = self._backup(folder, f"-{changed_at}.npz")
        partial = self._backup(folder, ".new")
        if weights and (changed_at == self._run.position or not file.exists()):
            with partial.open("wb") as stream:
                write_arrays(stream, weights)
            partial.replace(file)
        partial.write_text(json.dumps(state | {"weights_file": file.name}), "utf-8")
        partial.replace(self._backup(folder, ".json"))
        for old in set(folder.glob(self._backup(folder, "-*.npz").name)) - {file}:
            old.unlink()

    def on_train_end(self, logs: dict[str, Any] | None = None) -> None:
        with self._guard.turn(threading.current_thread()):
            self._guard.release()
            if self._fit.skipped:
                self._model._initial_epoch = None
            if self._fit.begun:
                self._restore()
                super()._tell(self.report.stopped)
                if not self._metric and self._fit.validation_freq is None:
                    self._note_missing_metric(logs or {}, self.monitor or "val_loss")

    def _own_direction(self, name: str) -> str | None:
        """What a compiled metric says of itself."""
        metrics = [
            inner for outer in self.model.metrics for inner in getattr(outer, "metrics", None) or [outer]
        ]
        said = [
            getattr(metric, "_direction", None)  # which only some metrics have
            for metric in metrics
            if metric.name == name.removeprefix("val_")
        ]
        return {"up": "max", "down": "min"}.get(said[0] or "") if said else None

    def _own_ideal(self, name: str) -> metric_names.FilledIn | None:
        """0 for the model's loss, if that is made of cross-entropies and errors alone."""
        losses = keras.tree.flatten(getattr(self.model, "loss", None))
        names = [getattr(loss, "name", None) or getattr(loss, "__name__", str(loss)) for loss in losses]
        certain = names and all(metric_names.ideal(str(item), "min") == 0 for item in names)
        return metric_names.FilledIn(0) if name.removeprefix("val_") == "loss" and certain else None


class _Fit:
    """What is known of the fit in progress, from its other callbacks and the arguments of its call."""

    def __init__(self, others: list[Any], call: Mapping[str, Any]) -> None:
        self.schedules = Schedules(others)
        self.ahead = NO_SCHEDULE
        self.validation_freq = (
            1 if call and call.get("validation_data") is None else call.get("validation_freq")
        )
        backups = [
            str(item.backup_dir) for item in others if isinstance(item, keras.callbacks.BackupAndRestore)
        ]
        self.backup = Path(backups[0]) if backups and "://" not in backups[0] else None
        self.begun = self.training = self.skipped = False

    def should_validate(self, epoch: int, logs: Mapping[str, Any]) -> bool:
        every = self.validation_freq
        if every is None:
            return any(name.startswith("val_") for name in logs)
        return (epoch + 1) % every == 0 if isinstance(every, int) else epoch + 1 in every
