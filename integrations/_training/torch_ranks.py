"""Agreement between the ranks of torch.distributed."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist

from ssconverge import Observation
from ssconverge._stopping.schedules import Outlook, Wait


def _distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def is_first_rank() -> bool:
    return not _distributed() or dist.get_rank() == 0


def agree(step: Any, outlook: Outlook) -> tuple[float | Observation | None, Outlook]:
    """Average a step over the ranks that have one, so that all reach the same verdict from the same input.

    A NaN on one rank is a NaN on all. Outside torch.distributed nothing changes.
    """
    if not _distributed() or dist.get_world_size() == 1:
        return step, outlook
    seen = step if step is None or isinstance(step, Observation) else Observation(step)
    names = "value", "level", "noise", "scatter", "leaders"
    parts = [
        *(getattr(seen, name, None) for name in names),
        outlook.lr,
        bool(outlook.hold),
        outlook.reducible,
    ]
    device = "cuda" if dist.get_backend() == "nccl" else "cpu"
    sums = torch.tensor(
        [[part or 0.0, part is not None] for part in parts], dtype=torch.float64, device=device
    )
    dist.all_reduce(sums)
    *means, lr, hold, reducible = [total / count if count else None for total, count in sums.tolist()]
    outlook = Outlook(lr, (outlook.hold or Wait.RATE_CHANGE) if hold else None, bool(reducible))
    if means[0] is None:
        return None, outlook
    averaged: dict[str, Any] = dict(zip(names, means))
    return replace(seen or Observation(math.nan), replicates=(), **averaged), outlook
