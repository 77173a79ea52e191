"""What the callback and the scheduler share: the life cycle of a hand-written loop."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch

from ssconverge import _checks
from ssconverge._options import Validator, one_of
from ssconverge._stopping.schedules import Outlook

from .._common.guard import Guard
from .._common.runs import Start
from .._training.average import Average
from .._training.network import NetworkAdapter
from .._training.torch_ranks import agree
from .._training.torch_weights import TorchNetwork


class Loop(NetworkAdapter):
    """A loop counts nothing for us, so a run begins with a ``with`` block, a `reset` or another model."""

    _validators: ClassVar[Mapping[str, Validator]] = {
        **NetworkAdapter._validators,
        "mode": one_of("min", "max"),
        "sync": _checks.flag,
    }
    _live = (*NetworkAdapter._live, "_in_block")
    _network_class = TorchNetwork
    _in_block = False  # whether a ``with`` block will restore the best weights
    _restored_early = False  # at the end of the budget, with no stop
    sync: bool

    @property
    def model(self) -> torch.nn.Module | None:
        return self._network

    @model.setter
    def model(self, model: torch.nn.Module | None) -> None:
        if model is not None and not isinstance(model, torch.nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {_checks.shown(model)}")
        if self._network is not None and model is not self._network:
            self._take_average_out()
            self._average = Average()
        self._network = model
        if not self.report.n_steps:
            self._take_network(model)

    def _start(self) -> Start:
        return Start(() if self.model is None else (self.model,))

    def _after_load(self) -> None:
        self._run.follow(self._start())

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        super().load_state_dict(state)
        self._take_network(self.model)

    def __enter__(self) -> Self:
        self._begin_loop()
        self._in_block = True
        return self

    def __exit__(self, *exception: object) -> None:
        self._in_block = False
        super().__exit__(*exception)

    def _forget(self) -> None:
        super()._forget()
        self._restored_early = False

    def _change_option(self, name: str, value: object) -> None:
        super()._change_option(name, value)
        if not self.report.n_steps:
            self._take_network(self.model)

    def _begin_loop(self) -> None:
        self._begin_training(threading.current_thread(), self._start())
        self._take_network(self.model)

    def reset(self) -> None:
        """Forget the run. A ``with`` block does this by itself, unless state was just loaded."""
        self._guard = Guard()
        self._forget()
        self._take_network(self.model)

    def _take_evaluation(self, step: Any, ahead: Outlook, logged: Mapping[str, Any] | None = None) -> bool:
        """Take an evaluation's value, beginning a new run if it shows one. True means stop."""
        thread = threading.current_thread()
        start = self._start()
        with self._guard.turn(thread):
            self._guard.take(thread)
            if self._run.is_other(start) or self.report.stopped:  # a loop leaves at a stop
                with self._keeping_average():
                    self._begin_loop()
            self._run.follow(start)
            if self.sync:
                step, ahead = agree(step, ahead)
            self._watch(self.monitor or "loss")
            if self._restored_early:
                self._restored_early = False
                warnings.warn(
                    f"the budget of {self.budget} was used up, so the best weights were restored, and "
                    "training has gone on from them; raise the budget, or put the loop in a `with` block",
                    stacklevel=3,
                )
            stopped = self._step(step, self._run.position + 1, ahead, logged=logged)
            if stopped:
                self._guard.release()
                self._restore()
                self._average = Average()
            elif self.report.n_steps == self.budget and not self._in_block:
                # With no block, this may be the last that we hear of the loop.
                is_last_the_best = self.report.best_step == self.report.n_steps - 1
                if self.average or not is_last_the_best:
                    self._restored_early = self._restore() or self.average
            return stopped

    @contextmanager
    def _keeping_average(self) -> Iterator[None]:
        """Hides the average from a reset: a new run has begun one before its first evaluation shows it."""
        average = self._average
        self._average = Average()
        try:
            yield
        finally:
            self._average = average
