"""Rhinehart's two stopping procedures as published. It saves a picture of each in the current folder.

R. R. Rhinehart, Automated Steady and Transient State Identification in Noisy Processes,
sections XII and XIII.
"""

import numpy as np
from matplotlib.figure import Figure

import ssconverge as ssc

rng = np.random.default_rng(0)


def leapfrog(objective, low, high, repeats=0):
    """Yield the best player and the worst player's value after each iteration."""
    players = rng.uniform(low, high, (10 * len(low), len(low)))
    values = np.array([objective(player) for player in players])
    while True:
        for _ in low:  # an iteration is one leap for each variable
            best, worst = values.argmin(), values.argmax()
            players[worst] = players[best] + rng.random(len(low)) * (players[best] - players[worst])
            values[worst] = objective(players[worst])
        if repeats:  # worst-of-N, so that a lucky value cannot keep the lead
            best = values.argmin()
            values[best] = max(objective(players[best]) for _ in range(repeats))
        yield players[values.argmin()].copy(), values.max()


def watch(steps, name, truth_name, file):
    """Feed the first value of each step to the filter until it says steady, and draw what it saw."""
    detector, rows = ssc.RFilter(mean_weight=0.1, variance_weight=0.1), []
    for draw, truth in steps:
        state = detector.update(draw)
        rows.append((draw, truth, np.nan if state is ssc.State.UNDECIDED else detector.statistic))
        if state is ssc.State.STEADY:
            break
    print(f"Stopped after {len(rows)} iterations. The {truth_name} is {truth:.3g}.")

    draws, truths, statistics = np.transpose(rows)
    figure = Figure((8, 4.2), layout="tight")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[5, 2])
    top.semilogy(draws, ".", label=name)
    top.semilogy(truths, "--", color="0.2", label=truth_name)
    top.legend()
    top.set_title(f"Steady after {len(rows)} iterations", loc="left")
    bottom.plot(statistics, color="0.2")
    bottom.axhline(detector.lower, color="green", linestyle=":", label="steady below this")
    bottom.set(xlabel="iteration", ylabel="R statistic", ylim=0)
    bottom.legend(loc="upper left")
    figure.savefig(file, dpi=100)


# Regression: the optimizer sees all 30 data, and the filter sees the SSD of a fresh 15 of them.
t = np.linspace(0, 5, 30)
y = 300 * np.exp(-t) + 50 + rng.normal(0, 10, t.size)


def residuals(b):
    return b[0] * np.exp(-b[1] * t) + b[2] - y


def ssd(b):
    return np.sum(residuals(b) ** 2)


subset = ssc.RandomSubsetSSD(residuals, fraction=0.5)
steps = ((subset(best).value, ssd(best)) for best, _ in leapfrog(ssd, [0, 0, 0], [1000, 5, 200]))
watch(steps, "SSD of a random half, doubled", "SSD of all the data", "random_subset.png")


# A noisy objective: the filter sees the worst player, whose value is new at each iteration.
def cost(x):
    return 1 + x @ x


search = leapfrog(lambda x: cost(x) + rng.normal(0, 0.1), [-5, -5], [5, 5], repeats=3)
steps = ((worst, cost(best)) for best, worst in search)
watch(steps, "worst player's value", "true cost of the best player", "worst_of_n.png")
