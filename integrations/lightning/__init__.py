"""Steady-state stopping for Lightning, under either of its names: lightning and pytorch_lightning."""

from ssconverge._extras import needs as _needs
from ssconverge._saving.public_names import pickle_by_public_name as _pickle_by_public_name

with _needs("lightning"):
    from ._callback import SteadyStateCallback

__all__ = ["SteadyStateCallback"]

_pickle_by_public_name(__name__, SteadyStateCallback)
