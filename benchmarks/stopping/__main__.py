"""Compare stopping rules on recorded runs: ``python -m benchmarks.stopping``."""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ..common.tables import publish, table
from . import picture, regression, search, studies, synthetic, training
from .runs import load
from .scores import OURS, score

FORMATS = ("{:.3f}", "{:.2g}", "{:.1%}", "{:.2f}")
MEASURES = ["Work", "Mean regret", "Early stops", "Work over hindsight patience"]


def chosen_jobs(data, tuning, quick):
    suites = defaultdict(list)
    for module in (regression, search, studies, training):
        for job in module.jobs(data):
            if job.held_out != tuning:
                suites[job.suite].append(job)
    return {name: jobs[:2] if quick else jobs for name, jobs in suites.items()}


def headline(suite):
    cells = zip(FORMATS, suite.measures(OURS), suite.intervals(OURS))
    shown = [f"{f.format(value)} ({f.format(low)} to {f.format(high)})" for f, value, (low, high) in cells]
    return [suite.name, len(suite.runs), *shown]


def brief(suite, rule):
    work, _, early, _ = suite.measures(rule)
    return f"{work:.3f} / {early:.0%}"


def rivals(suite):
    others = [rule for rule in suite.outcomes if "caution" not in rule and rule not in (OURS, "full budget")]
    return [suite.name, brief(suite, OURS), "; ".join(f"{rule} {brief(suite, rule)}" for rule in others)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder with nist/ and curves/")
    parser.add_argument("--quick", action="store_true", help="two runs a suite")
    parser.add_argument("--tuning", action="store_true", help="the tuning problems, not the held-out ones")
    parser.add_argument("--plot", help="a picture file for work against regret")
    args = parser.parse_args()
    for folder in ("nist", "curves"):
        if not (args.data / folder).is_dir():
            print(f"No {args.data / folder}: its suites are left out.")

    jobs = chosen_jobs(args.data, args.tuning, args.quick)
    runs = load([job for suite in jobs.values() for job in suite])
    groups = {name: [run for run in runs if run.suite == name] for name in jobs}
    suites = [score(name, group, not args.quick) for name, group in tqdm(groups.items(), "replaying")]

    if args.tuning:
        rows = [
            [s.name, len(s.runs), *(f.format(v) for f, v in zip(FORMATS, s.measures(OURS)))] for s in suites
        ]
        publish("tuning", table(["Suite", "Runs", *MEASURES], rows))
        return
    publish("suites", table(["Suite", "Runs", *MEASURES], map(headline, suites)))
    publish("rivals", table(["Suite", OURS, "Others"], map(rivals, suites)))
    header = ["caution 0.5", "caution 1", "caution 2"]
    rows = [[s.name, *(brief(s, rule) for rule in ("caution 0.5", OURS, "caution 2"))] for s in suites]
    publish("caution", table(["Suite", *header], rows))
    rows = [
        [name, *(f"{'none' if np.isinf(stop) else round(stop)} / {early:.0%}" for stop, early in cells)]
        for name, cells in synthetic.rows(10 if args.quick else 200, (0.5, 1.0, 2.0))
    ]
    publish("synthetic", table(["Curve", *header], rows))
    if args.plot:
        picture.draw(suites, args.plot)


if __name__ == "__main__":
    main()
