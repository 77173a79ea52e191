"""Noisy objectives under differential evolution and Nelder-Mead.

Regret is the true objective at the stop, less that at the end of the full run, in noise deviations.
"""

from functools import cache

import numpy as np
from scipy import optimize

import ssconverge as ssc

from .functions import FUNCTIONS, HELD_OUT, NOISES, span, with_noise
from .runs import Job, Run, seed_of


def search(solver, make_noisy, truth, sigma, bounds, seed):
    noisy, calls = make_noisy(np.random.default_rng(seed)), [0]
    observe = ssc.WorstOfN(make_noisy(np.random.default_rng(seed + 1)))
    work, results, signal = [], [], []

    def counted(x):
        calls[0] += 1
        return noisy(x)

    def callback(intermediate_result):
        kept = {"x", "fun", "population_energies"} & set(intermediate_result)
        results.append(optimize.OptimizeResult({name: np.copy(intermediate_result[name]) for name in kept}))
        work.append(calls[0])
        signal.append(observe(intermediate_result.x))

    if solver == "Nelder-Mead":
        start = np.random.default_rng(seed).uniform(*np.transpose(bounds))
        optimize.minimize(counted, start, method=solver, bounds=bounds, callback=callback)
    else:
        optimize.differential_evolution(counted, bounds, tol=0, polish=False, rng=seed, callback=callback)
    true_at = cache(lambda x: truth(np.array(x)))
    true = np.array([true_at(tuple(result.x)) for result in results])
    watched = np.array([float(result.fun) for result in results])
    run = Run("solver", watched, np.array(work), np.maximum(true - true[-1], 0) / sigma, 2.0, results, signal)
    if solver != "Nelder-Mead":  # scipy's rule at its default tol of 0.01, on the same populations
        met = [r.population_energies.std() <= 0.01 * abs(r.population_energies.mean()) for r in results]
        step = met.index(True) if True in met else -1
        run.own["solver's tolerance"] = run.work[step] / run.work[-1], run.regret[step]
    return run


def function(solver, name, size, noise, share):
    fun, box, _ = FUNCTIONS[name]
    sigma = share * span(name, size)
    seed = seed_of(name, size, noise, share)
    return search(solver, lambda rng: with_noise(fun, noise, sigma, rng), fun, sigma, [box] * size, seed)


def exact(name, size, seed):
    """No noise: the regret's unit is 0.5% of the function's span, so that 1% is an early stop."""
    fun, box, _ = FUNCTIONS[name]
    return search("evolution", lambda rng: fun, fun, 0.005 * span(name, size), [box] * size, seed)


def inventory_cost(policy, rng, days=100):
    """The daily cost of ordering up to s + q whenever stock falls below s, with a lead time of two days."""
    reorder, quantity = policy
    stock, on_order, cost = reorder + quantity, [0.0, 0.0], 0.0
    for demand in rng.poisson(10, days).tolist():
        stock += on_order.pop(0) - demand
        position = stock + on_order[0]
        on_order.append(reorder + quantity - position if position < reorder else 0.0)
        cost += 40 * (on_order[-1] > 0) + (stock if stock > 0 else -9 * stock)
    return cost / days


def queue_cost(rates, rng, customers=200):
    """Two servers in line, with one arrival a minute: the mean time in the system, plus pay for speed."""
    leaving = arrivals = rng.exponential(1, customers).cumsum()
    for rate in rates:
        service = rng.exponential(1 / rate, customers)
        busy = service.cumsum()
        leaving = busy + np.maximum.accumulate(leaving - busy + service)
    return np.mean(leaving - arrivals) + rates[0] + 2 * rates[1]


def simulation(cost, good, bounds, solver, seed):
    """The truth is the mean of 300 replicates, and the noise their deviation at a ``good`` point."""

    def replicates(x):
        rng = np.random.default_rng(0)
        return [cost(list(map(float, x)), rng) for _ in range(300)]

    def make_noisy(rng):
        return lambda x: cost(x.tolist(), rng)

    return search(
        solver, make_noisy, lambda x: np.mean(replicates(x)), np.std(replicates(good)), bounds, seed
    )


def inventory(solver, seed):
    return simulation(inventory_cost, [20, 25], [(0, 100), (1, 150)], solver, seed)


def queue(solver, seed):
    return simulation(queue_cost, [2, 1.7], [(0.5, 10)] * 2, solver, seed)


def jobs(data):
    for solver, suite in (
        ("evolution", "Noisy differential evolution"),
        ("Nelder-Mead", "Noisy Nelder-Mead"),
    ):
        for name, (*_, sizes) in FUNCTIONS.items():
            for row, size in enumerate(sizes):
                for column, noise in enumerate(NOISES):
                    share = (0.001, 0.005, 0.02)[(row + column + len(name)) % 3]  # of the span
                    yield Job(suite, name, name in HELD_OUT, function, (solver, name, size, noise, share))
        for seed in range(3):
            yield Job(suite, "inventory", False, inventory, (solver, seed))
            yield Job(suite, "queue", True, queue, (solver, seed))
    for name, (*_, sizes) in FUNCTIONS.items():
        for size in sizes:
            yield Job("Exact differential evolution", name, name in HELD_OUT, exact, (name, size, size))
