"""Studies that other people ran, and TPE on the NAS-Bench-201 table, replayed with their budget."""

import json

import numpy as np
import optuna

from ..stopping import rules
from ..stopping.runs import Run
from ..stopping.scores import Suite

NAS_TRIALS = 200


def nas(path, column, seed):
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    errors = {tuple(map(int, row[:6])): row[6 + column] for row in table}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(
        lambda t: errors[tuple(t.suggest_categorical(f"e{i}", range(5)) for i in range(6))], NAS_TRIALS
    )
    return [trial.value for trial in study.trials], 6


def as_run(values, n_params):
    """Regret is a share of the span from the best of all to the worse of two medians, capped at a half."""
    best = np.minimum.accumulate(values)
    span = max(np.median(values[:10]), np.median(values)) - best[-1]
    regret = np.minimum((best - best[-1]) / span, 0.5)
    points = np.random.default_rng(0).uniform(size=(len(values), n_params))  # the records have none
    return Run("study", values, np.arange(1, len(values) + 1), regret, 0.05, list(points))


def rows(measure, data, quick):
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    records = map(json.loads, (data / "runs" / "studies.jsonl").read_text().splitlines())
    cases = [
        (data / "runs" / "nas_bench_201.csv", c, seed) for c in range(3) for seed in range(1 if quick else 12)
    ]
    sources = {
        "Recorded": [
            (np.array(r["values"]) * (1 if r["mode"] == "min" else -1), r["n_params"]) for r in records
        ],
        "NAS-Bench-201": measure(nas, cases),
    }
    for name, studies in sources.items():
        for cut in (None, 100, 50):
            runs = [as_run(np.array(values[:cut]), n_params) for values, n_params in studies]
            outcomes = {
                "budget": np.array([rules.ours(run, budget=len(run.work)) for run in runs]),
                "none": np.array([rules.ours(run) for run in runs]),
                "fixed": np.array([rules.outcome(run, round(0.8 * len(run.work)) - 1) for run in runs]),
            }
            patience = np.array([rules.patience(run, np.arange(1, 502)) for run in runs])
            suite = Suite(name, runs, outcomes, patience, None)
            told, untold, fixed = map(suite.measures, outcomes)
            cells = [
                f"{told[0]:.2f}",
                f"{told[1]:.1%}",
                f"{told[3]:.2f}",
                f"{untold[0]:.2f}",
                f"{untold[1]:.1%}",
            ]
            yield [name, len(runs), cut or "whole", *cells, f"{fixed[1]:.1%}"]
