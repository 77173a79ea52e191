"""Regression losses that fall a thousandfold or more: ``python -m benchmarks.regressions``."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import torch

from .common.tables import publish, table
from .curves import RULES, Curve, draw_worst

EPOCHS = 300
SHOWN = ("ssconverge, budget and ideal", "ssconverge, budget, in an adapter", "Patience 10", "Patience 20")
TARGETS = {
    "plane": lambda X: 20 + 3 * X[:, 0] - 5 * X[:, 1] + X[:, 2],
    "wave": lambda X: 4 * torch.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2],
    "growth": lambda X: torch.exp(X[:, 0] + X[:, 1] / 2) + X[:, 2],
}
OPTIMIZERS = {
    "Adam": lambda weights: torch.optim.Adam(weights, 1e-3),
    "fast Adam": lambda weights: torch.optim.Adam(weights, 1e-2),
    "SGD": lambda weights: torch.optim.SGD(weights, 2e-3, momentum=0.9),
}


def live(job):
    """The validation losses of a small network."""
    seed, (target, optimizer, activation, noise) = job
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    X = 2 * torch.rand(900, 3) - 1
    y = (TARGETS[target](X) + noise * torch.randn(len(X)))[:, None]
    model = torch.nn.Sequential(torch.nn.Linear(3, 48), activation(), torch.nn.Linear(48, 1))
    optimizer, mse, losses = OPTIMIZERS[optimizer](model.parameters()), torch.nn.MSELoss(), []
    for _ in range(EPOCHS):
        for rows in torch.randperm(600).split(60):
            optimizer.zero_grad()
            mse(model(X[rows]), y[rows]).backward()
            optimizer.step()
        losses.append(mse(model(X[600:]), y[600:]).item())
    return np.array(losses)


def made_up(seed):
    """A fast fall, a slower one or a power law behind it, a floor, and noise in proportion."""
    rng, steps = np.random.default_rng(seed), np.arange(EPOCHS)
    fast = 100 * np.exp(-steps / rng.uniform(1, 10))
    slow = np.exp(-steps / rng.uniform(15, 80)) if seed % 2 else (1.0 + steps) ** -rng.uniform(0.5, 1.5)
    curve = fast + rng.uniform(0.2, 5) * slow + 10 ** rng.uniform(-4, -1.5)
    return curve * np.exp(rng.normal(0, 10 ** rng.uniform(-3, -0.7), EPOCHS))


def rows(label, curves):
    for name in SHOWN:
        steps = np.array([RULES[name](curve) for curve in curves])
        excess = np.array([curve.excess[step] for curve, step in zip(curves, steps)])
        work = np.mean(steps + 1) / EPOCHS
        counts = np.sum(excess > 0.1), np.sum(excess > 1)
        yield [f"{len(curves)} {label}", name, f"{work:.2f}", *counts, f"{1 + excess.max():.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worst", type=Path, help="draw the ten worst live stops in this file")
    args = parser.parse_args()
    jobs = enumerate(product(TARGETS, OPTIMIZERS, (torch.nn.ReLU, torch.nn.Tanh), (0.003, 0.03)))
    with ProcessPoolExecutor() as pool:
        runs = {"live": list(pool.map(live, jobs)), "made up": [made_up(seed) for seed in range(200)]}
    found = []
    for label, losses in runs.items():
        curves = [Curve(values, 1, label, 1, False) for values in losses if values[0] > 1000 * values.min()]
        found += rows(label, curves)
        if args.worst and label == "live":
            draw_worst(curves, RULES[SHOWN[0]], args.worst)
    header = ["Runs", "Rule", "Work", "10% too high", "Twice too high", "Worst run"]
    publish("regressions", table(header, found))


if __name__ == "__main__":
    main()
