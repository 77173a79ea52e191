"""Searches beside the tools that they replace: ``python -m benchmarks.searches``."""

import argparse
from pathlib import Path

from ..common.parallel import measure
from ..common.tables import publish, table
from . import bbob, confirming, disguises, epidemics, local, noisy, recorded, simulations

PAGES = dict.fromkeys(("studies", "confirmed", "models"), "optuna-results.md") | {
    "tuning": None,
    "bowls": None,
}
MINIMIZE = [
    "Variables",
    "Solver",
    "Median loss",
    "Worst tenth",
    "Median calls",
    "Success",
    "False success",
    "`fun` within two errors",
    "Own seconds",
]
HEADERS = {
    "minimize": MINIMIZE,
    "tuning": MINIMIZE,
    "hard": ["Problems", *MINIMIZE[1:]],
    "disguises": [
        *("Fits", "Solver", "Silently wrong", "Solved, and a success", "scipy's good answers lost"),
        *("Calls over scipy's: mean", "Median"),
    ],
    "seeded": MINIMIZE[1:7],
    "events": MINIMIZE[1:7],
    "constrained": MINIMIZE[1:7],
    "workers": ["Solver", "Time with 8 workers, over 1", "That time, in calls", "Median loss"],
    "exact": [
        "Solver",
        "Runs",
        "Success, but worse",
        "Better",
        "Fails where scipy succeeds",
        "Median work",
        "Total work",
    ],
    "noisy": [
        "Rule",
        "Work",
        "Short",
        "Better than the full run",
        "Median true loss",
        "Median error of `fun`",
    ],
    "bowls": ["Solver", "Success", "Success 10 deviations too high", "Median true loss", "Evaluations"],
    "fits": [
        "Signal",
        "Tolerances",
        "Early stops",
        "Mean work",
        "Total work",
        "Better",
        "Mean work on the rest",
    ],
    "confirmed": [
        "Answer",
        "Work",
        "Better than the full study's",
        "A standard deviation worse",
        "`value` within two errors",
    ],
    "models": ["Answer", "Work", "Test loss, over the full study's", "At worst"],
    "studies": [
        "Studies",
        "Runs",
        "Cut to",
        "Work, with `budget`",
        "Its regret",
        "Over hindsight patience",
        "Work, with no option",
        "Its regret",
        "Regret at 80%",
    ],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(HEADERS)}; by default all")
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder with nist/ and runs/")
    parser.add_argument("--quick", action="store_true", help="a few runs a table")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    args = parser.parse_args()
    if args.write and args.quick:
        parser.error("the docs hold the full run, not the quick one")
    rows = {
        "minimize": noisy.rows(measure, args.quick, tuning=False),
        "tuning": noisy.rows(measure, args.quick, tuning=True),
        "hard": noisy.hard_rows(measure, args.quick, tuning=False),
        "seeded": simulations.seeded_rows(measure, args.quick, tuning=False),
        "events": epidemics.rows(measure, args.quick),
        "disguises": disguises.rows(measure, args.quick),
        "constrained": simulations.constrained_rows(measure, args.quick, tuning=False),
        "workers": simulations.worker_rows(args.quick),
        "exact": bbob.exact_rows(measure, args.quick),
        "noisy": bbob.noisy_rows(measure, args.quick),
        "bowls": local.bowl_rows(measure, args.quick),
        "fits": local.fit_rows(measure, args.data, args.quick),
        "confirmed": confirming.rows(measure, args.quick, tuning=False),
        "models": confirming.model_rows(measure, args.quick),
        "studies": recorded.rows(measure, args.data, args.quick),
    }
    for name in args.tables or rows:
        if name in ("fits", "studies") and not args.data.is_dir():
            print(f"No {args.data}: the table of {name} is left out.")
        else:
            page = PAGES.get(name, "scipy-results.md") if args.write else None
            publish(name, table(HEADERS[name], rows[name]), page)


if __name__ == "__main__":
    main()
