"""Steady-state stopping for the Trainer of Hugging Face Transformers."""

from __future__ import annotations

import json
import math
import warnings
from pathlib import Path
from typing import Any, cast

from ssconverge._extras import needs
from ssconverge._stopping import metric_names
from ssconverge._stopping.schedules import NO_SCHEDULE

with needs("transformers"):
    import torch
    from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from ._common.callers import caller_locals, warn_not_found
from ._common.runs import Start, position_after
from ._training.average import SHARDED
from ._training.network import NetworkAdapter
from ._training.torch_ranks import agree
from ._training.torch_schedules import outlook
from ._training.torch_weights import TorchNetwork

__all__ = ["SteadyStateCallback"]


class SteadyStateCallback(NetworkAdapter, TrainerCallback):
    """Stop a Trainer on steady state, in place of ``EarlyStoppingCallback``.

    The Trainer's default rate decays until its last step, so by default only a rise stops it. For a
    plateau too, pass ``average=True``, or choose a constant ``lr_scheduler_type``. To get the best weights
    back after an exception too, run ``train`` inside ``with callback:``.

    Parameters
    ----------
    monitor : str, optional
        The metric to watch; by default ``metric_for_best_model``, or else "eval_loss". A Trainer that never
        evaluates can watch "loss", its logged training loss, and then keeps its last weights.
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

    _live = (*NetworkAdapter._live, "_left_to_trainer", "_watches_log")
    _network_class = TorchNetwork
    _left_to_trainer = False
    _watches_log = False  # A logged loss is a mean over several steps, so no weights go with it.

    @property
    def _restores(self) -> bool:
        return super()._restores and not self._left_to_trainer and not self._watches_log

    def _forget(self) -> None:
        super()._forget()
        self._seen: set[str] = set()  # the names in this step's evaluations, unless one had the metric
        self._evaluating = False

    @property
    def _key(self) -> str:
        """The start of our two files' names in a checkpoint: one for the progress, and one for the weights.

        The Trainer's ``ExportableState`` holds no tensors, and on resuming it would put a new callback in the
        place of the one whose report the user reads.
        """
        return f"ssconverge{self._place_in_fit()}"

    def on_train_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        watches_log = args.eval_strategy == "no" and self.signal is None
        if watches_log and (self.monitor != "loss" or args.logging_strategy == "no" or self.average):
            raise ValueError(
                "eval_strategy must be 'steps' or 'epoch', or there is no metric to watch; without "
                "evaluations pass signal=, or monitor='loss' with a logging_strategy and without average=True"
            )
        if self.average and (args.fsdp or args.deepspeed):
            raise ValueError(SHARDED)
        model = kwargs["model"]
        with self._guard.lock:
            self._guard.join(self, state)
            saved = self._saved_in_checkpoint(args, state) if state.global_step else None
            _saved_callbacks(state).pop(self._key, None)
            if saved:
                self.load_state_dict(saved)
            # What a checkpoint holds is at the checkpoint's own position.
            position = None if saved else position_after(state.global_step)
            self._begin_training(model, Start((model,), position), state)
            self._left_to_trainer = self._is_left_to_trainer(args)
            self._watches_log = watches_log
            self._take_network(model)
            if self.average:
                TorchNetwork(model).refuse_to_average([kwargs["optimizer"]])
            if self.report.stopped:
                if not self._left_to_trainer:
                    self._stay_stopped()
                control.should_training_stop = True

    def _saved_in_checkpoint(self, args: TrainingArguments, state: TrainerState) -> dict[str, Any] | None:
        """Our state in the checkpoint that is being resumed. Another run's may have the same name."""
        old = _saved_callbacks(state).get(self._key)  # where 0.3.0 kept it
        call = caller_locals("transformers", "_inner_training_loop")
        name = f"checkpoint-{state.global_step}"
        folders = [Path(call.get("resume_from_checkpoint") or name), Path(str(args.output_dir), name)]
        for folder in [*folders, Path(old["folder"], name)] if old else folders:
            if not _is_checkpoint_of(folder, state):
                continue
            saved = _json_in(folder / f"{self._key}.json") or old
            weights = folder / f"{self._key}_best.pt"
            if saved and weights.exists():
                return saved | {"weights": torch.load(weights, weights_only=True)}
            return saved  # type: ignore[no-any-return]
        if "resume_from_checkpoint" not in call:
            warn_not_found("the folder of the checkpoint", "the best weights from before it are lost")
        return old  # type: ignore[no-any-return]

    def _is_left_to_trainer(self, args: TrainingArguments) -> bool:
        """Whether the Trainer restores a model by another metric, or saves every one and so needs no copy."""
        other = self.monitor is not None and _prefixed(self.monitor) != _prefixed(args.metric_for_best_model)
        other = other or self.signal is not None
        sparse = args.save_strategy == "steps" and args.save_steps != args.eval_steps
        return bool(args.load_best_model_at_end) and (other or not (sparse or self.warmup))

    def on_step_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            self._take_average_out()
            self._check_evaluations(args)
            self._before_training_step()

    def _check_evaluations(self, args: TrainingArguments) -> None:
        """With several sets the metric may come with the last, so only the next step shows that none has."""
        seen = self._seen
        self._seen = set()
        if any(name.startswith("eval_") for name in seen):  # another prefix is another kind of evaluation
            self._note_missing_metric(seen, self._wanted_name(args, ()))

    def on_epoch_begin(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            self._take_average_out()

    def on_step_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            self._after_training_step()
            self._offer_average(args, state, control)

    def on_epoch_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            self._offer_average(args, state, control)
            if self.signal is not None and args.eval_strategy == "no" and self._is_new_step(state):
                self._watch_signal()
                self._take(self._measure(), state, control, kwargs)

    def on_log(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            if self._watches_log and "loss" in kwargs["logs"] and self._is_new_step(state):
                self._watch("loss", "min")
                loss = kwargs["logs"]["loss"]
                # This filter is on by default, and logs 0 where every step's loss was NaN.
                if args.logging_nan_inf_filter and loss == 0:
                    loss = math.nan
                self._take(loss, state, control, kwargs)

    def _offer_average(self, args: TrainingArguments, state: TrainerState, control: TrainerControl) -> None:
        """The Trainer evaluates and saves next, if at all. The average stays in until it trains again."""
        if control.should_evaluate:
            self._put_average_in()

    def on_prediction_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            if self._guard.is_held and state.global_step and not self._evaluating:
                self._evaluating = True
                self._during_evaluation()

    def on_predict(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        metrics: Any,
        **kwargs: Any,
    ) -> None:
        self._evaluating = False

    def on_evaluate(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            self._evaluating = False
            metrics = kwargs["metrics"]
            if self._watches_log or not self._is_new_step(state):
                return
            if self.signal is not None:
                self._watch_signal()
                self._take(self._measure(), state, control, kwargs)
                return
            name = self._wanted_name(args, metrics)
            self._seen = set() if name in metrics else self._seen | set(metrics)
            if name not in metrics:
                return
            if self.average and not self._average.is_in:
                warnings.warn(
                    f"the evaluation at step {state.global_step} did not see the average, and is passed "
                    "over; list a callback that asks for evaluations before SteadyStateCallback",
                    stacklevel=2,
                )
                return
            self._watch(name, self._own_direction(args, name), _own_ideal(kwargs["model"], name))
            self._take(metrics[name], state, control, kwargs)

    def _is_new_step(self, state: TrainerState) -> bool:
        return self._guard.is_held and state.global_step not in (0, self._run.position)

    def _take(self, value: Any, state: TrainerState, control: TrainerControl, given: dict[str, Any]) -> None:
        """Take the value at this step, and ask for a stop if one is due. `given` has the hook's keywords."""
        position = state.global_step
        self._update_budget(position, state.max_steps)
        ahead = NO_SCHEDULE
        if self.wait_for_schedule:
            ahead = outlook([given["optimizer"]], [(given["lr_scheduler"], state.max_steps - position)])
        step, ahead = agree(value, ahead)
        if step is not None and self._step(step, position, ahead, f"step {position}", given.get("metrics")):
            control.should_training_stop = True

    def _wanted_name(self, args: TrainingArguments, names: Any) -> str:
        own = self.monitor if self.monitor in names else _prefixed(self.monitor)
        return self._metric or own or _prefixed(args.metric_for_best_model) or "eval_loss"

    def _own_direction(self, args: TrainingArguments, name: str) -> str | None:
        """What ``greater_is_better`` says. Its default is a guess: True unless the name ends in "loss"."""
        if name != _prefixed(args.metric_for_best_model):
            return None
        mode = "max" if args.greater_is_better else "min"
        may_be_default = args.greater_is_better != name.endswith("loss")
        if may_be_default and not self.mode and metric_names.direction(name) not in (None, mode):
            raise ValueError(
                f"greater_is_better is {args.greater_is_better}, which does not fit the name {name!r}; "
                "correct it, or pass mode='min' or 'max'"
            )
        return mode

    def on_save(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        folder = Path(str(args.output_dir)) / f"checkpoint-{state.global_step}"
        with self._guard.turn(kwargs["model"]):
            if not args.should_save or not folder.is_dir():
                return
            progress, weights = self._saved_apart()
            (folder / f"{self._key}.json").write_text(json.dumps(progress), "utf-8")
            if weights and not args.save_only_model:
                torch.save(weights, folder / f"{self._key}_best.pt")
            else:  # An earlier run may have left its weights in this folder.
                (folder / f"{self._key}_best.pt").unlink(missing_ok=True)

    def on_train_end(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: Any
    ) -> None:
        with self._guard.turn(kwargs["model"]):
            self._guard.release()
            if args.load_best_model_at_end and state.best_model_checkpoint:
                self._average.clear()  # the Trainer has loaded that checkpoint over the average
            if self._left_to_trainer:
                self._tell_of_better_score()
            elif not self._watches_log or self._keeper.best:
                self._restore()
            loaded = Path(state.best_model_checkpoint or "").name
            is_ours = self._best_position < 0 or loaded == f"checkpoint-{self._best_position}"
            if self._left_to_trainer and self.restore_best and not is_ours:
                self._warn_not_restored(f"load_best_model_at_end has chosen {loaded or 'no checkpoint'}")
            self._check_evaluations(args)


def _saved_callbacks(state: TrainerState) -> dict[str, Any]:
    """It is declared as a list, but the state makes a dict of it."""
    return cast(dict[str, Any], state.stateful_callbacks)


def _json_in(path: Path) -> Any:
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def _is_checkpoint_of(folder: Path, state: TrainerState) -> bool:
    """As text, since NaN equals nothing."""
    history = _json_in(folder / "trainer_state.json").get("log_history")
    return json.dumps(history, sort_keys=True) == json.dumps(state.log_history, sort_keys=True)


def _own_ideal(model: Any, name: str) -> metric_names.FilledIn | None:
    """The library's own heads compute cross-entropies and squared errors."""
    head = type(model.get_base_model() if hasattr(model, "get_base_model") else model)
    is_own_loss = name == "eval_loss" and head.__module__.startswith("transformers.models.")
    return metric_names.FilledIn(0) if is_own_loss else None


def _prefixed(name: str | None) -> str | None:
    return name if name is None or name.startswith("eval_") else f"eval_{name}"
