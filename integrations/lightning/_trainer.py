"""What a Lightning trainer shows of its fit. Lightning comes under two names, whose classes are distinct."""

from __future__ import annotations

import enum
import importlib
import math
from typing import Any

from ssconverge._stopping.schedules import Outlook

from .._common.callers import caller_locals, private, warn_not_found
from .._training.average import SHARDED, already_averaged
from .._training.torch_schedules import outlook


def _installed() -> dict[str, Any]:
    """The module of callbacks of each package that there is."""
    found = {}
    errors = []
    for name in ("lightning.pytorch", "pytorch_lightning"):
        try:
            found[name] = importlib.import_module(f"{name}.callbacks")
        except ImportError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


PACKAGES = _installed()


class TrainerWait(enum.Enum):
    """What the trainer itself can be waiting for. The values are the words for a report."""

    MINIMUM = "min_epochs or min_steps"
    AVERAGING = "the weight averaging to begin"
    LAST_EPOCH = "the last epoch, at which stochastic weight averaging sets its weights"


def classes(name: str) -> tuple[type, ...]:
    """A class of callbacks, from each package that has it."""
    return tuple(getattr(module, name) for module in PACKAGES.values() if hasattr(module, name))


def callbacks(trainer: Any, name: str) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, classes(name))]


def call_of(function: str) -> dict[str, Any]:
    """The variables of one of Lightning's functions, if it is running."""
    for package in PACKAGES:
        if found := caller_locals(package, function):
            return found
    return {}


def is_fitting(trainer: Any) -> bool:
    return trainer.state.fn == "fit" and not trainer.sanity_checking


def n_batches(trainer: Any) -> int:
    """The batches trained so far. ``global_step`` counts only the optimizer steps that Lightning sees."""
    path = "fit_loop.epoch_loop.batch_progress.total.processed"
    return int(private(trainer, path, trainer.global_step, "a validation between two steps is passed over"))


def never_validates(trainer: Any) -> bool:
    batches = trainer.num_val_batches  # an empty list until the first validation is due
    return not trainer.enable_validation or (bool(batches) and not sum(batches))


def validates_each_epoch(trainer: Any) -> bool:
    return never_validates(trainer) or (_at_epoch_ends(trainer) and trainer.check_val_every_n_epoch == 1)


def _at_epoch_ends(trainer: Any) -> bool:
    interval = getattr(trainer, "val_check_interval", None)  # a trainer that validates by the clock has none
    return isinstance(interval, float) and interval == 1


def place(trainer: Any) -> str:
    """As the progress bar and the loggers count."""
    epoch = f"epoch {trainer.current_epoch}"
    return epoch if trainer.is_last_batch else f"{epoch}, step {trainer.global_step}"


def is_from_training(trainer: Any, name: str) -> bool:
    """Whether ``training_step`` logs this metric."""
    lost = "a training metric is taken for one of validation"
    results = private(trainer, "fit_loop.epoch_loop._results.result_metrics", (), lost)
    logged = {result.meta.name for result in results if result.meta.fx == "training_step"}
    return not logged.isdisjoint([name, name.removesuffix("_step"), name.removesuffix("_epoch")])


def is_same(logged: Any, earlier: Any) -> bool:
    """Whether a metric has not been logged again. Lightning hands out new views of the same tensor."""
    if hasattr(logged, "data_ptr") and hasattr(earlier, "data_ptr"):
        return bool(logged.data_ptr() == earlier.data_ptr())
    return logged is earlier


def own_direction(trainer: Any, name: str) -> str | None:
    """What a logged torchmetrics object says of itself, or else a checkpoint that maximizes the metric."""
    results = private(trainer, "_results", None, "a metric's name must give its direction")
    for result in getattr(results, "result_metrics", ()):
        higher = getattr(result.value, "higher_is_better", None)
        if result.meta.name == name and higher is not None:
            return "max" if higher else "min"
    savers = callbacks(trainer, "ModelCheckpoint")
    return "max" if any((saver.monitor, saver.mode) == (name, "max") for saver in savers) else None


def _most_epochs(trainer: Any) -> float:
    return math.inf if trainer.max_epochs in (None, -1) else float(trainer.max_epochs)


def progress(trainer: Any) -> tuple[float, float | None]:
    """How far the fit is, and how far it may go, in whichever of epochs and steps runs out first."""
    by_steps = trainer.max_steps >= 0 and trainer.global_step
    if trainer.num_training_batches == math.inf:  # epochs of unknown length
        whole_epochs = trainer.is_last_batch and _at_epoch_ends(trainer)
        if not whole_epochs:
            return trainer.global_step, trainer.max_steps if by_steps else None
    batches = private(trainer, "fit_loop.epoch_loop.batch_progress.current.ready", 0, "the budget may be off")
    epochs = trainer.current_epoch + (1 if trainer.is_last_batch else batches / trainer.num_training_batches)
    most = _most_epochs(trainer)
    return epochs, min(most, epochs * trainer.max_steps / trainer.global_step) if by_steps else most


def schedulers(trainer: Any) -> list[Any]:
    return [config.scheduler for config in trainer.lr_scheduler_configs]


def schedule(trainer: Any) -> Outlook:
    epochs = _most_epochs(trainer) - trainer.current_epoch
    per_epoch = trainer.num_training_batches / trainer.accumulate_grad_batches
    steps = trainer.max_steps - trainer.global_step if trainer.max_steps >= 0 else math.inf
    left = {"epoch": epochs, "step": min(steps, epochs * (per_epoch + 1))}
    # Under manual optimization the user steps the schedulers, at times that Lightning does not know.
    known = trainer.lightning_module.automatic_optimization
    configs = trainer.lr_scheduler_configs
    return outlook(
        trainer.optimizers, [(c.scheduler, left[c.interval] if known else math.inf) for c in configs]
    )


def trainer_wait(trainer: Any) -> TrainerWait | None:
    """What the trainer itself has to wait for, if anything."""
    epochs_done = trainer.current_epoch + trainer.is_last_batch
    if epochs_done < (trainer.min_epochs or 0) or trainer.global_step < (trainer.min_steps or 0):
        return TrainerWait.MINIMUM
    if has_swa(trainer):
        return TrainerWait.LAST_EPOCH
    return TrainerWait.AVERAGING if any(average.n_averaged == 0 for average in averages(trainer)) else None


def has_swa(trainer: Any) -> bool:
    return bool(callbacks(trainer, "StochasticWeightAveraging"))


def averages(trainer: Any) -> list[Any]:
    """The averaged models of Lightning's own ``WeightAveraging``."""
    lost = "no stop waits for the averaging to begin, and its model is not restored"
    found = [private(item, "_average_model", None, lost) for item in callbacks(trainer, "WeightAveraging")]
    return [average for average in found if average is not None]


def refuse_to_average(trainer: Any) -> None:
    if has_swa(trainer) or callbacks(trainer, "WeightAveraging"):
        raise already_averaged("One of Lightning's callbacks averages the weights")
    if any(word in type(trainer.strategy).__name__ for word in ("FSDP", "DeepSpeed", "ModelParallel")):
        raise ValueError(SHARDED)


def took_last_for_best(trainer: Any, function: str) -> bool:
    """Whether ``test`` or its like was asked for the best checkpoint, where none was chosen by a metric."""
    asked = call_of(function).get("ckpt_path", "unknown")
    if asked == "unknown":
        warn_not_found(f"the arguments of trainer.{function}()", "the best weights are not loaded again")
    return asked in (None, "best") and getattr(trainer.checkpoint_callback, "monitor", None) is None
