"""The callback for Lightning."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import torch

from ssconverge import Reason
from ssconverge._stopping.schedules import NO_SCHEDULE

from .._common.callers import warn_not_found
from .._common.runs import Start, position_after
from .._training.network import NetworkAdapter
from .._training.torch_ranks import agree
from .._training.torch_schedules import warn_of_unseen_scheduler
from .._training.torch_weights import TorchNetwork
from . import _trainer as facts
from ._trainer import TrainerWait

RETURN_SCHEDULER = "return it from configure_optimizers"


# Lightning runs an EarlyStopping after the module's own hooks and before checkpoints. That place is all
# that is wanted of the base classes: every hook that they have is replaced.
class SteadyStateCallback(NetworkAdapter, *facts.classes("EarlyStopping")):  # type: ignore[misc]
    """Stop a Lightning fit on steady state, in place of ``EarlyStopping``.

    Its progress and the best weights are part of each checkpoint.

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

    _fields: ClassVar = {**NetworkAdapter._fields, "at_epoch_end": "_at_epoch_end"}
    _live = (*NetworkAdapter._live, "_scoring", "_unit", "log", "log_dict")  # a trainer lends it the last two
    _network_class = TorchNetwork
    _stopped_epoch = 0
    _scoring = False  # whether a trainer is validating, testing or predicting
    _is_metric_due = False  # whether a validation of this epoch has lacked the metric,
    _has_epoch_value = False  # and whether the epoch has given a value all the same

    def _forget(self) -> None:
        super()._forget()
        self._interrupted: tuple[int, Any] | None = None
        self._at_epoch_end = False  # whether the metric is logged only after validation has ended
        self._stopped_epoch = 0
        self._last_logged: Any = None
        self._awaits_averaging = self._is_metric_due = self._has_epoch_value = False
        self._step_before_batch = self._validated_at = 0

    # What ``EarlyStopping`` shows of itself, for code that reads ``trainer.early_stopping_callback``.

    @property
    def best_score(self) -> torch.Tensor | None:
        best = self.report.best_value
        return None if best is None else torch.tensor(best)

    @property
    def wait_count(self) -> int:
        """The evaluations since the best one."""
        report = self.report
        return 0 if report.best_step is None else report.n_steps - 1 - report.best_step

    @property
    def stopped_epoch(self) -> int:
        """It is 0 if this callback has not stopped the last fit."""
        return self._stopped_epoch

    @property
    def stopping_reason(self) -> Reason:
        return self.report.reason

    @property
    def stopping_reason_message(self) -> str | None:
        return str(self.report) if self.report.stopped else None

    @property
    def state_key(self) -> str:
        return f"ssconverge.SteadyStateCallback({self.monitor}, {self.mode})"

    def state_dict(self, *, tensors: bool = False) -> dict[str, Any]:
        # Lightning asks for a checkpoint's state as a user would ask for JSON.
        return super().state_dict(tensors=tensors or bool(facts.call_of("dump_checkpoint")))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if not self._scoring:  # scoring a checkpoint loads its callbacks too, and is no part of a run
            super().load_state_dict(state)

    # A fit begins

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._scoring = stage != "fit"
        if not self._scoring:  # Lightning 2.5.0 keeps an earlier fit's stop, and would train nothing
            trainer.should_stop = False

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        # A checkpoint's state is loaded by now, and is at the checkpoint's own position.
        done = facts.n_batches(trainer)
        position = None if trainer.ckpt_path else position_after(done)
        with self._guard.lock:
            self._begin_training(trainer, Start((pl_module,), position), trainer.strategy)
            self._take_network(pl_module)
            if self.average:
                facts.refuse_to_average(trainer)
                TorchNetwork(pl_module).refuse_to_average(trainer.optimizers)
                # A new list, since Lightning is going through the old one.
                trainer.callbacks = [_Swapper(self), *_without_swapper(trainer.callbacks)]
            if self.report.stopped:
                trainer.should_stop = True

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        # Version 0.2.0 saved the global step, which with several optimizers is ahead of the batches.
        self._run.position = min(self._run.position, facts.n_batches(trainer))

    # It trains

    def on_train_batch_start(self, trainer: Any, pl_module: Any, *batch: Any) -> None:
        if batch[-1] == 0:  # fine-tuning callbacks thaw weights when an epoch starts
            with self._guard.turn(trainer):
                self._before_training_step()
        self._keeper.drop_evaluation()
        self._step_before_batch = trainer.global_step

    def on_train_batch_end(self, trainer: Any, pl_module: Any, *batch: Any) -> None:
        # Lightning does not count the steps of a module that bypasses its optimizer wrapper.
        stepped = trainer.global_step != self._step_before_batch or not pl_module.automatic_optimization
        if self.average and stepped:
            with self._guard.turn(trainer):
                self._after_training_step()

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if batch_idx == dataloader_idx == 0 and facts.is_fitting(trainer):
            with self._guard.turn(trainer):
                self._during_evaluation()

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if not facts.is_fitting(trainer):
            return
        with self._guard.turn(trainer):
            self._validated_at = facts.n_batches(trainer)
            name = self._wanted(trainer.callback_metrics) or ""
            # A training metric has its mean only when the epoch ends.
            if trainer.is_last_batch and facts.is_from_training(trainer, name):
                self._is_metric_due = True
            elif not self._evaluate(trainer):
                self._is_metric_due = True
                self._at_epoch_end = self._at_epoch_end or not self._metric
                if trainer.num_training_batches == math.inf and not trainer.is_last_batch:  # it may never end
                    self._note_missing_metric(trainer.callback_metrics)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        with self._guard.turn(trainer):
            if self._average.was_evaluated:  # for the checkpoints, which come next
                self._put_average_in()
            if self.signal is not None and not facts.never_validates(trainer):
                return
            is_first = self._at_epoch_end and not self._metric
            if self._evaluate(trainer) and is_first and not facts.is_from_training(trainer, self._metric):
                self._warn_of_timing(trainer)
            is_lacking = (self._is_metric_due or facts.never_validates(trainer)) and not self._has_epoch_value
            self._is_metric_due = self._has_epoch_value = False
            if is_lacking:
                self._note_missing_metric(trainer.callback_metrics)

    def _evaluate(self, trainer: Any) -> bool:
        """Take the metric, and return whether it had a new value."""
        if getattr(trainer, "fast_dev_run", False):
            self._has_epoch_value = True
            return True
        name = self._wanted(trainer.callback_metrics) or ""
        ahead = facts.schedule(trainer) if self.wait_for_schedule else NO_SCHEDULE
        step, ahead = agree(self._new_value(trainer, name), ahead)
        if step is None:
            return False
        self._has_epoch_value = True
        if not self._metric:
            if self.wait_for_schedule:
                warn_of_unseen_scheduler(trainer.optimizers, facts.schedulers(trainer), RETURN_SCHEDULER)
            self._choose_metric(trainer, name or "val_loss")
        position = facts.n_batches(trainer)
        if position > self._run.position:
            self._update_budget(*facts.progress(trainer))
        wait = facts.trainer_wait(trainer)
        if self._awaits_averaging and wait is not TrainerWait.AVERAGING and not self.report.stopped:
            self._monitor.resume(afresh=True)
        self._awaits_averaging = wait is TrainerWait.AVERAGING
        if wait is not None:
            ahead = ahead._replace(hold=wait.value)
        if (
            self._step(step, position, ahead, facts.place(trainer), trainer.callback_metrics)
            and wait is not TrainerWait.MINIMUM
        ):
            trainer.should_stop = True
            self._stopped_epoch = trainer.current_epoch
        return True

    def _new_value(self, trainer: Any, name: str) -> Any:
        """Return the signal's observation, or the metric if it has been logged again, or else None."""
        if self.signal is not None:
            if self._metric:  # A resumed run may have been watching something else.
                self._watch_signal()
            return self._measure()
        logged = trainer.callback_metrics.get(name)  # which stays there until it is logged again
        is_new = not facts.is_same(logged, self._last_logged)
        self._last_logged = logged
        return logged if is_new else None

    def _warn_of_timing(self, trainer: Any) -> None:
        if self._restores and self._validated_at != facts.n_batches(trainer):
            warnings.warn(
                f"{self._metric!r} is logged when an epoch ends, but validation comes earlier, so the "
                "weights that come back may not be those that it scored; log it in on_validation_epoch_end",
                stacklevel=2,
            )

    def _choose_metric(self, trainer: Any, name: str) -> None:
        if self.average and facts.is_from_training(trainer, name):
            raise ValueError(f"average=True needs a validation metric, and {name!r} is from training")
        self._unit = "epochs" if facts.validates_each_epoch(trainer) else "evaluations"
        if self.signal is None:
            self._watch(name, facts.own_direction(trainer, name))
        else:
            self._watch_signal()

    # It ends

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        """Restore for the hooks that follow. Some change the weights, so `on_fit_end` has the last word."""
        with self._guard.turn(trainer):
            if self._keeper.best and self._restoring_sibling() is self and not self._ends_in_swa(trainer):
                self._keeper.restore(self._access())

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        with self._guard.turn(trainer):
            self._guard.release()
            if self._restores and self._ends_in_swa(trainer):
                self._warn_not_restored(
                    "Stochastic weight averaging ends in weights that no validation has seen"
                )
            elif self._restore():
                # A later validation or checkpoint would swap these in.
                for average in facts.averages(trainer):
                    self._keeper.restore(TorchNetwork(average.module))

    def _ends_in_swa(self, trainer: Any) -> bool:
        return facts.has_swa(trainer) and self.report.reason is not Reason.NON_FINITE

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._scoring = False
        trainer.callbacks = _without_swapper(trainer.callbacks)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        self._scoring = False
        if trainer.state.fn == "fit" and self._network is pl_module and self._keeper.best is not None:
            network = self._access()
            latest = {
                name: value
                for name, value in pl_module.state_dict(keep_vars=True).items()
                if name not in self._keeper.best.left_out
            }
            self._interrupted = id(exception), network.copy(latest)
            self._guard.release()
            self._restore()

    def on_save_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("callbacks", {}).get(self.state_key, {})
        if saved.get("weights") and isinstance(saved["weights"], list):
            warn_not_found(
                "the call that saves a checkpoint", "the best weights are saved as text, which is slow"
            )
        # A checkpoint saved on an exception is for resuming, so it needs the weights that fit its optimizer.
        if self._interrupted and self._interrupted[0] == id(sys.exception()):
            weights = checkpoint.get("current_model_state", checkpoint["state_dict"])
            weights.update({name: value for name, value in self._interrupted[1].items() if name in weights})

    # After the fit

    def on_test_start(self, trainer: Any, pl_module: Any) -> None:
        self._check_checkpoint(trainer, pl_module, "test")

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self._check_checkpoint(trainer, pl_module, "validate")

    def on_predict_start(self, trainer: Any, pl_module: Any) -> None:
        self._check_checkpoint(trainer, pl_module, "predict")

    def _check_checkpoint(self, trainer: Any, pl_module: Any, function: str) -> None:
        """Given no model, ``trainer.test()`` loads its "best" checkpoint, by default just the last."""
        is_ours = self._scoring and self._network is pl_module and self._restoring_sibling() is self
        if not (is_ours and trainer.ckpt_path and self._keeper.best) or self._ends_in_swa(trainer):
            return
        if facts.took_last_for_best(trainer, function):
            self._restore()
        elif not self._keeper.is_loaded(self._access()):
            warnings.warn(
                f"trainer.{function}() has loaded {trainer.ckpt_path}, whose weights are not the report's "
                "best; to get those back, call the stopper's restore(), and pass the model and no ckpt_path",
                stacklevel=2,
            )


class _Swapper(*facts.classes("Callback")):  # type: ignore[misc]
    """Goes before all other callbacks, so that they validate with the average and train without it."""

    def __init__(self, stopper: SteadyStateCallback) -> None:
        self._stopper = stopper

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        if facts.is_fitting(trainer):
            self._stopper._put_average_in()

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if not self._stopper._at_epoch_end:  # or else the metric is yet to be computed
            self._take_out()

    def _take_out(self, *_: Any) -> None:
        self._stopper._take_average_out()

    on_train_epoch_start = on_train_batch_start = on_train_end = on_exception = _take_out


def _without_swapper(callbacks: list[Any]) -> list[Any]:
    return [callback for callback in callbacks if not isinstance(callback, _Swapper)]
