"""Steady-state stopping for the Trainer of Hugging Face Transformers."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from ssconverge import _metrics
from ssconverge._extras import needs
from ssconverge._observation import read
from ssconverge._schedule import NO_SCHEDULE
from ssconverge._state import Stateful

with needs("transformers"):
    import torch
    from transformers import TrainerCallback

from ._network import PARAMETERS
from ._torch_base import TorchAdapter, agree
from ._torch_schedules import outlook

__all__ = ["SteadyStateCallback"]

# The progress goes into trainer_state.json under this key, and the best weights into a file beside it.
_KEY, _WEIGHTS = "ssconverge", "ssconverge_best.pt"


class SteadyStateCallback(TorchAdapter, TrainerCallback):
    __doc__ = f"""Stop a Trainer on steady state, in place of ``EarlyStoppingCallback``.

    The Trainer's default rate decays until its last step, so by default it is never stopped on a
    plateau: choose a constant ``lr_scheduler_type``, or pass ``wait_for_schedule=False``. To get the
    best weights back after an exception too, run ``train`` inside ``with callback:``.

    Parameters
    ----------
    monitor : str, optional
        The metric to watch; by default ``metric_for_best_model``, or else "eval_loss".
    {PARAMETERS}
    """

    _training = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.eval_strategy == "no":
            raise ValueError("eval_strategy must be 'steps' or 'epoch', or there is no metric to watch")
        saved = state.stateful_callbacks.get(_KEY) if state.global_step else None
        if saved:
            self.load_state_dict(saved)
        self._begin()
        # With load_best_model_at_end the Trainer restores a checkpoint itself, and needs no copy.
        self._network = None if args.load_best_model_at_end else kwargs["model"]
        self._training, self._unmatched = True, set[str]()
        if saved and self.restore_best and self._network is not None and self._best_position >= 0:
            self._read_weights([Path(args.output_dir), Path(saved["folder"])], state.global_step)
        if self._stopped:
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
        if not self._training or state.global_step in (0, self._position):
            return
        metrics, own = kwargs["metrics"], _prefixed(args.metric_for_best_model)
        name = self._name or _prefixed(self.monitor) or own or "eval_loss"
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
        self._watch(name, mode)
        ahead = NO_SCHEDULE
        if self.wait_for_schedule:
            ahead = outlook(
                [kwargs["optimizer"]], [(kwargs["lr_scheduler"], state.max_steps - state.global_step)]
            )
        step, ahead = agree(read(metrics[name]), ahead)
        if step is not None and self._step(step, state.global_step, ahead):
            control.should_training_stop = True
        state.stateful_callbacks[_KEY] = {
            **Stateful.state_dict(self),
            "folder": str(Path(args.output_dir).resolve()),
        }

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._unmatched:
            self._training = False
            raise self._missing(self._unmatched, self._wanted_name)

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        folder = Path(args.output_dir) / f"checkpoint-{state.global_step}"
        if args.should_save and self._weights is not None and folder.is_dir():
            torch.save(self._weights, folder / _WEIGHTS)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.on_step_begin(args, state, control)
        self._training = False
        self._restore()


def _prefixed(name: str | None) -> str | None:
    return name if name is None or name.startswith("eval_") else f"eval_{name}"
