"""Steady-state stopping for Lightning, under either of its names: lightning and pytorch_lightning."""

from ssconverge._extras import needs as _needs
from ssconverge._saving.stateful import publish as _publish

with _needs("lightning"):
    from ._callback import SteadyStateCallback

__all__ = ["SteadyStateCallback"]

_publish(__name__, SteadyStateCallback)
