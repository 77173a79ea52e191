"""Our pruner beside Optuna's, on recorded sweeps: ``python -m benchmarks.pruning --data DATA``.

A study draws 50 configurations and runs them in turn, reporting every step. A trial's value is its best.
"""

import argparse
import json
import timeit
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import optuna
from optuna import pruners
from tqdm import tqdm

from ssconverge.integrations.optuna import SteadyStatePruner

from .common.tables import publish, table

TRIALS = 50
PRUNERS = {
    "ssconverge": SteadyStatePruner,
    "`MedianPruner()`": pruners.MedianPruner,
    "`HyperbandPruner()`": pruners.HyperbandPruner,
    "`SuccessiveHalvingPruner()`": pruners.SuccessiveHalvingPruner,
    "`MedianPruner(n_warmup_steps=10)`": partial(pruners.MedianPruner, n_warmup_steps=10),
    "`SuccessiveHalvingPruner(min_resource=8)`": partial(pruners.SuccessiveHalvingPruner, min_resource=8),
}


def read(path):
    """Each sweep's curves as losses, and its numeric parameters as ranks from 0 to 1."""
    for sweep in map(json.loads, path.read_text().splitlines()):
        sign = 1 if sweep["mode"] == "min" else -1
        numeric = [[value for value in one.values() if isinstance(value, float)] for one in sweep["params"]]
        is_table = len(set(map(len, numeric))) == 1
        ranks = np.argsort(np.argsort(numeric, axis=0), axis=0) / len(numeric) if is_table else None
        yield [sign * np.array(curve, float) for curve in sweep["curves"]], ranks


def best_of(curve):
    return np.min(curve[np.isfinite(curve)], initial=np.inf)


def run_study(pruner, curves, choose, seed, sampler):
    """The steps that were run, and the best complete trial's value."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(pruner=pruner, sampler=sampler(seed=seed), study_name=f"study {seed}")
    steps, best = 0, np.inf
    for _ in range(TRIALS):
        trial = study.ask()
        curve = curves[choose(trial)]
        for step, value in enumerate(curve):
            steps += 1
            trial.report(value, step)
            if trial.should_prune():
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, best_of(curve))
            best = min(best, best_of(curve))
    return steps, best


def regret(best, values):
    finite = values[np.isfinite(values)]
    gap = min(np.median(values), finite.max()) - finite.min()
    return min((best - finite.min()) / gap, 1) if gap > 0 else 0.0


def at_random(job):
    """Each pruner's work and regret, against running all 50 to their ends."""
    (curves, _), seed = job
    drawn = [curves[i] for i in np.random.default_rng(seed).choice(len(curves), TRIALS, replace=False)]
    values, found = np.array(list(map(best_of, drawn))), []
    for make in PRUNERS.values():
        steps, best = run_study(
            make(), drawn, lambda trial: trial.number, seed, optuna.samplers.RandomSampler
        )
        found.append((steps / sum(map(len, drawn)), regret(best, values)))
    return found


def under_tpe(job):
    """The same where TPE proposes, and the nearest configuration runs. Regret is against the whole sweep."""
    (curves, ranks), seed = job

    def nearest(trial):
        point = [trial.suggest_float(f"x{i}", 0, 1) for i in range(ranks.shape[1])]
        return np.argmin(np.sum((ranks - point) ** 2, axis=1))

    values, found = np.array(list(map(best_of, curves))), []
    for make in PRUNERS.values():
        steps, best = run_study(make(), curves, nearest, seed, optuna.samplers.TPESampler)
        found.append((steps / TRIALS / np.mean(list(map(len, curves))), regret(best, values)))
    return found


def call_time(pruner):
    """Seconds for one verdict in a study of 1,000 complete trials."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(pruner=pruner)
    for end in np.random.default_rng(0).random(1000):
        values = {step: end + 1 / (step + 1) for step in range(50)}
        study.add_trial(optuna.trial.create_trial(value=values[49], intermediate_values=values))
    trial = study.ask()
    for step in range(20):
        trial.report(0.5 + 1 / (step + 1), step)
    return min(timeit.repeat(trial.should_prune, number=10, repeat=5))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with sweeps/")
    parser.add_argument("--draws", type=int, default=3, help="studies a sweep")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/")
    args = parser.parse_args()
    files = {path.stem: list(read(path)) for path in sorted((args.data / "sweeps").glob("*.jsonl"))}
    if not files:
        parser.error(f"{args.data / 'sweeps'} has no sweeps")

    def mean(score, sweeps, draws):
        jobs = [(sweep, seed) for sweep in sweeps for seed in range(draws)]
        with ProcessPoolExecutor() as pool:
            return np.mean(list(tqdm(pool.map(score, jobs), total=len(jobs), leave=False)), axis=0)

    means = {name: mean(at_random, sweeps, args.draws) for name, sweeps in files.items()}
    overall = np.mean(list(means.values()), axis=0)
    tpe = mean(under_tpe, files["generated_lgbm"] + files["generated_mlp"], 2)
    rows = [
        [name, f"{work:.0%}", f"{lost:.1%}", f"{tpe_work:.0%}", f"{tpe_lost:.1%}"]
        for name, (work, lost), (tpe_work, tpe_lost) in zip(PRUNERS, overall, tpe)
    ]
    page = "optuna-results.md" if args.write else None
    publish("pruners", table(["Pruner", "Work", "Regret", "Work under TPE", "Regret under TPE"], rows), page)
    rows = []
    for name, ((work, lost), *rivals) in means.items():
        rival = min(range(len(rivals)), key=lambda i: (rivals[i][0] > 1.1 * work, rivals[i][1]))
        cells = [f"{work:.0%}", f"{lost:.1%}", list(PRUNERS)[1 + rival]]
        rows.append([name, *cells, f"{rivals[rival][0]:.0%}", f"{rivals[rival][1]:.1%}"])
    header = ["Sweeps", "Our work", "Our regret", "Best rival", "Its work", "Its regret"]
    publish("sweeps", table(header, rows), page)
    ratio = call_time(SteadyStatePruner()) / call_time(pruners.MedianPruner())
    print(f"At 1,000 trials a call takes {ratio:.2f} of MedianPruner's time.")


if __name__ == "__main__":
    main()
