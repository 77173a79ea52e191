"""Steady-state stopping for Lightning."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any, ClassVar

from ssconverge._extras import needs
from ssconverge._schedules import NO_SCHEDULE, Outlook

with needs("lightning"):
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import EarlyStopping

from ._common.options import documented
from ._common.runs import Start
from ._training.torch_base import TorchAdapter, agree
from ._training.torch_schedules import outlook

__all__ = ["SteadyStateCallback"]


# Lightning runs an EarlyStopping after the module's own hooks and before checkpoints. That place is all
# that is wanted of the base class: every hook that it has is replaced.
@documented
class SteadyStateCallback(TorchAdapter, EarlyStopping):  # type: ignore[misc]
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

    @property
    def state_key(self) -> str:
        return f"ssconverge.SteadyStateCallback({self.monitor}, {self.mode})"

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        if not self._scoring:  # scoring a checkpoint loads its callbacks too, and is no part of a run
            super().load_state_dict(state)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._scoring = stage != "fit"

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._scoring = False

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A checkpoint's state is loaded by now, and is at the checkpoint's own position.
        position = None if trainer.ckpt_path else trainer.global_step and trainer.global_step + 1
        with self._claim.lock:
            self._begin_training(trainer, Start((pl_module,), position))
            self._network = pl_module
            if self.report.stopped:
                trainer.should_stop = True

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking and not self._at_epoch_end:
            with self._claim.turn(trainer):
                self._evaluate(trainer, may_wait=trainer.is_last_batch and not self._metric)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._at_epoch_end or not (trainer.enable_validation and sum(_batches(trainer))):
            with self._claim.turn(trainer):
                self._evaluate(trainer, may_wait=False)

    def _evaluate(self, trainer: Trainer, may_wait: bool) -> None:
        if getattr(trainer, "fast_dev_run", False):
            return
        metrics = trainer.callback_metrics
        name = self._wanted(metrics)
        ahead = self._outlook(trainer)
        epochs_done = trainer.current_epoch + trainer.is_last_batch
        too_soon = epochs_done < (trainer.min_epochs or 0) or trainer.global_step < (trainer.min_steps or 0)
        step, ahead = agree(metrics.get(name or ""), ahead)
        if step is None:
            if not may_wait:
                raise self._missing(metrics)
            self._at_epoch_end = True
            return
        self._watch(name or "val_loss")
        self._plan(*_progress(trainer))
        ahead = ahead._replace(hold="min_epochs or min_steps") if too_soon else ahead
        if self._step(step, trainer.global_step, ahead) and not too_soon:
            trainer.should_stop = True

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
        self._end_training(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A resumed run that had stopped has no on_train_end.
        if trainer.fit_loop.skip and self.report.stopped:
            self._end_training(trainer)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._scoring = False
        if trainer.state.fn == "fit" and self._network is pl_module and self._weights is not None:
            self._interrupted = id(exception), self._copy_weights()
            self._restore()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # A checkpoint saved on an exception is for resuming, so it needs the weights that fit its optimizer.
        if self._interrupted and self._interrupted[0] == id(sys.exception()):
            checkpoint["state_dict"] = self._interrupted[1]


def _progress(trainer: Trainer) -> tuple[float, float | None]:
    """How far the fit is, and how far it may go, in whichever of epochs and steps runs out first."""
    batches = trainer.fit_loop.epoch_loop.batch_progress.current.ready
    epochs = trainer.current_epoch + (1 if trainer.is_last_batch else batches / trainer.num_training_batches)
    most = trainer.max_epochs if trainer.max_epochs not in (None, -1) else math.inf
    by_steps = trainer.max_steps >= 0 and trainer.global_step
    if trainer.num_training_batches == math.inf and not trainer.is_last_batch:  # an epoch of unknown length
        return trainer.global_step, trainer.max_steps if by_steps else None
    return epochs, min(most, epochs * trainer.max_steps / trainer.global_step) if by_steps else most


def _batches(trainer: Trainer) -> list[Any]:
    batches = trainer.num_val_batches
    return batches if isinstance(batches, list) else [batches]
