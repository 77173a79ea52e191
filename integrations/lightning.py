"""Steady-state stopping for Lightning."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any, ClassVar

from ssconverge import Reason
from ssconverge._extras import needs
from ssconverge._schedules import NO_SCHEDULE, Outlook

with needs("lightning"):
    from lightning.pytorch import LightningModule, Trainer, callbacks

from ._common.callers import caller_locals
from ._common.options import documented
from ._common.runs import Start
from ._training.average import SHARDED, already_averaged
from ._training.torch_base import TorchAdapter, agree
from ._training.torch_schedules import outlook
from ._training.torch_weights import TorchNetwork

__all__ = ["SteadyStateCallback"]


# Lightning runs an EarlyStopping after the module's own hooks and before checkpoints. That place is all
# that is wanted of the base class: every hook that it has is replaced.
@documented
class SteadyStateCallback(TorchAdapter, callbacks.EarlyStopping):  # type: ignore[misc]
    """Stop a Lightning fit on steady state, in place of ``EarlyStopping``.

    Its progress and the best weights are part of each checkpoint. In the report a step is one validation.

    Parameters
    ----------
    ...
    """

    _framework = "lightning"
    _fields: ClassVar = {**TorchAdapter._fields, "at_epoch_end": "_at_epoch_end"}
    _live = (*TorchAdapter._live, "_scoring", "log", "log_dict")  # a trainer lends it the module's logging
    _scoring = False  # whether a trainer is validating, testing or predicting

    def _forget(self) -> None:
        super()._forget()
        self._interrupted: tuple[int, Any] | None = None
        self._at_epoch_end = False  # whether the metric is logged only after validation has ended
        self._last_logged: Any = None
        self._awaits_averaging = False
        self._step_before_batch = 0

    @property
    def state_key(self) -> str:
        return f"ssconverge.SteadyStateCallback({self.monitor}, {self.mode})"

    def state_dict(self, *, tensors: bool = False) -> dict[str, Any]:
        # Lightning asks for a checkpoint's state as a user would ask for JSON.
        return super().state_dict(tensors=tensors or bool(caller_locals("lightning", "dump_checkpoint")))

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if not self._scoring:  # scoring a checkpoint loads its callbacks too, and is no part of a run
            super().load_state_dict(state)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._scoring = stage != "fit"
        if not self._scoring:  # Lightning 2.5.0 keeps an earlier fit's stop, and would train nothing
            trainer.should_stop = False

    def _add_swapper(self, trainer: Any) -> None:
        """In a new list, since Lightning is going through the old one."""
        if self.average and not any(swapper.stopper is self for swapper in _callbacks(trainer, _Swapper)):
            trainer.callbacks = [_Swapper(self), *trainer.callbacks]

    def teardown(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        self._scoring = False
        trainer.callbacks = [item for item in trainer.callbacks if not isinstance(item, _Swapper)]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A checkpoint's state is loaded by now, and is at the checkpoint's own position.
        position = None if trainer.ckpt_path else trainer.global_step and trainer.global_step + 1
        with self._claim.lock:
            self._begin_training(trainer, Start((pl_module,), position), trainer.strategy)
            self._take_network(pl_module)
            self._add_swapper(trainer)
            if self.average:
                _refuse_to_average(trainer)
                self._check_averaging(trainer.optimizers)
            if self.report.stopped:
                trainer.should_stop = True

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        if batch[-1] == 0:  # fine-tuning callbacks thaw weights when an epoch starts
            with self._claim.turn(trainer):
                self._before_training_step()
        self._keeper.drop_evaluation()
        self._step_before_batch = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        # Lightning does not count the steps of a module that bypasses its optimizer wrapper.
        stepped = trainer.global_step != self._step_before_batch or not pl_module.automatic_optimization
        if self.average and stepped:
            with self._claim.turn(trainer):
                self._after_training_step()

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx == dataloader_idx == 0 and _is_fitting(trainer):
            with self._claim.turn(trainer):
                self._during_evaluation()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _is_fitting(trainer) and not self._at_epoch_end:
            with self._claim.turn(trainer):
                # A metric that is not there may be logged when the epoch ends.
                self._at_epoch_end = not self._evaluate(trainer) and not self._metric

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._average.was_evaluated:  # for the checkpoints, which come next
            self._put_average_in()
        if self._at_epoch_end or not (trainer.enable_validation and sum(_batches(trainer))):
            with self._claim.turn(trainer):
                if not self._evaluate(trainer) and not self._metric:
                    raise self._missing(trainer.callback_metrics)

    def _evaluate(self, trainer: Trainer) -> bool:
        """Take the metric, and return whether it was there."""
        if getattr(trainer, "fast_dev_run", False):
            return True
        name = self._wanted(trainer.callback_metrics) or ""
        logged = trainer.callback_metrics.get(name)  # which stays there until it is logged again
        step, ahead = agree(None if logged is self._last_logged else logged, self._outlook(trainer))
        self._last_logged = logged
        if step is None:
            return False
        if self.average and not self._metric and _is_from_training(trainer, name):
            raise ValueError(f"average=True needs a validation metric, and {name!r} is from training")
        if not self._metric:
            self._watch(name or "val_loss", _own_direction(trainer, name))
        self._plan(*_progress(trainer))
        hold = _holding_back(trainer)
        if self._awaits_averaging and hold != AVERAGING and not self.report.stopped:
            self._monitor.resume(afresh=True)
        self._awaits_averaging = hold == AVERAGING
        if self._step(step, trainer.global_step, ahead._replace(hold=hold or ahead.hold)) and hold != MINIMUM:
            trainer.should_stop = True
        return True

    def _outlook(self, trainer: Trainer) -> Outlook:
        if not self.wait_for_schedule:
            return NO_SCHEDULE
        epochs = trainer.max_epochs if trainer.max_epochs not in (None, -1) else math.inf
        per_epoch = trainer.num_training_batches / trainer.accumulate_grad_batches
        steps = trainer.max_steps - trainer.global_step if trainer.max_steps >= 0 else math.inf
        left = {
            "epoch": epochs - trainer.current_epoch,
            "step": min(steps, (epochs - trainer.current_epoch) * (per_epoch + 1)),
        }
        # Under manual optimization the user steps the schedulers, at times that Lightning does not know.
        known = trainer.lightning_module.automatic_optimization
        configs = trainer.lr_scheduler_configs
        return outlook(
            trainer.optimizers, [(c.scheduler, left[c.interval] if known else math.inf) for c in configs]
        )

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Restore for the hooks that follow. Some change the weights, so `on_fit_end` has the last word."""
        with self._claim.turn(trainer):
            if self._keeper.best and self._leader() is self and not self._ends_in_swa(trainer):
                self._keeper.restore(self._access())

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        with self._claim.turn(trainer):
            self._claim.release()
            if self._restores and self._ends_in_swa(trainer):
                self._leave_alone("Stochastic weight averaging ends in weights that no validation has seen")
            elif self._restore():
                for average in _averages(trainer):  # which a later validation or checkpoint would swap in
                    self._keeper.restore(TorchNetwork(average.module))

    def _ends_in_swa(self, trainer: Trainer) -> bool:
        return _has_swa(trainer) and self.report.reason is not Reason.NON_FINITE

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._scoring = False
        if trainer.state.fn == "fit" and self._network is pl_module and self._keeper.best is not None:
            network = self._access()
            latest = {
                name: value
                for name, value in pl_module.state_dict(keep_vars=True).items()
                if name not in self._keeper.best.left_out
            }
            self._interrupted = id(exception), network.copy(latest)
            self._claim.release()
            self._restore()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # A checkpoint saved on an exception is for resuming, so it needs the weights that fit its optimizer.
        if self._interrupted and self._interrupted[0] == id(sys.exception()):
            weights = checkpoint.get("current_model_state", checkpoint["state_dict"])
            weights.update({name: value for name, value in self._interrupted[1].items() if name in weights})


