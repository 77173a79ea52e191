"""Steady-state stopping for hand-written PyTorch loops."""

from ssconverge._extras import needs as _needs
from ssconverge._saving.stateful import publish as _publish

with _needs("torch"):
    from ._callback import SteadyStateCallback
    from ._scheduler import SteadyStateLR

__all__ = ["SteadyStateCallback", "SteadyStateLR"]

_publish(__name__, SteadyStateCallback, SteadyStateLR)
