"""Time a sample, as ratios to peers measured in the same run."""

import pickle
import time
from functools import partial

import numpy as np

import ssconverge as ssc

from ..common.tables import table
from .papers import FIVE


def cost(*jobs, rounds=7):
    """The least time that each job took, with the jobs taken in turn so that they meet the same load."""
    times = np.empty((rounds, len(jobs)))
    for row in times:
        for column, job in enumerate(jobs):
            start = time.process_time()
            job()
            row[column] = time.process_time() - start
    return times.min(axis=0)


def feeding(detector, values):
    def job():
        for value in values:
            detector.update(value)

    return job


def peers():
    import fast_bocpd
    from river.drift import PageHinkley

    x = np.random.default_rng(0).normal(size=50_000)
    floats, rows = x.tolist(), []
    for make in FIVE:
        detector = make()
        peer, update, run = cost(
            feeding(PageHinkley(), floats), feeding(detector, floats), lambda d=detector: d.run(x)
        )
        rows.append(
            [
                f"`{make.__name__}`",
                "river's `PageHinkley.update`",
                f"{update / peer:.2f}",
                f"{run / peer:.3f}",
            ]
        )
    x, floats, ours = x[:10_000], floats[:10_000], ssc.BayesianSlope(max_slope=0.02, noise=1, support=50)
    theirs = fast_bocpd.BOCPD(
        fast_bocpd.GaussianNIG(0, 1, 1, 1), fast_bocpd.ConstantHazard(100), max_run_length=50
    )
    times = cost(
        feeding(ours, floats), lambda: ours.run(x), feeding(theirs, floats), lambda: theirs.batch_update(x)
    )
    ratios = (f"{ratio:.2f}" for ratio in times[:2] / times[2:])
    rows.append(
        ["`BayesianSlope`, support 50", "fast-bocpd's `update` and `batch_update`, run length 50", *ratios]
    )
    return table(["Detector", "Peer", "`update`", "`run`"], rows)


def scaling():
    rng, times = np.random.default_rng(0), {}
    for p, support in ((4, 50), (41, 50), (200, 50), (41, 200)):
        detector, X = ssc.BayesianPartition(noise=1, support=support), rng.normal(size=(4000 // p, p))
        times[p, support] = cost(lambda d=detector, X=X: d.run(X), rounds=4)[0] / len(X)
    unit = times[41, 50] / (50 * 41**2)
    rows = [
        [p, m, f"{t / times[41, 50]:.3g}", f"{t / (m * p * p) / unit:.2f}"] for (p, m), t in times.items()
    ]
    return table(["p", "Support", "Time a sample", "Over support times p²"], rows)


def endurance(total):
    """After a long run a detector should cost, weigh and say what a fresh one does."""
    rows = []
    for kind in (*FIVE, ssc.BayesianSlope, ssc.BayesianPartition):
        make = kind if kind in FIVE else partial(kind, noise=1.0)  # a learnt prior would remember the past
        rng, old, times, sizes = np.random.default_rng(0), make(), [], []
        old.run([0.0])
        old.reset()
        for _ in range(total // 100_000):
            x = 1e6 + rng.normal(size=100_000) + 50 * (np.arange(100_000) // 20_000 % 2)
            x[0] = 1e6  # the centre of the priors
            times.append(cost(lambda d=old, x=x: d.run(x), rounds=1)[0])
            sizes.append(len(pickle.dumps(old)))
        fresh = make()
        fresh.run(x)
        tail = 1e6 + 100 + rng.normal(size=2000)
        drift = np.abs(old.run(tail).statistics - fresh.run(tail).statistics)[1000:].max()
        ratio = min(times[-3:]) / min(times[:3])
        rows.append([f"`{kind.__name__}`", f"{ratio:.2f}", f"{sizes[-1] / sizes[0]:.2f}", f"{drift:.0e}"])
    return table(["Detector", "Time a sample", "Size of the state", "Drift of the statistic"], rows)
