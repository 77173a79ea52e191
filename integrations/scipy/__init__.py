"""Steady-state stopping for scipy.optimize: a callback, and drop-ins for five solvers.

Each drop-in takes the arguments of its scipy namesake and an optional ``stop=SteadyStateCallback(...)``.
It returns scipy's ``OptimizeResult`` with two additions: the ``report``, and ``fun_stderr``, the standard
error of ``fun``. That is 0 for an exact objective, and NaN if it was not measured.
"""

from ssconverge._saving.public_names import pickle_by_public_name as _pickle_by_public_name

from ._callback import SteadyStateCallback
from ._evolution import differential_evolution
from ._hopping import basinhopping, dual_annealing
from ._local import least_squares, minimize

__all__ = [
    "SteadyStateCallback",
    "basinhopping",
    "differential_evolution",
    "dual_annealing",
    "least_squares",
    "minimize",
]

_pickle_by_public_name(__name__, SteadyStateCallback)
