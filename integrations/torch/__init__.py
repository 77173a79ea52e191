"""Steady-state stopping for hand-written PyTorch loops."""

from ssconverge._extras import needs as _needs
from ssconverge._saving.public_names import pickle_by_public_name as _pickle_by_public_name

with _needs("torch"):
    from ._callback import SteadyStateCallback
    from ._scheduler import SteadyStateLR

__all__ = ["SteadyStateCallback", "SteadyStateLR"]

_pickle_by_public_name(__name__, SteadyStateCallback, SteadyStateLR)
