"""Steady-state stopping for Keras 3."""

from ssconverge._extras import needs as _needs
from ssconverge._saving.stateful import publish as _publish

with _needs("keras"):
    from ._callback import SteadyStateCallback
    from ._callback import _Fit as _Fit  # a subclass that pickled its attributes under 0.3.0 names it here

__all__ = ["SteadyStateCallback"]

_publish(__name__, SteadyStateCallback)
