"""The tables of the three papers, on our detectors."""

from itertools import product

import numpy as np
from tqdm import tqdm

import ssconverge as ssc

from ..common.tables import table
from . import baselines
from .signals import AR, SHAPES, bias, event, first, noise, quantise, undesirables, wsde

FIVE = (ssc.RFilter, ssc.RArray, ssc.XBarR, ssc.MACD, ssc.FourPoint)
SIGMAS = (0.06, 0.1, 0.14)


def steady(make, **options):
    return lambda y: make(**options).run(y).states == ssc.State.STEADY


def slope_signals(repeats, order=0):
    rng = np.random.default_rng(order)
    for shape, end, sigma, _ in product(SHAPES, (200, 300), SIGMAS[: 2 if order else 3], range(repeats)):
        yield shape, end, bias(shape, end) + noise(rng, 600, sigma, AR[order])


def score(method, signals):
    return wsde([first(method(y)) for _, _, y in signals], [end for _, end, _ in signals])


def shown(result):
    error, false_alarms = result
    return f"{error:.1f}", f"{false_alarms:.0%}"


def wu_2016(repeats):
    methods = {
        "`BayesianSlope(max_slope=0.002, noise=0.1, support=10)`": (
            steady(ssc.BayesianSlope, max_slope=0.002, noise=0.1, support=10),
            "37.3",
        ),
        "the same, support 50": (steady(ssc.BayesianSlope, max_slope=0.002, noise=0.1), ""),
        **{
            f"`{make.__name__}()`": (steady(make), "")
            for make in (ssc.BayesianSlope, ssc.BayesianPartition, *FIVE)
        },
        "moving-window slope": (baselines.slope, "59.9"),
        "two-window t-test": (baselines.t_test, "69.0"),
        "window variance ratio": (baselines.variance_ratio, "60.3"),
        "window variance": (baselines.window_variance, ""),
        "Kelly and Hedengren": (baselines.kelly_hedengren, ""),
        "indsl `ssid`": (baselines.indsl_ssid, ""),
        "indsl `ssd_cpd`": (baselines.indsl_ssd_cpd, ""),
    }
    sets, rows = [list(slope_signals(repeats, order)) for order in AR], []
    for name, (method, paper) in tqdm(methods.items(), "Wu 2016"):
        every = max(repeats // 2, 1) if "ssd_cpd" in name else 1  # it is slow
        cells = [cell for signals in sets for cell in shown(score(method, signals[::every]))]
        rows.append([name, paper, *cells])
    return table(["Method", "Paper, white", "White", "Early", "AR(1)", "Early", "AR(2)", "Early"], rows)


def run_lengths(repeats):
    rng, rows = np.random.default_rng(0), []
    for max_slope, sigma in ((0.001, 0.1), (0.003, 0.1), (0.005, 0.1), (0.003, 0.05), (0.003, 0.15)):
        options = {"max_slope": max_slope, "noise": 0.1}
        method = steady(ssc.BayesianSlope, **options)
        simulated = np.mean([first(method(rng.normal(0, sigma, 300))) for _ in range(5 * repeats)])
        formula = ssc.BayesianSlope(**options).run_length(sigma)
        rows.append([max_slope, sigma, formula, f"{simulated:.1f}", f"{formula / simulated - 1:+.1%}"])
    return table(["`max_slope`", "True noise", "Equation 17", "Simulated mean", "Error"], rows)


def wu_2019(repeats):
    rng, signals = np.random.default_rng(0), []
    for height, end, sigma, _ in product((1, 2), (200, 300), SIGMAS, range(repeats)):
        means = np.column_stack([bias(shape, end, 500, height) for shape in rng.choice(SHAPES, 4)])
        signals.append(("", end, means + noise(rng, (500, 4), sigma)))
    methods = {
        "`BayesianPartition(min_duration=50, noise=0.1)`": (
            steady(ssc.BayesianPartition, noise=0.1),
            "37.0",
        ),
        "`BayesianPartition()`": (steady(ssc.BayesianPartition), ""),
        "`Vote()`": (steady(ssc.Vote), ""),
        "`Vote(detector=RFilter())`": (steady(ssc.Vote, detector=ssc.RFilter()), "54.4"),
        "`Vote(detector=BayesianSlope())`": (steady(ssc.Vote, detector=ssc.BayesianSlope()), ""),
    }
    rows = [
        [name, paper, *shown(score(method, signals))]
        for name, (method, paper) in tqdm(methods.items(), "Wu 2019")
    ]
    return table(["Method", "Paper", "Here", "Early"], rows)


def tennessee_eastman(folder):
    history, faulty = np.loadtxt(folder / "d00.dat").T[:, :41], np.loadtxt(folder / "d01_te.dat")[:, :41]
    rows = []
    for name, detector in (
        ("`from_history`", ssc.BayesianPartition.from_history(history)),
        ("no arguments", ssc.BayesianPartition()),
    ):
        calm = detector.run(faulty).states == ssc.State.STEADY
        begins = first(calm)
        rows.append([name, begins, begins + first(~calm[begins:])])
    return table(["`BayesianPartition`", "First steady sample", "Next transient sample"], rows)


def rhinehart(repeats):
    conditions = {"white": ((), 0), "correlated": ([0.6], 0), "quantised": ((), 2.0)}
    rows = []
    for make in tqdm((*FIVE, ssc.BayesianSlope, ssc.BayesianPartition), "Rhinehart"):
        rng, cells = np.random.default_rng(0), []
        for coefficients, count in conditions.values():
            scores = []
            for kind, height, _ in product(("step", "ramp", "lag", "oscillation"), (5, 20), range(repeats)):
                level, changing = event(kind, height)
                y = quantise(level + rng.uniform(0, 2) + noise(rng, len(level), 1, coefficients), count)
                states = make().run(y).states
                scores.append(
                    undesirables(states == ssc.State.STEADY, states == ssc.State.TRANSIENT, changing)
                )
            cells.append("{:.0f}, {:.0f}; {:.0%}, {:.0%}".format(*np.mean(scores, axis=0)))
        rows.append([f"`{make.__name__}`", *cells])
    return table(["Detector", *(f"{name.capitalize()} noise" for name in conditions)], rows)
