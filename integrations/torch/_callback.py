"""The callback for a PyTorch loop."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch

from ssconverge import Detector, Observation, _checks
from ssconverge._stopping import metric_names
from ssconverge._stopping.observation import read
from ssconverge._stopping.schedules import Outlook

from .._common.adapter import Signal
from .._training.their_arguments import taking_their_arguments
from .._training.torch_schedules import n_steps_taken, outlook, unwrapped, warn_of_unseen_scheduler
from .._training.torch_weights import TorchNetwork, bare
from ._hooks import StepHooks
from ._loop import Loop


def _scheduler(name: str, value: object) -> object:
    for item in map(unwrapped, _listed(value)):
        can_step = hasattr(item, "step") and not hasattr(item, "zero_grad")
        if not (can_step or hasattr(item, "optimizer")):
            raise TypeError(f"{name} must be a learning-rate scheduler, got {_checks.shown(value)}")
    return value


class SteadyStateCallback(Loop):
    """Say when a training loop should stop, and keep its best weights.

    Call it with each validation loss, after the scheduler's step or before. The best weights are
    loaded at a stop, and at the end of a ``with`` block however that ends. With no block, they are loaded
    when the `budget` is used up, or by `restore`.

    Parameters
    ----------
    model : torch.nn.Module, optional
        The network whose best weights to keep.
    scheduler : scheduler or list of them, optional
        A plateau waits while one has a change of the rate ahead, or cuts that still help.
    optimizer : torch.optim.Optimizer or list of them, optional
        For ``average=True``: its steps update the average. Validate inside `averaged`.
    monitor : str, optional
        The name of the value, or its key if you pass a dict of metrics. By default the validation loss.
    mode : {"min", "max"}, optional
        Whether lower or higher is better. By default a clear name in `monitor` says which.
    restore_best : bool
        Whether to bring back the best model when training ends. Its weights are kept in main memory.
    sync : bool
        Under torch.distributed, whether to average each value over the ranks, which must then all call.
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
    wait_for_schedule : bool
        Whether a plateau waits while the learning rate has a change ahead, or cuts that still help.
    patience : int, optional
        An upper limit: the run stops at the latest this many steps after its best one, even if a drop of the
        learning rate is ahead. It stops sooner if it is steady.
    signal : callable, optional
        Such as a `RandomSubsetLoss`. Then call the callback with no value: it calls the signal with `model`,
        in evaluation mode and without gradients, and watches the result.

    Examples
    --------
    >>> import torch
    >>> with SteadyStateCallback(model=torch.nn.Linear(1, 1)) as stop:
    ...     for epoch in range(1000):
    ...         if stop(1 + 0.8**epoch):
    ...             break
    >>> stop.report.reason
    <Reason.STEADY: 'steady'>
    """

    _validators: ClassVar = {**Loop._validators, "scheduler": _scheduler}
    _live = (*Loop._live, "_hooks", "_optimizer", "_last_checksums")
    _how_to_validate = "validate inside `with stop.averaged():`, after the optimizer's last step"
    _optimizer: Any = None
    _last_checksums: Sequence[int] = ()  # of the trained weights, at the last validation

    @taking_their_arguments
    def __init__(
        self,
        *,
        model: torch.nn.Module | None = None,
        scheduler: Any = None,
        mode: str | None = None,
        restore_best: bool = True,
        sync: bool = True,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
        optimizer: Any = None,
        average: bool = False,
        monitor: str | None = None,
        wait_for_schedule: bool = True,
        patience: int | None = None,
        signal: Signal | None = None,
    ) -> None:
        if mode is None:
            mode = metric_names.choose_direction(_checks.text("monitor", monitor or "loss"))
        self.sync = sync
        super().__init__(
            monitor=monitor,
            mode=mode,
            restore_best=restore_best,
            wait_for_schedule=wait_for_schedule,
            average=average,
            budget=budget,
            ideal=ideal,
            min_gain=min_gain,
            caution=caution,
            detector=detector,
            warmup=warmup,
            verbose=verbose,
            patience=patience,
            signal=signal,
        )
        self.model = model
        self.scheduler = scheduler
        self.optimizer = optimizer

    @property
    def optimizer(self) -> Any:
        return self._optimizer

    @optimizer.setter
    def optimizer(self, optimizer: Any) -> None:
        if not all(isinstance(bare(item), torch.optim.Optimizer) for item in _listed(optimizer)):
            raise TypeError(f"optimizer must be a torch optimizer, got {_checks.shown(optimizer)}")
        if self.average:
            self._check_averaging(optimizer)
        self._optimizer = optimizer
        self._hook_up()

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        super()._check_combination(options)
        if options["average"]:
            self._check_averaging(self._optimizer)

    def _check_averaging(self, optimizer: Any) -> None:
        """Raise an error if this optimizer's steps cannot update an average of the model's weights."""
        given = [bare(item) for item in _listed(optimizer)]
        if not given or self.model is None:
            return
        TorchNetwork(self.model).refuse_to_average(given)
        trained = {id(weight) for item in given for group in item.param_groups for weight in group["params"]}
        if trained.isdisjoint(map(id, self.model.parameters())):
            raise ValueError(
                "the optimizer trains none of the model's weights, so there is nothing to average"
            )

    def _change_option(self, name: str, value: object) -> None:
        is_mode_from_name = self.mode == metric_names.direction(self.monitor or "loss")
        super()._change_option(name, value)
        if name == "monitor" and is_mode_from_name:
            self.mode = metric_names.choose_direction(self.monitor or "loss")
        if name == "average":
            self._hook_up()

    def _hook_up(self) -> None:
        optimizers = [bare(item) for item in _listed(self._optimizer)] if self.average else []
        self._last_checksums = ()
        self._hooks = StepHooks(optimizers, self._after_training_step)

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        super().__setstate__(pickled)
        self._recover()
        self._hook_up()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._hook_up()

    def __enter__(self) -> Self:
        self._check_parts()
        return super().__enter__()

    def _check_parts(self) -> None:
        if self.average and (self.model is None or not _listed(self.optimizer)):
            raise ValueError("average=True needs both model= and optimizer=, whose steps update the average")

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Inside this block the model holds the average. With ``average=False`` it does nothing."""
        self._check_parts()
        if self.average and not self._average.is_in:
            self._check_steps()
        with self._holding_average():
            yield

    def _check_steps(self) -> None:
        """Weights that change without a step of ours would leave the average behind for good."""
        network = self._access()
        marks = [
            network.sampled_checksum(weight)
            for weight in network.to_average(()).values()
            if network.is_trained(weight)
        ]
        before = self._last_checksums
        self._last_checksums = marks
        if self._average.was_evaluated and self.report.n_steps and before and marks != before:
            self._average.clear()
            warnings.warn(
                "the weights have changed though the stopper's optimizer has not stepped, so they are not "
                "averaged; if there is a new optimizer, set stop.optimizer to it",
                stacklevel=4,
            )

    def restore(self) -> None:
        """Load the best weights so far into the model, now. An average begins again from them."""
        super().restore()
        self._average.clear()
        self._last_checksums = ()

    def _steps_left(self, scheduler: Any) -> float:
        """How often a scheduler may yet be stepped, going by how often it has been for each evaluation."""
        report = self.report
        n = 1 if report.stopped else report.n_steps + 1
        if self.budget is None or n > self.budget:
            return math.inf
        done = n_steps_taken(scheduler)
        for_each = max(math.ceil(done / n), 1)
        return for_each * self.budget - done

    def update(self, value: Any = None, *, lr: Any = None, hold: bool | str = False) -> bool:
        """Take one evaluation; True means stop. `lr` and `hold` are those of `Monitor.update`.

        With a `signal`, pass no value.
        """
        self._check_parts()
        given = Outlook.checked(lr, hold)
        step = self._read(value)
        schedulers = [unwrapped(item) for item in _listed(self.scheduler)] if self.wait_for_schedule else []
        is_left_to_us = self.wait_for_schedule and lr is None and hold is False
        if is_left_to_us and not self.report.n_steps:
            warn_of_unseen_scheduler(_listed(self.optimizer), schedulers, "pass it as scheduler=")
        found = outlook(
            [getattr(item, "optimizer", None) for item in schedulers],
            [(item, self._steps_left(item)) for item in schedulers],
        )
        ahead = Outlook(found.lr if lr is None else given.lr, given.hold or found.hold, found.reducible)
        return self._take_evaluation(step, ahead, value if isinstance(value, Mapping) else None)

    def _read(self, value: Any) -> float | Observation:
        """Return the step that a call stands for: its value, a dict's metric, or the signal's observation."""
        if self.signal is not None:
            if value is not None:
                raise TypeError("with signal= the stopper measures the model itself, so pass it no value")
            if self.model is None:
                raise ValueError("signal= needs model=, which the signal is called with")
            with self.averaged():
                return self._measure()
        if value is None:
            raise TypeError("the value must be a number, got None; pass the loss, or give a signal=")
        if isinstance(value, Mapping):
            name = self.monitor or metric_names.validation_loss(value)
            if name not in value:
                raise self._missing(value, name)
            value = value[name]
        return read(value)

    __call__ = update


def _listed(given: Any) -> list[Any]:
    items = given if isinstance(given, list | tuple) else [given]
    return [item for item in items if item is not None]
