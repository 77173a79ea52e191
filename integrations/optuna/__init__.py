"""Steady-state stopping for Optuna studies, pruning of their trials, and a better answer under noise."""

from ssconverge._saving.public_names import pickle_by_public_name as _pickle_by_public_name

from ._callback import SteadyStateCallback
from ._confirm import ConfirmedBest, confirm_best
from ._pruner import SteadyStatePruner

__all__ = ["ConfirmedBest", "SteadyStateCallback", "SteadyStatePruner", "confirm_best"]

_pickle_by_public_name(__name__, ConfirmedBest, SteadyStateCallback, SteadyStatePruner)
