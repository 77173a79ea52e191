"""Reads what PyTorch's learning-rate schedulers still have in store."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

from torch.optim import lr_scheduler as kinds

from ssconverge._stopping.schedules import JUMP_FACTOR, Outlook, Wait

from .._common.callers import private
from .look_ahead import Unreadable, changes_ahead, harmless_copy, is_set_from_outside

MAX_FACTORS_AHEAD = 5000


def outlook(optimizers: Iterable[Any], schedulers: Iterable[tuple[Any, float]]) -> Outlook:
    """The present rate and its future. Each scheduler comes with the most steps that it may still take."""
    groups = [group for item in optimizers for group in getattr(item, "param_groups", ())]
    rates = [float(group["lr"]) for group in groups if group.get("lr")]
    ahead = reducible = drops = False
    for scheduler, left in schedulers:
        scheduler = unwrapped(scheduler)
        if isinstance(scheduler, kinds.ReduceLROnPlateau):
            reducible = reducible or _can_reduce(scheduler)
        elif scheduler is not None:
            ahead = ahead or _changes(scheduler, left)
            drops = drops or _drops(scheduler, left)
    # The geometric mean shows a change in a group with a small rate as well as in one with a large rate.
    rate = math.exp(sum(map(math.log, rates)) / len(rates)) if rates else None
    if drops:
        return Outlook(rate, Wait.RATE_DROP, reducible)
    return Outlook(rate, Wait.RATE_CHANGE if ahead else None, reducible)


def warn_of_unseen_scheduler(optimizers: Iterable[Any], schedulers: Iterable[Any], remedy: str) -> None:
    """Warn if an optimizer bears a scheduler's mark, "initial_lr", and none of these schedulers is its."""
    driven = [getattr(unwrapped(scheduler), "optimizer", None) for scheduler in schedulers]
    if None in driven:  # A scheduler that names no optimizer may belong to any.
        return
    known = {id(group) for optimizer in driven for group in getattr(optimizer, "param_groups", ())}
    groups = [group for optimizer in optimizers for group in optimizer.param_groups]
    if any("initial_lr" in group and id(group) not in known for group in groups):
        warnings.warn(
            "the optimizer has a learning-rate scheduler that the stopper was not given, so the run may stop "
            f"before a drop of the rate; {remedy}, or pass wait_for_schedule=False",
            stacklevel=3,
        )


def unwrapped(scheduler: Any) -> Any:
    """accelerate and timm wrap PyTorch's schedulers."""
    for name in ("scheduler", "lr_scheduler"):
        scheduler = getattr(scheduler, name, None) or scheduler
    return scheduler


def n_steps_taken(scheduler: Any) -> int:
    """A chain does not count its own."""
    if isinstance(scheduler, kinds.ChainedScheduler):
        scheduler = _parts(scheduler)[0]
    return int(getattr(scheduler, "last_epoch", 0))


def _can_reduce(scheduler: Any) -> bool:
    rates = [float(group["lr"]) for group in scheduler.optimizer.param_groups]
    return any(
        lr - max(lr * scheduler.factor, least) > scheduler.eps for lr, least in zip(rates, scheduler.min_lrs)
    )


def _parts(scheduler: Any) -> list[Any]:
    """Those of a chain or a sequence. In their place comes one that cannot be read."""
    return private(scheduler, "_schedulers", [object()], "a plateau waits for the whole schedule")  # type: ignore[no-any-return]


def _handovers(sequence: Any) -> list[int]:
    return private(sequence, "_milestones", [], "a drop of the rate may be missed")  # type: ignore[no-any-return]


def _present_part(sequence: Any) -> Any:
    parts = _parts(sequence)
    return parts[min(sum(step <= sequence.last_epoch for step in _handovers(sequence)), len(parts) - 1)]


def _drops(scheduler: Any, left: float) -> bool:
    """Whether a drop at a set step is ahead. A smooth decay that goes with it would hide it otherwise."""
    if isinstance(scheduler, kinds.ChainedScheduler):
        return any(_drops(part, left) for part in _parts(scheduler))
    if isinstance(scheduler, kinds.SequentialLR):
        return _hands_over(scheduler, left) or _drops(_present_part(scheduler), left)
    if isinstance(scheduler, kinds.StepLR):  # which may also stand for a smooth decay, in small steps
        return scheduler.step_size > 1 and scheduler.gamma * JUMP_FACTOR < 1 and _changes(scheduler, left)
    return isinstance(scheduler, kinds.MultiStepLR) and _changes(scheduler, left)


def _hands_over(sequence: Any, left: float) -> bool:
    return any(0 < step - sequence.last_epoch < left for step in _handovers(sequence))


def _changes(scheduler: Any, left: float) -> bool:
    now = getattr(scheduler, "last_epoch", 0)
    if isinstance(scheduler, kinds.ChainedScheduler):
        return any(_changes(part, left) for part in _parts(scheduler))
    if isinstance(scheduler, kinds.SequentialLR):
        return _hands_over(scheduler, left) or _changes(_present_part(scheduler), left)
    methods = getattr(scheduler, "get_lr", None), getattr(type(scheduler), "step", None)
    if not all(getattr(method, "__module__", "").startswith("torch.") for method in methods):
        return True  # the future of somebody's own scheduler cannot be read
    if getattr(scheduler, "gamma", None) == 1 and not isinstance(scheduler, kinds.CyclicLR):
        return False
    if isinstance(scheduler, kinds.MultiStepLR):
        return any(now < milestone < now + left for milestone in scheduler.milestones)
    if isinstance(scheduler, kinds.StepLR):
        return bool(scheduler.step_size - now % scheduler.step_size < left)
    if isinstance(scheduler, kinds.ConstantLR):
        return bool(0 < scheduler.total_iters - now < left)
    if isinstance(scheduler, kinds.LinearLR | kinds.PolynomialLR):
        return bool(now < scheduler.total_iters)
    if any(map(is_set_from_outside, getattr(scheduler, "lr_lambdas", ()))):
        return True
    if isinstance(scheduler, kinds.LambdaLR):
        return any(changes_ahead(harmless_copy(factor), now, now + left) for factor in scheduler.lr_lambdas)
    if isinstance(scheduler, kinds.MultiplicativeLR):
        return any(_multiplies(harmless_copy(factor), now, now + left) for factor in scheduler.lr_lambdas)
    return True  # cosine, cyclic and exponential rates never rest


def _multiplies(factor_at: Callable[[int], float], now: int, end: float) -> bool:
    """Whether a factor other than 1 is ahead. It may come at a single step, so none is skipped."""
    try:
        steps = range(now + 1, int(min(end, now + MAX_FACTORS_AHEAD)))
        return any(factor_at(step) != 1 for step in steps) or changes_ahead(factor_at, now + 1, end)
    except LookupError:  # past the end of a table
        return False
    except Unreadable:
        return True
