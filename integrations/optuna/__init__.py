"""Steady-state stopping for Optuna studies, and pruning of their trials."""

from ._callback import SteadyStateCallback
from ._pruner import SteadyStatePruner

__all__ = ["SteadyStateCallback", "SteadyStatePruner"]
