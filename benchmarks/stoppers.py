"""All eight detectors as stoppers, in four kinds of work: ``python -m benchmarks.stoppers``."""

import argparse
import json
from pathlib import Path

import numpy as np
import optuna

import ssconverge as ssc
import ssconverge.integrations.optuna as steady_optuna
import ssconverge.integrations.scipy as steady_scipy

from .common.parallel import measure
from .common.tables import publish, table
from .curves import Curve, draw_worst
from .searches import fit_models, problems, study_problems
from .streams import problems as trainings
from .streams import runs as streams

PAPERS = ("RFilter", "RArray", "XBarR", "MACD", "FourPoint", "BayesianSlope", "BayesianPartition")
DETECTORS = ("Plateau", *PAPERS)
N_TRIALS = 150
TIGHT = {"xatol": 1e-12, "fatol": 1e-12, "maxiter": 5000, "maxfev": 10000}


def fit(who, detector, name, seed):
    """Return whether a fit is called a success over 1% too high, and its calls."""
    problem = fit_models.Fit(name, seed)
    signal = ssc.RandomSubsetSSD(problem.residuals)
    stop = steady_scipy.SteadyStateCallback(signal=signal, detector=getattr(ssc, detector)())
    # The tolerances are tight, so that the stop is ours and not scipy's.
    result = steady_scipy.minimize(problem.ssd, problem.start, method="Nelder-Mead", options=TIGHT, stop=stop)
    is_wrong = result.success and result.fun > 1.01 * problem.ssd(problem.best)
    return is_wrong, result.nfev + result.report.extra_evals


def noisy_search(who, detector, name, seed):
    """Return whether a search is called a success over 3 standard deviations too high, and its calls."""
    problem = problems.HELD_OUT[name]
    rng = np.random.default_rng(seed)

    def objective(x):
        return problem.draw(x, rng)

    stop = steady_scipy.SteadyStateCallback(signal=ssc.WorstOfN(objective), detector=getattr(ssc, detector)())
    bounds = problem.bounds if problem.is_bounded else None
    result = steady_scipy.minimize(objective, problem.start, method="Nelder-Mead", bounds=bounds, stop=stop)
    excess = problem.true(result.x) - problem.minimum_near(result.x).fun
    return result.success and excess > 3 * problem.deviation, result.nfev + result.report.extra_evals


def study(who, has_signal, name, seed):
    """Return each detector's work, and its true loss over the full study's in standard deviations.

    No callback changes the trials, so all of them watch one full study.
    """
    problem = study_problems.HELD_OUT[name]
    rng = np.random.default_rng([seed, 1])

    def point(params):
        return problem.suggest(optuna.trial.FixedTrial(params))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    full = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    full.optimize(problem.objective(np.random.default_rng(seed)), N_TRIALS)
    best = point(full.best_params)
    noise = np.std([problem.draw(best, rng) for _ in range(300)])
    signal = ssc.WorstOfN(lambda params: problem.draw(point(params), rng)) if has_signal else None
    outcomes = []
    for detector in DETECTORS:
        stop = steady_optuna.SteadyStateCallback(
            budget=N_TRIALS, signal=signal, detector=getattr(ssc, detector)()
        )
        replayed = optuna.create_study()
        for trial in full.trials:
            replayed.add_trial(trial)
            if stop.should_stop(replayed):
                break
        work = (len(replayed.trials) + stop.report.extra_evals) / N_TRIALS
        outcomes.append((work, (problem.true(point(replayed.best_params)) - problem.true(best)) / noise))
    return outcomes


def stop_on_curve(curve, detector):
    """Return the index of the last step that is run."""
    monitor = ssc.Monitor(budget=len(curve.values), ideal=0, detector=getattr(ssc, detector)())
    monitor.run(curve.values)
    return monitor.report.n_steps - 1


