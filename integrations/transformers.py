"""Steady-state stopping for the Trainer of Hugging Face Transformers."""

from __future__ import annotations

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
from ._training import peers
from ._training.torch_base import TorchAdapter, agree
from ._training.torch_schedules import outlook

__all__ = ["SteadyStateCallback"]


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

    def _forget(self) -> None:
        super()._forget()
        self._seen: set[str] = set()  # the names in evaluations that lacked the metric, until it first comes
        self._evaluating = False

    @property
    def _key(self) -> str:
        """The progress is under this key in trainer_state.json, and the best weights in a file beside it."""
        return f"ssconverge{self._place_in_fit()}"

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if args.eval_strategy == "no":
            raise ValueError("eval_strategy must be 'steps' or 'epoch', or there is no metric to watch")
        model = kwargs["model"]
        with self._claim.lock:
            peers.join(self, state)
            if saved := state.stateful_callbacks.get(self._key) if state.global_step else None:
                self.load_state_dict(saved | self._stored_weights(args, state, saved))
            # What a checkpoint holds is at the checkpoint's own position.
            position = None if saved else state.global_step and state.global_step + 1
            self._begin_training(model, Start((model,), position), state)
            self._take_network(None if self._is_left_to_trainer(args) else model)
            if self.report.stopped:
                self._stay_stopped()
                control.should_training_stop = True

    def _stored_weights(self, args: Any, state: Any, saved: dict[str, Any]) -> dict[str, Any]:
        for folder in (args.output_dir, saved["folder"]):
            if (path := Path(folder, f"checkpoint-{state.global_step}", f"{self._key}_best.pt")).exists():
                return {"weights": torch.load(path, weights_only=True)}
        return {}

    def _is_left_to_trainer(self, args: Any) -> bool:
        """Whether the Trainer restores a model by another metric, or saves every one and so needs no copy."""
        other = self.monitor is not None and _prefixed(self.monitor) != _prefixed(args.metric_for_best_model)
        sparse = args.save_strategy == "steps" and args.save_steps != args.eval_steps
        return bool(args.load_best_model_at_end) and (other or not (sparse or self.warmup))

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        with self._claim.turn(kwargs["model"]):
            # Another prefix is another evaluation, and with several sets the metric may come with the last.
            if any(name.startswith("eval_") for name in self._seen):
                self._claim.release()
                raise self._missing(self._seen, self._wanted_name(args, ()))
            self._before_training_step()

    def on_prediction_step(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        with self._claim.turn(kwargs["model"]):
            if self._claim.is_held and state.global_step and not self._evaluating:
                self._evaluating = True
                self._during_evaluation()

    def on_predict(self, args: Any, state: Any, control: Any, metrics: Any, **kwargs: Any) -> None:
        self._evaluating = False

    def on_evaluate(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        with self._claim.turn(kwargs["model"]):
            self._evaluating, metrics = False, kwargs["metrics"]
            if not self._claim.is_held or state.global_step in (0, self._run.position):
                return
            name = self._wanted_name(args, metrics)
            self._seen = set() if self._metric or name in metrics else self._seen | set(metrics)
            if name not in metrics:
                return
            self._watch(name, self._own_direction(args, name), _own_ideal(kwargs["model"], name))
            self._plan(state.global_step, state.max_steps)
            left, ahead = state.max_steps - state.global_step, NO_SCHEDULE
            if self.wait_for_schedule:
                ahead = outlook([kwargs["optimizer"]], [(kwargs["lr_scheduler"], left)])
            step, ahead = agree(metrics[name], ahead)
            if step is not None and self._step(step, state.global_step, ahead):
                control.should_training_stop = True
            folder = str(Path(args.output_dir).resolve())
            state.stateful_callbacks[self._key] = self._saved_apart()[0] | {"folder": folder}

    def _wanted_name(self, args: Any, names: Any) -> str:
        own = self.monitor if self.monitor in names else _prefixed(self.monitor)
        return self._metric or own or _prefixed(args.metric_for_best_model) or "eval_loss"

    def _own_direction(self, args: Any, name: str) -> str | None:
        """What ``greater_is_better`` says. Its default is a guess: True unless the name ends in "loss"."""
        if name != _prefixed(args.metric_for_best_model):
            return None
        mode, may_be_default = (
            "max" if args.greater_is_better else "min",
            args.greater_is_better != name.endswith("loss"),
        )
        if may_be_default and not self.mode and _metrics.direction(name) not in (None, mode):
            raise ValueError(
                f"greater_is_better is {args.greater_is_better}, which does not fit the name {name!r}; "
                "correct it, or pass mode='min' or 'max'"
            )
        return mode

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        folder = Path(args.output_dir) / f"checkpoint-{state.global_step}"
        with self._claim.turn(kwargs["model"]):
            if args.should_save and folder.is_dir() and (weights := self._saved_apart()[1]):
                torch.save(weights, folder / f"{self._key}_best.pt")

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        with self._claim.turn(kwargs["model"]):
            self._claim.release()
            if self._seen:
                raise self._missing(self._seen, self._wanted_name(args, ()))
            self._restore()
            loaded = Path(state.best_model_checkpoint or "").name
            is_ours = self._best_position < 0 or loaded == f"checkpoint-{self._best_position}"
            if self._network is None and self.restore_best and not is_ours:
                self._leave_alone(f"load_best_model_at_end has chosen {loaded or 'no checkpoint'}")


def _own_ideal(model: Any, name: str) -> float | None:
    """The library's own heads compute cross-entropies and squared errors."""
    head = type(model.get_base_model() if hasattr(model, "get_base_model") else model)
    return 0.0 if name == "eval_loss" and head.__module__.startswith("transformers.models.") else None


def _prefixed(name: str | None) -> str | None:
    return name if name is None or name.startswith("eval_") else f"eval_{name}"
