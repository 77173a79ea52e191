"""Steady-state stopping for Optuna studies."""

from ._callback import SteadyStateCallback

__all__ = ["SteadyStateCallback"]