def training(who, detector, path):
    """Return the work, the work on runs that overfit, and the share of runs that end twice too high."""
    curves = logged_losses(path)
    stops = [stop_on_curve(curve, detector) for curve in curves]
    work = [curve.outcome(step)[0] for curve, step in zip(curves, stops)]
    is_twice = [curve.excess[step] > 1 for curve, step in zip(curves, stops)]
    weights, overfits = np.array([[curve.weight, curve.overfits] for curve in curves]).T
    return [
        np.average(work, weights=weights),
        np.average(work, weights=weights * overfits),
        np.average(is_twice, weights=weights),
    ]


def minibatches(who, detector, runs):
    """Return the work and the share of early stops, on one loss an iteration with a budget."""
    return streams.score(runs, [run.stop(True, False, getattr(ssc, detector)()) for run in runs])[:2]


def logged_losses(path):
    rows = map(json.loads, path.read_text().splitlines())
    return [Curve(np.array(row["values"]), 1, row["group"], row["weight"], row["overfits"]) for row in rows]


def search_columns(function, names, n_seeds):
    """Return each detector's share of false successes, and its median calls."""
    cases = [(name, seed) for name in names for seed in range(n_seeds)]
    found = measure(function, [("ours", detector, *case) for detector in DETECTORS for case in cases])
    is_wrong, calls = np.reshape(found, (len(DETECTORS), len(cases), 2)).transpose(2, 0, 1)
    return [is_wrong.mean(axis=1), np.median(calls, axis=1)]


def study_columns(has_signal, n_seeds):
    """Return each detector's mean work, and its share of answers that are a standard deviation worse."""
    cases = [("ours", has_signal, name, seed) for name in study_problems.HELD_OUT for seed in range(n_seeds)]
    work, excess = np.transpose(measure(study, cases))
    return [work.mean(axis=1), np.mean(excess > 1, axis=1)]


def rows(columns):
    """Yield a row for each detector, and one for the mean of the papers' seven."""
    for index, detector in enumerate(DETECTORS):
        yield [f"`{detector}`", *(format(values[index], form) for values, form in columns.values())]
    yield ["Mean of the seven", *(format(np.mean(values[1:]), form) for values, form in columns.values())]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="the folder with runs/")
    parser.add_argument("--quick", action="store_true", help="a few runs a column")
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    parser.add_argument("--worst", type=Path, help="draw RFilter's ten worst stops of training in this file")
    args = parser.parse_args()
    losses = args.data / "runs" / "losses.jsonl"
    if args.write and (args.quick or not losses.exists()):
        parser.error("the docs hold the full run, with --data")
    n_seeds = 1 if args.quick else 5

    columns = {}
    wrong, calls = search_columns(fit, fit_models.HELD_OUT, n_seeds)
    columns |= {"Fits: wrong": (wrong, ".1%"), "Fits: calls": (calls, ".0f")}
    small = [name for name, problem in problems.HELD_OUT.items() if len(problem.start) <= 8]
    wrong, calls = search_columns(noisy_search, small, n_seeds)
    columns |= {"Noisy: wrong": (wrong, ".1%"), "Noisy: calls": (calls, ".0f")}
    work, worse = study_columns(False, n_seeds)
    columns |= {"Studies: work": (work, ".2f"), "Studies: worse": (worse, ".0%")}
    work, worse = study_columns(True, n_seeds)
    columns |= {"With `WorstOfN`: work": (work, ".2f"), "With `WorstOfN`: worse": (worse, ".0%")}
    if losses.exists():
        work, overfit, twice = np.transpose(measure(training, [("ours", name, losses) for name in DETECTORS]))
        columns |= {"Training: work": (work, ".2f"), "If it overfits": (overfit, ".2f")}
        columns |= {"Twice too high": (twice, ".1%")}
    runs = streams.record(trainings.HELD_OUT, 1 if args.quick else streams.N_SEEDS)
    work, early = np.transpose(measure(minibatches, [("ours", name, runs) for name in DETECTORS]))
    columns |= {"Minibatches: work": (work, ".2f"), "Minibatches: early": (early, ".0%")}
    publish("stoppers", table(["Detector", *columns], rows(columns)), "published.md" if args.write else None)

    if args.worst:
        draw_worst(logged_losses(losses), lambda curve: stop_on_curve(curve, "RFilter"), args.worst)


if __name__ == "__main__":
    main()
