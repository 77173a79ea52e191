"""The drop-in ``minimize`` on simulations: with a fixed seed, active constraints, or many workers."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import optimize

import ssconverge.integrations.scipy as steady

from .noisy import METHODS, rival
from .problems import HELD_OUT
from .simulation_problems import (
    CONSTRAINED_HELD_OUT,
    CONSTRAINED_TUNING,
    ROUGH_HELD_OUT,
    ROUGH_TUNING,
    SIMULATIONS,
)

CONSTRAINED_METHODS = ("SLSQP", "COBYLA", "COBYQA", "trust-constr")
SLEEPY = ("four goods in stock", "one queue", "win rate of 3", "Beale's valley", "3% NaN", "mixed units")
SECONDS_A_CALL = 0.02
N_WORKERS = 8
# Each has its label, whose run it is, and whether it is told of the roughness.
SEEDED_SOLVERS = (
    ("ssconverge", "ours", False),
    ("ssconverge, `noisy=True`", "ours", True),
    ("scipy", "scipy", False),
)


def _outcome(problem, x, n_calls, success):
    """Loss, calls, success, and the gain left nearby. A point that breaks a constraint is no answer."""
    true = problem.true(x) if problem.violation(x) <= 1e-4 else np.inf
    loss, nearby = (
        (true - found.fun) / problem.deviation for found in (problem.best, problem.minimum_near(x))
    )
    return loss, n_calls, success, nearby


def solve(who, method, name, seed, noisy=False):
    problem, rng, calls = SIMULATIONS[name], np.random.default_rng(seed), []

    def fun(x):
        calls.append(x)
        return problem.draw(x, rng if problem.constraints else np.random.default_rng(seed))

    bounds = problem.bounds if problem.is_bounded else None
    if method == "COBYLA" and bounds is not None:  # which looks outside its bounds
        method = "COBYQA"
    call = {"method": method, "bounds": bounds, "constraints": problem.constraints}
    if who == "ours":
        result = steady.minimize(fun, problem.start, **call, stop=steady.SteadyStateCallback(noisy=noisy))
        x, success = result.x, result.success
    elif who == "scipy":
        result = optimize.minimize(fun, problem.start, **call)
        x, success = result.x, result.success
    else:
        x, success = rival(method, fun, problem, seed)
    return _outcome(problem, x, len(calls), success)


def summary_row(label, found, claims=True):
    loss, calls, success, nearby = np.array(found).T
    cells = [label, f"{np.median(loss):.2f}", f"{np.quantile(loss, 0.9, method='lower'):.2f}"]
    shares = (
        [f"{success.mean():.0%}", f"{np.mean((success == 1) & (nearby > 3)):.1%}"] if claims else ["", ""]
    )
    return [*cells, f"{np.median(calls):.0f}", *shares]


def seeded_rows(measure, quick, tuning):
    runs = [
        (name, seed)
        for name in (ROUGH_TUNING if tuning else ROUGH_HELD_OUT)
        for seed in range(1 if quick else 5)
    ]
    for label, who, noisy in SEEDED_SOLVERS:
        yield summary_row(
            label, measure(solve, [(who, method, *run, noisy) for method in METHODS for run in runs])
        )
    yield summary_row("scipy's COBYQA", measure(solve, [("scipy", "COBYQA", *run) for run in runs]))
    for name in ("PyBADS", "pycma"):
        yield summary_row(name, measure(solve, [("rival", name, *run) for run in runs]), claims=False)


def constrained_rows(measure, quick, tuning):
    names = CONSTRAINED_TUNING if tuning else CONSTRAINED_HELD_OUT
    runs = [(name, seed) for name in names for seed in range(1 if quick else 8)]
    cases = [("ours", method, *run) for method in CONSTRAINED_METHODS for run in runs]
    yield summary_row("ssconverge", measure(solve, cases))
    for method in ("SLSQP", "COBYQA"):
        yield summary_row(f"scipy's {method}", measure(solve, [("scipy", method, *run) for run in runs]))


def _sleepy(name, x):
    time.sleep(SECONDS_A_CALL)
    return HELD_OUT[name].draw(np.asarray(x), np.random.default_rng())


def _ours(name, method, workers):
    problem = HELD_OUT[name]
    bounds = problem.bounds if problem.is_bounded else None
    call = {"fun": partial(_sleepy, name), "x0": problem.start, "method": method, "bounds": bounds}
    if workers == 1:
        return steady.minimize(**call).x
    with ProcessPoolExecutor(workers) as pool:
        return steady.minimize(**call, workers=pool).x


def _pycma(name, workers):
    import cma

    problem = HELD_OUT[name]
    low, high = problem.bounds.T
    size = max(len(low), 2)  # it needs two variables
    options = {"CMA_stds": np.resize(high - low, size), "maxfevals": 200 * len(low), "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.resize(problem.start, size), 0.2, options | {"popsize": N_WORKERS})
    with ProcessPoolExecutor(workers) as pool:
        while not search.stop():
            points = search.ask()
            values = pool.map(partial(_sleepy, name), [np.clip(x[: len(low)], low, high) for x in points])
            search.tell(points, list(np.nan_to_num(list(values), nan=1e9)))
    return np.clip(search.result.xfavorite[: len(low)], low, high)


def worker_rows(quick):
    """These take real time, one after another, and their noise has no seed."""
    solvers = {
        f"ssconverge, {method}": partial(_ours, method=method) for method in ("Nelder-Mead", "L-BFGS-B")
    }
    for label, solver in (solvers | {"pycma": _pycma}).items():
        seconds = {1: 0.0, N_WORKERS: 0.0}
        losses = []
        for name in SLEEPY[:1] if quick else 3 * SLEEPY:
            for workers in seconds:
                began = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    x = solver(name, workers=workers)
                seconds[workers] += time.perf_counter() - began
            losses.append((HELD_OUT[name].true(x) - HELD_OUT[name].best.fun) / HELD_OUT[name].deviation)
        in_calls = seconds[N_WORKERS] / SECONDS_A_CALL / len(losses)
        yield [label, f"{seconds[N_WORKERS] / seconds[1]:.2f}", f"{in_calls:.0f}", f"{np.median(losses):.2f}"]