class _Swapper(callbacks.Callback):
    """Goes before all other callbacks, so that they validate with the average and train without it."""

    def __init__(self, stopper: SteadyStateCallback) -> None:
        self.stopper = stopper

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _is_fitting(trainer):
            self.stopper._put_average_in()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.stopper._at_epoch_end:  # or else the metric is yet to be computed
            self._take_out()

    def _take_out(self, *_: Any) -> None:
        self.stopper._take_average_out()

    on_train_epoch_start = on_train_batch_start = on_train_end = on_exception = _take_out  # type: ignore[assignment]


def _refuse_to_average(trainer: Trainer) -> None:
    if _has_swa(trainer) or _callbacks(trainer, getattr(callbacks, "WeightAveraging", ())):
        raise already_averaged("One of Lightning's callbacks averages the weights")
    if any(word in type(trainer.strategy).__name__ for word in ("FSDP", "DeepSpeed", "ModelParallel")):
        raise ValueError(SHARDED)


def _is_from_training(trainer: Trainer, name: str) -> bool:
    logged = {
        result.meta.name
        for result in trainer.fit_loop.epoch_loop._results.result_metrics
        if result.meta.fx == "training_step"
    }
    return not logged.isdisjoint([name, name.removesuffix("_step"), name.removesuffix("_epoch")])


