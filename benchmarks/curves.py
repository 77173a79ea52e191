"""Other people's learning curves: ``python -m benchmarks.curves``."""

import argparse
import csv
import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import ssconverge as ssc

from .common.tables import publish, table
from .stopping.training import column, per_minibatch

RESAMPLES = 500
WAITS = np.r_[1:400, 10**6]


@dataclass
class Curve:
    values: np.ndarray
    sign: int  # -1 for a score
    group: str
    weight: float
    overfits: bool

    def __post_init__(self):
        self.ideal = 0 if self.sign > 0 else 1
        self.best = np.minimum.accumulate(np.abs(self.values - self.ideal))
        with np.errstate(divide="ignore", invalid="ignore"):
            self.excess = np.where(self.best > self.best[-1], self.best / self.best[-1] - 1, 0)
        self.regret = np.minimum(self.excess, 0.25)
        steps = np.arange(len(self.best))
        self.best_step = np.maximum.accumulate(np.where(np.r_[True, np.diff(self.best) < 0], steps, 0))
        self.stale = steps - self.best_step

    def outcome(self, step):
        return (step + 1) / len(self.best), self.regret[step]

    def first(self, stops):
        return int(np.r_[stops[:-1], True].argmax())


def reports(curve, told):
    """The monitor's report after each step up to its stop."""
    known = {"budget": len(curve.values), "ideal": curve.ideal, "likely_ideal": 0}
    monitor = ssc.Monitor(mode="min" if curve.sign > 0 else "max", **{name: known[name] for name in told})
    for value in curve.values.tolist():
        stop = monitor.update(value)
        yield monitor.report
        if stop:
            return


def ours(curve, told):
    return sum(1 for _ in reports(curve, told)) - 1


TOLD = {
    "budget and ideal": ("budget", "ideal"),
    "budget, in an adapter": ("budget", "likely_ideal"),
    "budget": ("budget",),
    "ideal": ("ideal",),
    "neither": (),
}
RULES = {
    **{f"ssconverge, {name}": partial(ours, told=told) for name, told in TOLD.items()},
    "Patience 3": lambda c: c.first(c.stale >= 3),
    "Patience 10": lambda c: c.first(c.stale >= 10),
    "Patience 20": lambda c: c.first(c.stale >= 20),
    "Patience of 20% of the budget": lambda c: c.first(c.stale >= 0.2 * len(c.best)),
    "AutoGluon: 10 + 0.3 x best step": lambda c: c.first(c.stale >= 10 + 0.3 * c.best_step),
}
SHOWN = {  # in the manual
    "losses": [name for name in RULES if "%" not in name and name != "Patience 3"],
    "fine-tunings": ["ssconverge, budget and ideal", "ssconverge, budget, in an adapter", "Patience 3"],
    "scores": ["ssconverge, budget and ideal", "ssconverge, neither", "Patience 10", "Patience 20"],
}


def rule_rows(curves):
    """Means are weighted, and their 90% intervals come from resampling the groups."""
    weights, overfits = np.array([[c.weight, c.overfits] for c in curves]).T
    names, group = np.unique([c.group for c in curves], return_inverse=True)
    counts = np.random.default_rng(0).multinomial(len(names), [1 / len(names)] * len(names), RESAMPLES)
    samples = np.vstack([weights, weights * counts[:, group]])
    shares = samples / samples.sum(axis=1, keepdims=True)
    stops = [
        np.minimum(np.searchsorted(np.maximum.accumulate(c.stale), WAITS), len(c.best) - 1) for c in curves
    ]
    their_work, their_regret = np.einsum("sc,cmw->msw", shares, [c.outcome(s) for c, s in zip(curves, stops)])
    for name, rule in RULES.items():
        if "adapter" in name and curves[0].sign < 0:  # a likely ideal of 0 says nothing of a score
            continue
        steps = [rule(curve) for curve in curves]
        outcomes = np.array([curve.outcome(step) for curve, step in zip(curves, steps)])
        excess = np.array([curve.excess[step] for curve, step in zip(curves, steps)])
        work, regret = (shares @ outcomes).T
        hindsight = np.where(their_regret <= regret[:, None] + 1e-12, their_work, np.inf).min(axis=1)
        measures = (work, ".2f"), (regret, ".2%"), (work / hindsight, ".2f")
        cells = [format(found[0], form) for found, form in measures]
        intervals = [
            " to ".join(format(end, form) for end in np.quantile(found[1:], [0.05, 0.95]))
            for found, form in measures
        ]
        too_high = [f"{np.average(excess > limit, weights=weights):.2%}" for limit in (0.1, 1)]
        overfitting = np.average(outcomes[:, 0], weights=weights * overfits)
        worst = f"{1 + excess.max():,.1f}" if np.isfinite(excess.max()) else "infinite"
        yield [name, *cells, *too_high, worst, f"{overfitting:.2f}"], [name, *intervals]


