"""Stochastic simulations of events, after Gillespie, that are calibrated with a fixed seed.

A small change of a rate changes every later event, so the misfit is very rough. Its valleys are narrow too,
since the data fix a ratio of the rates better than each of them.
"""

import numba
import numpy as np
from scipy import optimize

import ssconverge.integrations.scipy as steady

from .simulations import SEEDED_SOLVERS, summary_row

N_BINS = 12
N_RUNS = 10
METHODS = "Nelder-Mead", "BFGS", "L-BFGS-B", "Powell", "COBYQA"


@numba.njit
def _mean_events(kind, first_rate, second_rate, seed, n_runs):
    """Return the mean number of arrivals in each bin of time."""
    np.random.seed(seed)  # noqa: NPY002  # This is numba's own generator.
    counts = np.zeros(N_BINS)
    for _ in range(n_runs):
        present, others, time = 5, 495, 0.0
        while present > 0:
            arrivals = first_rate * present * others / 500 if kind < 2 else first_rate * 40
            total = arrivals + second_rate * present
            time -= np.log(np.random.random()) / total  # noqa: NPY002
            if time >= 60:
                break
            if np.random.random() * total < arrivals:  # noqa: NPY002
                present += 1
                others -= 1
                counts[int(time / 5)] += kind < 2
            else:
                present -= 1
                others += kind == 1
                counts[int(time / 5)] += kind == 2
    return counts / n_runs


# Each has its kind of events, and its true rates.
MODELS = {
    "an epidemic with immunity": (0, [0.45, 0.2]),
    "an epidemic without immunity": (1, [0.35, 0.15]),
    "arrivals and departures": (2, [0.5, 0.1]),
}


def calibrate(who, name, method, seed, noisy=False):
    """Return the loss over all seeds in standard deviations, the calls, the success and the loss again."""
    kind, truth = MODELS[name]
    observed = np.sqrt(_mean_events(kind, *truth, 10**6, 400))

    def misfit(rates, seed):
        rates = np.maximum(np.abs(rates), 1e-3).clip(max=5)
        return np.sum((np.sqrt(_mean_events(kind, *rates, seed, N_RUNS)) - observed) ** 2)

    start = np.array(truth) * 1.8 ** np.random.default_rng(seed).uniform(-1, 1, 2)
    bounds = None if method == "BFGS" else [(rate / 5, rate * 4) for rate in truth]
    if who == "scipy":
        result = optimize.minimize(misfit, start, (seed,), method, bounds=bounds)
    else:
        stop = steady.SteadyStateCallback(noisy=noisy)
        result = steady.minimize(misfit, start, (seed,), method, bounds=bounds, stop=stop)
    at_truth, at_answer = ([misfit(x, 1000 + other) for other in range(60)] for x in (truth, result.x))
    loss = (np.mean(at_answer) - np.mean(at_truth)) / np.std(at_truth)
    return loss, result.nfev, result.success, loss


def rows(measure, quick):
    """Yield the table's rows. The seeds below 100 served for the tuning."""
    seeds = range(100, 105 if quick else 125)
    runs = [(name, METHODS[seed % len(METHODS)], seed) for name in MODELS for seed in seeds]
    for label, who, noisy in SEEDED_SOLVERS:
        yield summary_row(label, measure(calibrate, [(who, *run, noisy) for run in runs]))
