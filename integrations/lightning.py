"""Steady-state stopping for Lightning."""

from __future__ import annotations

import math
import sys
from dataclasses import replace
from typing import Any

from ssconverge._extras import needs
from ssconverge._observation import read
from ssconverge._schedule import NO_SCHEDULE, Outlook

with needs("lightning"):
    from lightning.pytorch import LightningModule, Trainer
    from lightning.pytorch.callbacks import EarlyStopping

from ._network import PARAMETERS
from ._torch_base import TorchAdapter, agree
from ._torch_schedules import outlook

__all__ = ["SteadyStateCallback"]


# Lightning runs an EarlyStopping after the module's own hooks and before checkpoints. That place is all
# that is wanted of the base class: every hook that it has is replaced.
class SteadyStateCallback(TorchAdapter, EarlyStopping):  # type: ignore[misc]
    __doc__ = f"""Stop a Lightning fit on steady state, in place of ``EarlyStopping``.

    Its progress and the best weights are part of each checkpoint. In the report a step is one validation.

    Parameters
    ----------
    monitor : str, optional
        The logged metric to watch; by default the validation loss, such as "val_loss".
    {PARAMETERS}
    """

    _fields = (*TorchAdapter._fields, "_at_epoch_end")

    def _forget(self) -> None:
        super()._forget()
        self._interrupted: tuple[int, Any] | None = None
        self._at_epoch_end = False  # whether the metric is logged only after validation has ended

    @property
    def state_key(self) -> str:
        return f"ssconverge.SteadyStateCallback({self.monitor}, {self.mode})"

    def __getstate__(self) -> dict[str, Any]:
        # A trainer lends its callbacks the module's logging methods.
        return {
            name: item for name, item in super().__getstate__().items() if name not in ("log", "log_dict")
        }

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        pass

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._begin()  # a checkpoint's state is loaded by now
        self._network = pl_module
        if self._stopped:
            trainer.should_stop = True

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking and not self._at_epoch_end:
            self._evaluate(trainer, may_wait=trainer.is_last_batch and not self._name)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._at_epoch_end or not (trainer.enable_validation and sum(_batches(trainer))):
            self._evaluate(trainer, may_wait=False)

    def _evaluate(self, trainer: Trainer, may_wait: bool) -> None:
        if getattr(trainer, "fast_dev_run", False):
            return
        metrics = trainer.callback_metrics
        name = self._wanted(metrics)
        ahead = self._outlook(trainer)
        epochs_done = trainer.current_epoch + trainer.is_last_batch
        too_soon = epochs_done < (trainer.min_epochs or 0) or trainer.global_step < (trainer.min_steps or 0)
        step, ahead = agree(read(metrics[name]) if name in metrics else None, ahead)
        if step is None:
            if not may_wait:
                raise self._missing(metrics)
            self._at_epoch_end = True
            return
        self._watch(name or "val_loss")
        ahead = replace(ahead, hold="min_epochs or min_steps") if too_soon else ahead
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
        self._restore()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.fit_loop.skip and self._stopped:  # a resumed run that had stopped has no on_train_end
            self._restore()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if trainer.state.fn == "fit" and self._weights is not None:
            self._interrupted = id(exception), self._copy_weights()
            self._restore()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # A checkpoint saved on an exception is for resuming, so it needs the weights that fit its optimizer.
        if self._interrupted and self._interrupted[0] == id(sys.exception()):
            checkpoint["state_dict"] = self._interrupted[1]


def _batches(trainer: Trainer) -> list[Any]:
    batches = trainer.num_val_batches
    return batches if isinstance(batches, list) else [batches]
