"""Steady-state stopping for scipy.optimize: a callback, and drop-ins for five solvers and for curve_fit.

Each drop-in takes the arguments of its scipy namesake and an optional ``stop=SteadyStateCallback(...)``.
A solver returns scipy's ``OptimizeResult`` with two additions: the ``report``, and ``fun_stderr``, the
standard error of ``fun``. That is 0 for an exact objective, and NaN if it was not measured.
"""

from ssconverge._saving.public_names import pickle_by_public_name as _pickle_by_public_name

from ._callback import SteadyStateCallback
from ._curve_fit import curve_fit
from ._evolution import differential_evolution
from ._hopping import basinhopping, dual_annealing
from ._least_squares import least_squares
from ._local import minimize

__all__ = [
    "SteadyStateCallback",
    "basinhopping",
    "curve_fit",
    "differential_evolution",
    "dual_annealing",
    "least_squares",
    "minimize",
]

_pickle_by_public_name(__name__, SteadyStateCallback)
