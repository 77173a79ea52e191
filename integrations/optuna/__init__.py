"""Steady-state stopping for Optuna studies, pruning of their trials, and a better answer under noise."""

from ssconverge._saving.stateful import publish as _publish

from ._callback import SteadyStateCallback
from ._confirm import ConfirmedBest, confirm_best
from ._pruner import SteadyStatePruner

__all__ = ["ConfirmedBest", "SteadyStateCallback", "SteadyStatePruner", "confirm_best"]

_publish(__name__, ConfirmedBest, SteadyStateCallback, SteadyStatePruner)
