"""Plant-like records with known levels, under a noise of deviation 1: ``python -m benchmarks.plants``."""

import argparse
import logging
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

import ssconverge as ssc

from .common.tables import publish, table


def red(rng, size, memory):
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], rng.normal(size=size + 500))[500:]


def smooth(rng, size, width):
    return ndimage.gaussian_filter1d(rng.normal(size=size), width) * (2 * np.pi**0.5 * width) ** 0.5


# Each kind's draws, and the fewest rows of an operating point: those that give its level to about a third.
NOISES = {
    "white": (lambda rng, size: rng.normal(size=size), 30),
    "heavy-tailed": (lambda rng, size: rng.standard_t(3, size) / 3**0.5, 30),
    "correlated": (lambda rng, size: red(rng, size, rng.uniform(0.5, 0.9)), 150),
    "two time scales": (lambda rng, size: 0.5 * rng.normal(size=size) + 0.87 * red(rng, size, 0.95), 300),
    "smooth": (lambda rng, size: smooth(rng, size, rng.uniform(2, 8)), 250),
    "rounded": (lambda rng, size: rng.normal(size=size), 30),
}
MOVES = ("step", "lag", "ramp", "upset")


class Record(NamedTuple):
    kind: str
    values: np.ndarray
    truth: np.ndarray
    points: list  # of (start, stop)


def move(rng, kind, before, after, dwell):
    """The rows between two levels, until the signal is within a quarter deviation of the second."""
    size = int(rng.integers(5, max(dwell // 2, 6)))
    share = np.arange(1, size + 1) / size
    if kind == "step":
        return np.empty(0)
    if kind == "lag":
        return after + (before - after) * (4 * abs(before - after)) ** -share
    swings = (
        rng.uniform(0.5, 2) * (after - before) * np.sin(np.pi * share) * np.sin(rng.uniform(6, 25) * share)
    )
    return before + (after - before) * share + (swings if kind == "upset" else 0)


def record(seed, most_levels=2000):
    rng = np.random.default_rng(seed)
    kind = list(NOISES)[seed % len(NOISES)]
    draw, fewest = NOISES[kind]
    n_levels = int(rng.integers(2, 7) if rng.random() < 0.85 else 7 * (most_levels / 7) ** rng.random())
    dwell = int(fewest * (8 if n_levels < 7 else 1.5) ** rng.random())
    step, moves = 8 * 62.5 ** rng.random(), rng.choice(MOVES, 2)
    has_rests = rng.random() < 0.25
    parts, points, is_off, level, row = [], [], [], None, 0
    for index in range(n_levels):
        before, rests = level, has_rests and index % 4 == 0
        level = step * rng.uniform(1, 2) * (1 if before is None or before < 3 * step else rng.choice([-1, 1]))
        level = 0.0 if rests else (before or 0.0) + level
        passage = np.empty(0) if before is None else move(rng, rng.choice(moves), before, level, dwell)
        size = int(dwell * rng.uniform(1, 2))
        parts += [passage, np.full(size, level)]
        is_off += [False] * len(passage) + [rests] * size
        points.append((row + len(passage), row := row + len(passage) + size))
    truth = np.concatenate(parts)
    values = np.where(is_off, 0.0, truth + draw(rng, row))
    return Record(kind, np.round(values / 1.5) * 1.5 if kind == "rounded" else values, truth, points)


def ours(values):
    return [(s.start, s.stop) for s in ssc.find_stretches(values) if s.state is ssc.State.STEADY]


def change_points(values):
    """PELT on the mean, with the noise from the median difference at a lag of 15. Short pieces are moves."""
    import ruptures

    noise = np.median(np.abs(values[15:] - values[:-15])) / 0.954 or 1.0
    search = ruptures.KernelCPD(kernel="linear").fit((values - values.mean()) / noise)
    ends = [0, *search.predict(pen=20 * np.log(len(values)))]
    return [(start, stop) for start, stop in pairwise(ends) if stop - start >= 20]


def score(found, spans):
    """The share of operating points found, and of the rows that are called steady at a wrong level.

    A point is found if half its rows are in steady stretches whose means are within a deviation of its level.
    """
    error = np.full(len(found.values), np.nan)
    for start, stop in spans:
        error[start:stop] = np.abs(found.truth[start:stop] - found.values[start:stop].mean())
    return np.mean([np.mean(error[a:b] <= 1) >= 0.5 for a, b in found.points]), np.mean(error > 4)


def scores(seed):
    found = record(seed)
    is_short = len(found.values) < 20_000  # for the rival, which can take the square of that
    rival = score(found, change_points(found.values)) if is_short else (np.nan, np.nan)
    return score(found, ours(found.values)), rival


def equilibration(seed):
    """How far our mean of a smooth run lies from pymbar's, in pymbar's standard errors."""
    logging.disable(logging.WARNING)  # pymbar greets on import
    from pymbar.timeseries import detect_equilibration

    rng = np.random.default_rng(seed)
    size = int(rng.integers(2000, 6000))
    start = rng.uniform(10, 100) * np.exp(-np.arange(size) / (size * rng.uniform(0.01, 0.04)))
    values = smooth(rng, size, rng.uniform(2, 12)) - start
    begin, _, independent = detect_equilibration(values, nskip=20)
    a, b = max(ours(values), key=lambda span: span[1] - span[0], default=(0, 0))
    gap = abs(values[a:b].mean() - values[begin:].mean()) if b else np.inf
    return gap / (values[begin:].std() / independent**0.5)


def plot_worst(seeds, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(16, 12), layout="constrained")
    for seed, ax in zip(seeds, figure.subplots(5, 2).flat):
        found = record(seed)
        ax.plot(found.values[:5000], linewidth=0.5)
        ax.set(title=f"seed {seed}, {found.kind}", xlim=(0, min(len(found.values), 5000)))
        for span in ours(found.values):
            ax.axvspan(*span, alpha=0.2, facecolor="green", edgecolor="black")
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=30_000, help="the method was settled on those from 0")
    parser.add_argument("--records", type=int, default=300)
    parser.add_argument("--plot", help="a picture file for the ten worst records")
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.records)
    with ProcessPoolExecutor() as pool:
        results, gaps = (
            np.array(list(pool.map(scores, seeds))),
            np.array(list(pool.map(equilibration, seeds[:40]))),
        )
    rows = [
        [name, f"{np.nanmean(found):.1%}", f"{np.mean(found < 0.5):.1%}", f"{np.nanmax(wrong):.1%}"]
        for name, (found, wrong) in zip(("`find_stretches`", "`ruptures`, PELT"), results.transpose(1, 2, 0))
    ]
    header = ["Method", "Points found", "Records that lose most", "Worst record: steady at a wrong level"]
    publish("plants", table(header, rows), "detector-results.md" if args.write else None)
    print(f"Smooth equilibration: within pymbar's standard error in {np.mean(gaps <= 1):.0%} of the runs.")
    if args.plot:
        badness = 1 - results[:, 0, 0] + 20 * results[:, 0, 1]
        plot_worst([seeds[index] for index in np.argsort(-badness)[:10]], args.plot)


if __name__ == "__main__":
    main()