def coverage(curves, told):
    """How often the bound holds before the stop. Each run has its weight, however many steps it has."""
    shares, weights = [], []
    for curve in curves:
        end = len(curve.best)
        held = [
            curve.best[r.n_steps - 1] - curve.best[-1 if told else 2 * r.n_steps - 1] <= r.gain_bound
            for r in reports(curve, told)
            if r.gain_bound is not None and not r.stopped and r.n_steps * (1 if told else 2) < end
        ]
        if held:
            shares.append(np.mean(held))
            weights.append(curve.weight)
    return f"{np.average(shares, weights=weights):.0%}"


def schedule_rows(data):
    """AdaBelief's runs, whose rate drops after a plateau, and DeepOBS's losses a minibatch."""
    index = list(csv.DictReader((data / "curves" / "index.csv").read_text().splitlines()))
    for told in ((), ("budget", "ideal")):
        outcomes = []
        for row in (row for row in index if row["origin"] == "adabelief"):
            values, sign = (
                column(data / "curves" / row["file"], row["val_col"]),
                1 if row["mode"] == "min" else -1,
            )
            curve = Curve(values if sign > 0 else values / 100, sign, "", 1, False)
            drops = np.array([100, 145] if "ptb" in row["task"] else [150])
            known = {"budget": len(values), "ideal": curve.ideal} if told else {}
            monitor = ssc.Monitor(mode=row["mode"], **known)
            stops = [
                monitor.update(value, lr=0.1 ** np.sum(epoch >= drops), hold=bool(epoch < drops[-1]))
                for epoch, value in enumerate(curve.values)
            ]
            outcomes.append(curve.outcome(curve.first(np.array(stops))))
        known = "the schedule, budget and ideal" if told else "the schedule"
        yield _row(f"AdaBelief, with {known}", outcomes)
    outcomes = []
    for row in (row for row in index if row["origin"] == "deepobs_steps"):
        run = per_minibatch(data / "curves" / row["file"])
        monitor = ssc.Monitor(budget=len(run.watched))
        any(map(monitor.update, run.watched.tolist()))
        outcomes.append((monitor.report.n_steps / len(run.watched), run.regret[monitor.report.n_steps - 1]))
    yield _row("DeepOBS, a value a minibatch, with the budget", outcomes)


def draw_worst(curves, rule, path):
    """The ten runs that a rule stops furthest above their best."""
    import matplotlib.pyplot as plt

    stops = [(rule(curve), curve) for curve in curves]
    stops.sort(key=lambda pair: -pair[1].excess[pair[0]])
    figure, axes = plt.subplots(2, 5, figsize=(16, 6), layout="constrained")
    for ax, (step, curve) in zip(axes.flat, stops):
        ax.semilogy(curve.values)
        ax.axvline(step, color="black")
        ax.set_title(f"{curve.group[-28:]}: {curve.excess[step]:+.0%}", fontsize=9)
    figure.savefig(path)


def fine_tunings(path):
    """Sources weigh the same. A run overfits if its best is in its first third, and it ends 5% worse."""
    rows = list(map(json.loads, path.read_text().splitlines()))
    sources = [row["source"] for row in rows]
    curves = []
    for row in rows:
        values = np.array(row["values"])
        overfits = values.argmin() < len(values) / 3 and values[-1] > 1.05 * values.min()
        curves.append(Curve(values, 1, row["source"], 1 / sources.count(row["source"]), overfits))
    return curves


def _row(name, outcomes):
    work, regret = np.transpose(outcomes)
    return [name, len(work), f"{work.mean():.2f}", f"{regret.mean():.1%}", np.sum(regret > 0.05)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder with runs/ and curves/")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    parser.add_argument("--worst", type=Path, help="draw the ten worst stops in this file")
    args = parser.parse_args()
    page, sets = "training-results.md" if args.write else None, {}
    for name, sign in (("losses", 1), ("scores", -1)):
        rows = map(json.loads, (args.data / "runs" / f"{name}.jsonl").read_text().splitlines())
        sets[name] = [
            Curve(np.array(r["values"]), sign, r["group"], r["weight"], r["overfits"]) for r in rows
        ]
    sets["fine-tunings"] = fine_tunings(args.data / "runs" / "fine_tunes.jsonl")
    if args.worst:
        draw_worst(sets["losses"], RULES["ssconverge, budget and ideal"], args.worst)
    header = ["Rule", "Work", "Regret", "Over hindsight patience", "10% too high", "Twice too high"]
    header += ["Worst run", "Work on runs that overfit"]
    bounds = []
    for name, curves in sets.items():
        rows, intervals = zip(*rule_rows(curves))
        publish(f"{name}, all", table(header, [row for row in rows if row[0] in SHOWN[name]]), page)
        publish(f"{name}, other rules", table(header, [row for row in rows if row[0] not in SHOWN[name]]))
        publish(f"{name}, 90% intervals", table(header[:4], intervals))
        bounds.append([name, len(curves), coverage(curves, ("budget", "ideal")), coverage(curves, ())])
    publish("bounds", table(["Curves", "Runs", "With budget and ideal", "With neither"], bounds))
    publish(
        "schedules", table(["Curves", "Runs", "Work", "Regret", "Over 5% short"], schedule_rows(args.data))
    )


if __name__ == "__main__":
    main()
