"""Records the trainings in full, and scores a stop on them."""

import math

import numpy as np
from scipy.ndimage import median_filter

import ssconverge as ssc

from ..common.parallel import measure
from .problems import STEPS_BETWEEN_TRUTHS, train

N_SEEDS = 4
N_SMOOTHED = 9
EARLY = 1.25  # A stop is early if its true loss is over this multiple of the full run's.


class Run:
    """A recorded training. `excess` is its true loss at each iteration, over that at its end."""

    def __init__(self, name, values, true, ideal):
        self.name = name
        self.values = values
        self.ideal = ideal
        if ideal is None:  # A negative log-likelihood is compared as a perplexity.
            true = np.exp(true)
        # A constant rate keeps the weights jittering, and that is no fault of a stop.
        smoothed = median_filter(true, N_SMOOTHED, mode="nearest")
        smoothed[-N_SMOOTHED // 2 :] = np.median(true[-N_SMOOTHED:])
        self.excess = np.repeat(smoothed / smoothed[-1], STEPS_BETWEEN_TRUTHS)

    def stop(self, has_budget, has_ideal, detector=None):
        """Return the iterations that a monitor lets it run."""
        monitor = ssc.Monitor(
            budget=len(self.values) if has_budget else None,
            ideal=self.ideal if has_ideal else None,
            detector=detector,
        )
        monitor.run(self.values)
        return monitor.report.n_steps

    def stop_by_patience(self, block_size, patience):
        """Return the iterations that a patience on the means of blocks lets it run."""
        best = math.inf
        best_block = 0
        for block, mean in enumerate(self.values.reshape(-1, block_size).mean(axis=1)):
            if mean < best:
                best = mean
                best_block = block
            if block - best_block >= patience:
                return (block + 1) * block_size
        return len(self.values)


def record(problems, n_seeds):
    cases = [("live", problem.__name__, seed) for problem in problems for seed in range(n_seeds)]
    return [Run(case[1], *found) for case, found in zip(cases, measure(train, cases))]


def score(runs, stops):
    """Return the mean work, the share of early stops, and the largest excess."""
    work = np.mean([stop / len(run.values) for run, stop in zip(runs, stops)])
    excess = np.array([run.excess[stop - 1] for run, stop in zip(runs, stops)])
    return work, np.mean(excess > EARLY), excess.max()
