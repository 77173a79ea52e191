"""Work against regret, one panel a suite."""

import matplotlib.pyplot as plt
import numpy as np

from .scores import OURS

MARKS = {
    "RFilter as published": ("s", "tab:orange"),
    "with WorstOfN": ("D", "tab:cyan"),
    "with no signal": ("d", "tab:cyan"),
    "solver's tolerance": ("v", "tab:red"),
    "scikit-learn early_stopping": ("P", "tab:purple"),
    "dlib": ("X", "tab:brown"),
    "oracle": ("*", "tab:green"),
}


def draw(suites, path):
    rows = -(-len(suites) // 3)
    figure, axes = plt.subplots(rows, 3, figsize=(13, 3.1 * rows + 0.8), layout="constrained", squeeze=False)
    for ax in axes.flat[len(suites) :]:
        ax.set_visible(False)
    legend = {}
    for ax, suite in zip(axes.flat, suites):
        ax.plot(*suite.patience.mean(axis=0), color="0.2", label="patience, whole range")
        ax.plot(*suite.budgets.mean(axis=0), color="0.6", linestyle=":", label="fixed budget, whole range")
        ours = np.array([suite.outcomes[rule].mean(axis=0) for rule in ("caution 0.5", OURS, "caution 2")])
        ax.plot(*ours.T, ".-", color="tab:blue", label="caution 0.5 to 2", clip_on=False)
        ax.plot(*ours[1], "o", color="tab:blue", markersize=9, label=OURS, clip_on=False)
        for rule, (marker, color) in MARKS.items():
            if rule in suite.outcomes:
                ax.plot(*suite.outcomes[rule].mean(axis=0), marker, color=color, label=rule, clip_on=False)
        limit = np.median([run.limit for run in suite.runs])
        worst = max(found[:, 1].mean() for rule, found in suite.outcomes.items() if "patience" not in rule)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(limit / 30)))
        ax.set(title=suite.name, xlabel="share of the full run's work", ylabel="mean regret")
        ax.set_ylim(0, 3 * max(worst, limit))
        if ours[:, 0].max() < 0.25:
            ax.set_xscale("log")
        legend |= dict(zip(*ax.get_legend_handles_labels()[::-1]))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=80)
