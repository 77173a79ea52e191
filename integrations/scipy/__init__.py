"""Steady-state stopping for scipy.optimize: a callback, and drop-ins for five solvers.

Each drop-in takes the arguments of its scipy namesake and an optional ``stop=SteadyStateCallback(...)``.
It returns scipy's ``OptimizeResult`` with a ``report`` added, and ``success=True`` on a steady stop.
"""

from ._callback import SteadyStateCallback
from ._solvers import basinhopping, differential_evolution, dual_annealing, least_squares, minimize

__all__ = [
    "SteadyStateCallback",
    "basinhopping",
    "differential_evolution",
    "dual_annealing",
    "least_squares",
    "minimize",
]
