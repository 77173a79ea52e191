"""Steady-state stopping for Keras 3."""

from ssconverge._extras import needs as _needs
from ssconverge._saving.public_names import pickle_by_public_name as _pickle_by_public_name

with _needs("keras"):
    from ._callback import SteadyStateCallback
    from ._callback import _Fit as _Fit  # a subclass that pickled its attributes under 0.3.0 names it here

__all__ = ["SteadyStateCallback"]

_pickle_by_public_name(__name__, SteadyStateCallback)