MINIMUM, AVERAGING = "min_epochs or min_steps", "the weight averaging to begin"


def _holding_back(trainer: Trainer) -> str:
    epochs_done = trainer.current_epoch + trainer.is_last_batch
    if epochs_done < (trainer.min_epochs or 0) or trainer.global_step < (trainer.min_steps or 0):
        return MINIMUM
    if _has_swa(trainer):
        return "the last epoch, at which stochastic weight averaging sets its weights"
    return AVERAGING * any(average.n_averaged == 0 for average in _averages(trainer))


def _callbacks(trainer: Any, kind: Any) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]


def _has_swa(trainer: Trainer) -> bool:
    return bool(_callbacks(trainer, callbacks.StochasticWeightAveraging))


def _averages(trainer: Trainer) -> list[Any]:
    """The averaged models of Lightning's own ``WeightAveraging``."""
    found = [
        getattr(item, "_average_model", None)
        for item in _callbacks(trainer, getattr(callbacks, "WeightAveraging", ()))
    ]
    return [average for average in found if average is not None]


def _own_direction(trainer: Trainer, name: str) -> str | None:
    """What a logged torchmetrics object says of itself, or else a checkpoint that maximizes the metric."""
    for result in getattr(getattr(trainer, "_results", None), "result_metrics", ()):
        higher = getattr(result.value, "higher_is_better", None)
        if result.meta.name == name and higher is not None:
            return "max" if higher else "min"
    savers = _callbacks(trainer, callbacks.ModelCheckpoint)
    return "max" if any((saver.monitor, saver.mode) == (name, "max") for saver in savers) else None


def _is_fitting(trainer: Trainer) -> bool:
    return trainer.state.fn == "fit" and not trainer.sanity_checking


def _progress(trainer: Trainer) -> tuple[float, float | None]:
    """How far the fit is, and how far it may go, in whichever of epochs and steps runs out first."""
    by_steps = trainer.max_steps >= 0 and trainer.global_step
    if trainer.num_training_batches == math.inf:  # epochs of unknown length
        whole_epochs = trainer.is_last_batch and trainer.val_check_interval == 1.0
        if not whole_epochs:
            return trainer.global_step, trainer.max_steps if by_steps else None
    batches = trainer.fit_loop.epoch_loop.batch_progress.current.ready
    epochs = trainer.current_epoch + (1 if trainer.is_last_batch else batches / trainer.num_training_batches)
    most = trainer.max_epochs if trainer.max_epochs not in (None, -1) else math.inf
    return epochs, min(most, epochs * trainer.max_steps / trainer.global_step) if by_steps else most


def _batches(trainer: Trainer) -> list[Any]:
    batches = trainer.num_val_batches
    return batches if isinstance(batches, list) else [batches]
