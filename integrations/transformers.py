"""Steady-state stopping for the Trainer of Hugging Face Transformers."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from ssconverge import _metrics
from ssconverge._extras import needs
from ssconverge._schedules import NO_SCHEDULE

with needs("transformers"):
    import torch
    from transformers import TrainerCallback

from ._common.options import documented
from ._common.runs import Start
from ._training.lifecycle import TrainingAdapter
from ._training.torch_base import TorchAdapter, agree
from ._training.torch_schedules import outlook

__all__ = ["SteadyStateCallback"]

# The progress goes into trainer_state.json under this key, and the best weights into a file beside it.
_KEY, _WEIGHTS = "ssconverge", "ssconverge_best.pt"


@documented
class SteadyStateCallback(TorchAdapter, TrainerCallback):
    """Stop a Trainer on steady state, in place of ``EarlyStoppingCallback``.

    The Trainer's default rate decays until its last step, so by default only a rise stops it. For a
    plateau too, choose a constant ``lr_scheduler_type``, or pass ``wait_for_schedule=False``. To get the
    best weights back after an exception too, run ``train`` inside ``with callback:``.

    Parameters
    ----------
    monitor : str, optional
        The metric to watch; by default ``metric_for_best_model``, or else "eval_loss".
    ...
    """

    _framework = "transformers"
    _live = (*TorchAdapter._live, "_training", "_unmatched", "_wanted_name")
    _training = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.eval_strategy == "no":
            raise ValueError("eval_strategy must be 'steps' or 'epoch', or there is no metric to watch")
        with self._claim.lock:
            self._on_begin(args, state, control, kwargs["model"])

    def _on_begin(self, args: Any, state: Any, control: Any, model: Any) -> None:
        saved = state.stateful_callbacks.get(_KEY) if state.global_step else None
        if saved:
            self.load_state_dict(saved)
        # What a checkpoint holds is at the checkpoint's own position.
        position = None if saved else state.global_step and state.global_step + 1
        self._begin_training(model, Start((model,), position))
        # With load_best_model_at_end the Trainer restores a checkpoint itself, and needs no copy.
        self._network = None if args.load_best_model_at_end else model
        self._training, self._unmatched = True, set[str]()
        if saved and self.restore_best and self._network is not None and self._best_position >= 0:
            self._read_weights([Path(args.output_dir), Path(saved["folder"])], state.global_step)
        if self.report.stopped:
            if self._network is not None:
                self._stay_stopped()
            control.should_training_stop = True

    def _read_weights(self, folders: list[Path], step: int) -> None:
        for folder in folders:
            if (path := folder / f"checkpoint-{step}" / _WEIGHTS).exists():
                self._weights = torch.load(path, weights_only=True)
                return
        warnings.warn(
            f"no {_WEIGHTS} in {path.parent}: the best weights before this checkpoint are lost", stacklevel=2
        )

    def on_evaluate(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        with self._claim.turn(kwargs["model"]):
            if self._training and state.global_step not in (0, self._run.position):
                self._on_evaluation(args, state, control, **kwargs)

    def _on_evaluation(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        metrics, own = kwargs["metrics"], _prefixed(args.metric_for_best_model)
        name = self._metric or _prefixed(self.monitor) or own or "eval_loss"
        if name not in metrics:  # with several evaluation sets, it may come with the next
            self._unmatched |= set(metrics)
            self._wanted_name = name
            return
        self._unmatched = set()
        mode = ("max" if args.greater_is_better else "min") if name == own else None
        if mode and not self.mode and _metrics.direction(name) not in (None, mode):
            raise ValueError(
                f"greater_is_better is {args.greater_is_better}, which does not fit the name {name!r}; "
                "correct it, or pass mode='min' or 'max'"
            )
        # The library's own heads compute cross-entropies and squared errors.
        model = kwargs["model"]
        head = type(model.get_base_model() if hasattr(model, "get_base_model") else model)
        own_loss = name == "eval_loss" and head.__module__.startswith("transformers.models.")
        self._watch(name, mode, 0.0 if own_loss else None)
        self._plan(state.global_step, state.max_steps)
        ahead = NO_SCHEDULE
        if self.wait_for_schedule:
            ahead = outlook(
                [kwargs["optimizer"]], [(kwargs["lr_scheduler"], state.max_steps - state.global_step)]
            )
        step, ahead = agree(metrics[name], ahead)
        if step is not None and self._step(step, state.global_step, ahead):
            control.should_training_stop = True
        state.stateful_callbacks[_KEY] = {
            **TrainingAdapter._saved(self, for_pickle=False),
            "folder": str(Path(args.output_dir).resolve()),
        }

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._unmatched:
            self._training = False
            raise self._missing(self._unmatched, self._wanted_name)

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        folder = Path(args.output_dir) / f"checkpoint-{state.global_step}"
        with self._claim.turn(kwargs["model"]):
            if args.should_save and self._weights is not None and folder.is_dir():
                torch.save(self._weights, folder / _WEIGHTS)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.on_step_begin(args, state, control)
        self._end_training(kwargs["model"])
        self._training = False


def _prefixed(name: str | None) -> str | None:
    return name if name is None or name.startswith("eval_") else f"eval_{name}"
