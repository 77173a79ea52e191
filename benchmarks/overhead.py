"""What the Optuna callback costs beside TPE itself: ``python -m benchmarks.overhead``."""

import argparse
import time

import numpy as np
import optuna

from ssconverge import WorstOfN
from ssconverge.integrations.optuna import SteadyStateCallback

from .common.tables import publish, table

SPACE = {name: optuna.distributions.FloatDistribution(-5, 5) for name in "xyz"}


def share(size, signal, rounds=64):
    """The callback's time over that of TPE's ask, on trials that follow ``size`` stored ones."""
    study, stop = (
        optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0)),
        SteadyStateCallback(signal=signal),
    )
    for point in np.random.default_rng(0).uniform(-5, 5, (size - rounds // 2, 3)):
        params = dict(zip(SPACE, point.tolist()))
        study.add_trial(optuna.create_trial(params=params, distributions=SPACE, value=point @ point))
    stop.should_stop(study)
    theirs = ours = 0.0
    for _ in range(rounds):
        start = time.process_time()
        trial = study.ask(SPACE)
        theirs += time.process_time() - start
        study.tell(trial, sum(x * x for x in trial.params.values()))
        start = time.process_time()
        stop.should_stop(study)
        ours += time.process_time() - start
    return ours / theirs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    page = "costs.md" if parser.parse_args().write else None
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sizes = (100, 1000, 10_000)
    rows = [
        [name, *(f"{np.median([share(size, signal) for _ in range(3)]):.1%}" for size in sizes)]
        for name, signal in (("No signal", None), ("With a signal that costs nothing", WorstOfN(len)))
    ]
    publish("overhead", table(["Trials", *(f"{size:,}" for size in sizes)], rows), page)


if __name__ == "__main__":
    main()
