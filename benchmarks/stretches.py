"""`find_stretches` and `BayesianSlope()` on noise as sensors have it: ``python -m benchmarks.stretches``."""

import argparse
import logging
from itertools import product
from pathlib import Path

import numpy as np

import ssconverge as ssc

from .common.tables import publish, table
from .detectors.signals import AR, SHAPES, bias, noise, wsde

SIZE = 2000


def red(rng, *coefficients):
    values = noise(rng, 20 * SIZE, 1.0, coefficients)
    return values[-SIZE:] / values.std()


NOISES = {
    "white": red,
    **{f"AR(1), {phi}": lambda rng, phi=phi: red(rng, phi) for phi in (0.5, 0.8, 0.93, 0.99)},
    "filtered twice at 0.8": lambda rng: red(rng, 1.6, -0.64),
    "half white, half AR(1) 0.9": lambda rng: (red(rng) + red(rng, 0.9)) / 2**0.5,
    "rounded to 3 deviations": lambda rng: np.round(red(rng) / 3) * 3,
    "held for 5 samples": lambda rng: np.repeat(red(rng), 5)[:SIZE],
    "Student, 3 degrees": lambda rng: rng.standard_t(3, SIZE) / 3**0.5,
}


def steady(values, **options):
    found = ssc.find_stretches(values, **options)
    return np.repeat([s.state is ssc.State.STEADY for s in found], [s.stop - s.start for s in found])


def noises(repeats, rng):
    rows, time = [], np.arange(SIZE)
    for name, draw in NOISES.items():
        scores = []
        for values in (draw(rng) for _ in range(repeats)):
            calm = [s for s in ssc.find_stretches(values) if s.state is ssc.State.STEADY]
            stepped = steady(values + 5 * (time >= 1000))
            scores.append(
                [
                    sum(s.stop - s.start for s in calm) / SIZE,
                    np.mean([abs(s.mean[0]) < 1.96 * s.stderr[0] for s in calm] or 0),
                    steady(values + 0.05 * time).mean(),
                    not stepped[990:1011].all() and stepped.mean() > 0.5,
                    *(
                        np.mean(
                            ssc.BayesianSlope().run(values + slope * time).states[300:] == ssc.State.STEADY
                        )
                        for slope in (0, 0.05)
                    ),
                ]
            )
        rows.append([name, *(f"{share:.0%}" for share in np.mean(scores, axis=0))])
    names = ["Steady", "Intervals cover", "Steady on a ramp", "Step seen", "Streaming: steady", "on a ramp"]
    return table(["Noise", *names], rows)


def settled(values):
    calm = [s for s in ssc.find_stretches(values) if s.state is ssc.State.STEADY]
    return max(calm, key=lambda s: s.stop - s.start).start if calm else len(values)


def mser5(values):
    """White's rule: the cut that minimises the standard error of what is left, in batches of five."""
    means = values.reshape(-1, 5).mean(axis=1)
    return 5 * np.argmin([means[cut:].var() / (len(means) - cut) for cut in range(len(means) - 10)])


def starts(repeats, rng):
    logging.disable(logging.WARNING)  # pymbar greets on import
    from pymbar.timeseries import detect_equilibration

    methods = {
        "`find_stretches`": settled,
        "MSER-5": mser5,
        "pymbar `detect_equilibration`": lambda values: detect_equilibration(values, nskip=5)[0],
    }
    cases = list(product(SHAPES, (200, 300), (0.06, 0.1, 0.14), range(max(repeats // 10, 1))))
    sets = [
        [bias(shape, end) + noise(rng, 600, sigma, ar) for shape, end, sigma, _ in cases]
        for ar in AR.values()
    ]
    ends = [case[1] for case in cases]
    rows = [
        [name, *(f"{wsde([method(values) for values in signals], ends)[0]:.1f}" for signals in sets)]
        for name, method in methods.items()
    ]
    return table(["Method", "White", "AR(1)", "AR(2)"], rows)


def plant(folder):
    """The share of steady rows. The faults begin at row 160."""
    history = np.loadtxt(folder / "d00.dat").T[:, :41]
    rows = []
    for name, file in (("normal", "d00_te.dat"), ("fault 1", "d01_te.dat"), ("fault 13", "d13_te.dat")):
        record = np.loadtxt(folder / file)[:, :41]
        found = steady(record), steady(record, baseline=history)
        rows.append(
            [name, *(f"{part.mean():.0%}" for is_steady in found for part in np.split(is_steady, [160]))]
        )
    return table(["Record", "Steady before row 160", "after", "With a baseline: before", "after"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with tep/")
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    args = parser.parse_args()
    page, rng = "detector-results.md" if args.write else None, np.random.default_rng(args.seed)
    publish("noises", noises(args.repeats, rng), page)
    publish("starts", starts(args.repeats, rng), page)
    if args.data:
        publish("plant", plant(args.data / "tep"), page)


if __name__ == "__main__":
    main()
