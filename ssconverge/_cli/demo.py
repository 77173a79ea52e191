"""Four real jobs, each run with and without ssconverge."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

import ssconverge as ssc

Outcome = tuple[int, float]  # work used, quality reached


def curve_fit(stop: bool) -> Outcome:
    from scipy import optimize

    import ssconverge.integrations.scipy as steady

    def model(b: Any) -> Any:
        return b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-(((t - b[3]) / b[4]) ** 2))

    def residuals(b: Any) -> Any:
        calls.append(b)
        return model(b) - y

    def ssd(b: Any) -> float:
        return float(np.sum(residuals(b) ** 2))

    calls: list[Any] = []
    t = np.linspace(0, 10, 200)
    y = model([500, 0.6, 200, 6, 1]) + np.random.default_rng(0).normal(0, 10, t.size)
    start = [400, 0.5, 150, 5.5, 1.3]
    if stop:
        callback = steady.SteadyStateCallback(signal=ssc.RandomSubsetSSD(residuals))
        result = steady.minimize(ssd, start, method="Nelder-Mead", stop=callback)
    else:
        result = optimize.minimize(ssd, start, method="Nelder-Mead")
    return len(calls), float(np.sqrt(result.fun / t.size))


def noisy_search(stop: bool) -> Outcome:
    from scipy import optimize

    import ssconverge.integrations.scipy as steady

    def search(seed: int) -> Outcome:
        rng = np.random.default_rng(seed)
        result = solve(lambda x: x @ x + rng.normal(0, 0.1), [(-5, 5)] * 3, maxiter=200, rng=seed)
        return result.nfev, result.x @ result.x

    solve = steady.differential_evolution if stop else optimize.differential_evolution
    work, loss = np.mean([search(seed) for seed in range(5)], axis=0)
    return round(work), float(loss)


def study(stop: bool) -> Outcome:
    import optuna

    from ssconverge.integrations.optuna import SteadyStateCallback

    def objective(trial: optuna.Trial) -> float:
        x, y = trial.suggest_float("x", -5, 10), trial.suggest_float("y", 0, 15)
        valley = y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6
        return float(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10)

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    search = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    search.optimize(objective, n_trials=400, callbacks=[SteadyStateCallback()] if stop else [])
    return len(search.trials), search.best_value


def network(stop: bool) -> Outcome:
    from sklearn.datasets import load_digits
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.model_selection import train_test_split
    from sklearn.neural_network import MLPClassifier

    from ssconverge.integrations.sklearn import SteadyStateClassifier

    X, y = load_digits(return_X_y=True)
    X, X_test, y, y_test = train_test_split(X / 16, y, random_state=0)
    model = MLPClassifier((64,), learning_rate_init=0.01, random_state=0)
    if stop:
        model = SteadyStateClassifier(model, max_epochs=500, average=True, random_state=0)
    else:
        model.set_params(max_iter=500, n_iter_no_change=500)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(X, y)
    return model.n_iter_, model.score(X_test, y_test)


JOBS = (
    ("Curve fit, Nelder-Mead", "evaluations", "RMS error", curve_fit),
    ("Noisy differential evolution", "evaluations", "true loss", noisy_search),
    ("Optuna study, TPE", "trials", "best value", study),
    ("MLP on digits", "epochs", "test accuracy", network),
)


def run(args: object) -> None:
    row = "{:<29}{:<12}{:>8}{:>7}   {:<14}{:>8}{:>9}"
    print(row.format("", "work", "without", "with", "quality", "without", "with"))
    for name, unit, measure, job in JOBS:
        (work, quality), (our_work, our_quality) = job(False), job(True)
        cells = f"{work:,}", f"{our_work:,}", measure, f"{quality:#.4g}", f"{our_quality:#.4g}"
        print(row.format(name, unit, *cells), flush=True)
    print("\nWithout: scipy's tolerances, 200 generations, 400 trials, 500 epochs. With: our defaults.")
    print("Work includes ssconverge's extra evaluations.")
    print("The search is a mean of 5 runs. Its noise is 0.1, and the true loss at its optimum is 0.")
