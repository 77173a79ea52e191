"""Training on one noisy loss an iteration, beside patiences: ``python -m benchmarks.streams``."""

import argparse
from pathlib import Path

import numpy as np

from ..common.tables import publish, table
from . import problems
from .runs import N_SEEDS, record, score

# Each entry says whether the monitor is given the budget, and the ideal.
TOLD = {
    "budget and ideal": (True, True),
    "budget": (True, False),
    "ideal": (False, True),
    "neither": (False, False),
}
BLOCK_SIZE = 100
PATIENCES = 5, 10, 20


def rows(runs):
    stops = {f"ssconverge, {name}": [run.stop(*told) for run in runs] for name, told in TOLD.items()}
    for patience in PATIENCES:
        name = f"Patience {patience}, on means of {BLOCK_SIZE} iterations"
        stops[name] = [run.stop_by_patience(BLOCK_SIZE, patience) for run in runs]
    for name, found in stops.items():
        work, early, worst = score(runs, found)
        yield [name, f"{work:.2f}", f"{early:.0%}", f"{worst:.2f}"]


def draw_worst(runs, path):
    """Draw the ten runs whose stop, given the budget and the ideal, is furthest above their end."""
    import matplotlib.pyplot as plt

    stops = [(run.stop(True, True), run) for run in runs]
    stops.sort(key=lambda pair: -pair[1].excess[pair[0] - 1])
    figure, axes = plt.subplots(2, 5, figsize=(16, 6), layout="constrained")
    for ax, (stop, run) in zip(axes.flat, stops):
        ax.plot(run.values, color="0.8", linewidth=0.3)
        means = run.values.reshape(-1, BLOCK_SIZE).mean(axis=1)
        ax.plot(BLOCK_SIZE * (0.5 + np.arange(len(means))), means)
        ax.axvline(stop, color="black")
        ax.set_yscale("linear" if run.ideal is None else "log")
        ax.set_title(f"{run.name}: {run.excess[stop - 1]:.2f}", fontsize=9)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    parser.add_argument("--worst", type=Path, help="draw the ten worst held-out stops in this file")
    args = parser.parse_args()
    header = ["Rule", "Work", "Early", "Worst run"]
    publish("streams, tuning", table(header, rows(record(problems.TUNING, N_SEEDS))))
    runs = record(problems.HELD_OUT, N_SEEDS)
    publish("streams", table(header, rows(runs)), "training-results.md" if args.write else None)
    if args.worst:
        draw_worst(runs, args.worst)


if __name__ == "__main__":
    main()
