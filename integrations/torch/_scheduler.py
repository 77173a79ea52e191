"""A scheduler and a stopper in one."""

from __future__ import annotations

from typing import Any, ClassVar

import torch

from ssconverge import Detector, _checks
from ssconverge._options import positive_below
from ssconverge._stopping.observation import read
from ssconverge._stopping.verdict import has_levelled_off

from .._training.their_arguments import taking_their_arguments
from .._training.torch_schedules import outlook
from ._loop import Loop


def _optimizer(name: str, value: object) -> object:
    if not hasattr(value, "param_groups"):
        raise TypeError(f"{name} must be a torch optimizer, got {_checks.shown(value)}")
    return value


class SteadyStateLR(Loop):
    """Cut the learning rate at each steady state, and stop when a cut gains nothing.

    It takes the place of both ``ReduceLROnPlateau`` and early stopping.

    Parameters
    ----------
    optimizer : torch.optim.Optimizer
        Every parameter group's rate is cut.
    factor : float
        What a cut multiplies the rate by.
    model : torch.nn.Module, optional
        The network whose best weights to keep.
    mode : {"min", "max"}
        Whether lower or higher is better.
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
    """

    _validators: ClassVar = {
        **Loop._validators,
        "optimizer": _optimizer,
        "factor": positive_below(0.9),
    }

    @taking_their_arguments
    def __init__(
        self,
        optimizer: torch.optim.Optimizer,
        *,
        factor: float = 0.1,
        model: torch.nn.Module | None = None,
        mode: str = "min",
        restore_best: bool = True,
        sync: bool = True,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        self.optimizer = optimizer
        self.factor = factor
        self.sync = sync
        super().__init__(
            mode=mode,
            restore_best=restore_best,
            budget=budget,
            ideal=ideal,
            min_gain=min_gain,
            caution=caution,
            detector=detector,
            warmup=warmup,
            verbose=verbose,
        )
        self.model = model

    def step(self, value: Any) -> bool:
        """Take one evaluation, and cut the rate if that is due. True means stop."""
        step = read(value)
        if self.report.stopped and not self._run.is_other(self._start()):
            return True
        stop = self._take_evaluation(step, outlook([self.optimizer], [])._replace(reducible=True))
        if not stop and has_levelled_off(self.report):
            for group in self.optimizer.param_groups:
                group["lr"] *= self.factor
        return stop

    def get_last_lr(self) -> list[float]:
        """The present rate of each parameter group."""
        return [float(group["lr"]) for group in self.optimizer.param_groups]
