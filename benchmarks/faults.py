"""Does a later move undo a steady stretch? ``python -m benchmarks.faults``. The noise has a variance of 1."""

import argparse
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.ndimage import uniform_filter1d

from . import plants
from .common.tables import publish, table
from .plants import red, smooth
from .stretches import steady

ONSET, SIZE, N_TAGS = 160, 960, 12


def tag_noise(rng, size, kind):
    if kind == "held":
        return np.repeat(rng.normal(size=size), 5)[:size]
    if kind == "two time scales":
        return 0.7 * rng.normal(size=size) + 0.7 * red(rng, size, 0.9)
    return red(rng, size, 0.8 if kind == "correlated" else 0.0)


def _cycles(rng, time):
    return np.sin(2 * np.pi * time / rng.uniform(40, 150))


# Each is of the rows since the tag began to answer the fault, and has a size of about 1.
FAULTS = {
    "a ringing": lambda rng, time: np.exp(-time / rng.uniform(100, 300)) * _cycles(rng, time),
    "an oscillation that grows": lambda rng, time: time / time[-1] * _cycles(rng, time),
    "a drift": lambda rng, time: (time / time[-1]) ** rng.uniform(1, 2),
    "a slow lag": lambda rng, time: (1 - np.exp(-time / rng.uniform(30, 200))) ** 2,
    "a slow wander": lambda rng, time: (1 - np.exp(-time / 50)) * smooth(rng, SIZE, rng.uniform(8, 30)) / 2,
}


def faulty_plant(seed, fault):
    """A record, and a baseline. Most tags answer the fault, each in its own time and by its own amount."""
    rng = np.random.default_rng(seed)
    record, baseline = [], []
    for tag in range(N_TAGS):
        kind = rng.choice(["white", "correlated", "two time scales", "held"])
        time = np.maximum(np.arange(SIZE) - ONSET - rng.integers(30), 0)
        size = 40 if tag == 0 else rng.choice([0, -1, 1]) * 3 * 20 ** rng.random()
        record.append(tag_noise(rng, SIZE, kind) + size * FAULTS[fault](rng, time))
        baseline.append(tag_noise(rng, 500, kind))
    return np.column_stack(record), np.column_stack(baseline)


def scores(seed, fault):
    """With no baseline and with one: whether 80% of the start is steady, and whether the fault is seen."""
    record, baseline = faulty_plant(seed, fault)
    found = steady(record), steady(record, baseline=baseline)
    return [score for rows in found for score in (rows[:ONSET].mean() >= 0.8, not rows[ONSET:400].all())]


def staircase(seed):
    """A rest with no noise, and then six levels that lie 6 to 10 standard deviations apart, in slow noise."""
    rng = np.random.default_rng(seed)
    levels = 24 + np.cumsum(rng.choice([-1, 1, 1], 6) * rng.uniform(6, 10, 6))
    sizes = rng.integers(250, 400, 6)
    noise = 0.5 * rng.normal(size=sizes.sum()) + 0.87 * red(rng, sizes.sum(), rng.uniform(0.9, 0.97))
    move = int(rng.integers(1, 25))  # rows
    truth = np.r_[np.zeros(25), uniform_filter1d(np.repeat(levels, sizes), move, mode="nearest")]
    stops = 25 + np.cumsum(sizes)
    points = list(zip(stops - sizes + move, stops - move))
    return plants.Record("two time scales", truth + np.r_[np.zeros(25), noise], truth, points)


def levels_found(seed):
    record = staircase(seed)
    return plants.score(record, plants.ours(record.values))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=30_000, help="the method was settled on those from 0")
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    args = parser.parse_args()
    seeds = range(args.seed, args.seed + args.records)
    rows = []
    with ProcessPoolExecutor() as pool:
        for fault in FAULTS:
            shares = np.mean(list(pool.map(scores, seeds, [fault] * len(seeds))), axis=0)
            rows.append([fault, *(f"{share:.0%}" for share in shares)])
        found = np.mean(list(pool.map(levels_found, range(args.seed, args.seed + 5 * args.records))))
    header = ["The fault", "Start kept", "Fault seen", "With a baseline: kept", "seen"]
    publish("faults", table(header, rows), "detector-results.md" if args.write else None)
    print(f"Small steps in slow noise, after a rest: {found:.1%} of the levels are found.")


if __name__ == "__main__":
    main()
