"""Five small jobs, each run in full, with the usual stopper, and with ssconverge."""

from __future__ import annotations

import enum
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import ssconverge as ssc

from ..._checks import Floats

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

SEEDS = 3
PATIENCE = 20  # generations or trials


class Stopper(enum.Enum):
    NONE = "full run"
    USUAL = "usual stopper"
    OURS = "ssconverge"


class Outcome(NamedTuple):
    work: int
    error: float


def curve_fit(stopper: Stopper, seed: int) -> Outcome:
    from scipy import optimize

    import ssconverge.integrations.scipy as steady

    def model(b: Floats) -> Floats:
        return np.asarray(b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-(((t - b[3]) / b[4]) ** 2)))

    def residuals(b: Floats) -> Floats:
        calls.append(b)
        return model(b) - y

    def ssd(b: Floats) -> float:
        return float(np.sum(residuals(b) ** 2))

    calls: list[Floats] = []
    t = np.linspace(0, 10, 200)
    y = model(np.array([500, 0.6, 200, 6, 1])) + np.random.default_rng(seed).normal(0, 10, t.size)
    start = [400, 0.5, 150, 5.5, 1.3]
    if stopper is Stopper.OURS:
        callback = steady.SteadyStateCallback(signal=ssc.RandomSubsetSSD(residuals))
        result = steady.minimize(ssd, start, method="Nelder-Mead", stop=callback)
    else:
        tol = 1e-10 if stopper is Stopper.NONE else None
        result = optimize.minimize(ssd, start, method="Nelder-Mead", tol=tol)
    return Outcome(len(calls), float(np.sqrt(result.fun / t.size)))


def noisy_search(stopper: Stopper, seed: int) -> Outcome:
    from scipy import optimize

    import ssconverge.integrations.scipy as steady

    def has_no_new_best(intermediate_result: OptimizeResult) -> bool:
        bests.append(intermediate_result.fun)
        return len(bests) > PATIENCE and bests[-1] == bests[-1 - PATIENCE]

    bests: list[float] = []
    rng = np.random.default_rng(seed)
    solve = steady.differential_evolution if stopper is Stopper.OURS else optimize.differential_evolution
    callback = has_no_new_best if stopper is Stopper.USUAL else None
    bounds = [(-5, 5)] * 3
    result = solve(lambda x: x @ x + rng.normal(0, 0.1), bounds, maxiter=200, rng=seed, callback=callback)
    return Outcome(result.nfev, result.x @ result.x)


def noisy_study(stopper: Stopper, seed: int) -> Outcome:
    import optuna

    from ssconverge.integrations.optuna import SteadyStateCallback, confirm_best

    def true_loss(x: float, y: float) -> float:
        return (x - 1) ** 2 + (y + 2) ** 2

    def objective(trial: optuna.Trial) -> float:
        return true_loss(trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)) + rng.normal()

    def stop_with_patience(study: optuna.Study, trial: optuna.trial.FrozenTrial) -> None:
        if trial.number - study.best_trial.number >= PATIENCE:
            study.stop()

    rng = np.random.default_rng(seed)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    if stopper is Stopper.OURS:
        study.optimize(objective, 100, callbacks=[SteadyStateCallback(budget=100)])
        best = confirm_best(study, objective)
        return Outcome(len(study.trials) + best.n_calls, true_loss(**best.params))
    study.optimize(objective, 100, callbacks=[stop_with_patience] if stopper is Stopper.USUAL else [])
    return Outcome(len(study.trials), true_loss(**study.best_params))


def pruned_study(stopper: Stopper, seed: int) -> Outcome:
    """Tune a softmax classifier of handwritten digits."""
    import optuna
    from sklearn.datasets import load_digits

    from ssconverge.integrations.optuna import SteadyStatePruner

    def probabilities(rows: slice, weights: Floats) -> Floats:
        scores = X[rows] @ weights
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    def objective(trial: optuna.Trial) -> float:
        rate = trial.suggest_float("rate", 1e-3, 10, log=True)
        decay = trial.suggest_float("decay", 1e-6, 0.1, log=True)
        weights = np.zeros((64, 10))
        losses = []
        for epoch in range(20):
            for rows in batches:
                errors = probabilities(rows, weights) - truth[rows]
                weights -= rate * (X[rows].T @ errors / len(errors) + decay * weights)
            losses.append(-np.log(probabilities(held_out, weights)[truth[held_out]] + 1e-12).mean())
            trial.report(losses[-1], epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return float(min(losses))

    pixels, digits = load_digits(return_X_y=True)
    X = pixels / 16
    truth = digits[:, None] == np.arange(10)
    batches = [slice(start, start + 200) for start in range(0, 1200, 200)]
    held_out = slice(1200, None)
    pruners = {
        Stopper.NONE: optuna.pruners.NopPruner(),
        Stopper.USUAL: optuna.pruners.MedianPruner(),
        Stopper.OURS: SteadyStatePruner(),
    }
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed), pruner=pruners[stopper])
    study.optimize(objective, n_trials=30)
    return Outcome(sum(len(trial.intermediate_values) for trial in study.trials), study.best_value)


def network(stopper: Stopper, seed: int) -> Outcome:
    from sklearn.datasets import load_digits
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import log_loss
    from sklearn.model_selection import train_test_split
    from sklearn.neural_network import MLPClassifier

    from ssconverge.integrations.sklearn import SteadyStateClassifier

    pixels, digits = load_digits(return_X_y=True)
    X, X_test, y, y_test = train_test_split(pixels / 16, digits, random_state=seed)
    model = MLPClassifier((64,), learning_rate_init=0.01, random_state=seed)
    if stopper is Stopper.OURS:
        model = SteadyStateClassifier(model, max_epochs=200, average=True, random_state=seed)
    elif stopper is Stopper.USUAL:
        model.set_params(early_stopping=True)
    else:
        model.set_params(n_iter_no_change=model.max_iter)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(X, y)
    return Outcome(model.n_iter_, log_loss(y_test, model.predict_proba(X_test)))


class Job(NamedTuple):
    title: str
    work: str
    error: str
    run: Callable[[Stopper, int], Outcome]


JOBS = (
    Job("Curve fit, beside scipy's own tolerances", "evaluations", "RMS error", curve_fit),
    Job(
        f"Noisy differential evolution, beside patience {PATIENCE}", "evaluations", "true loss", noisy_search
    ),
    Job(
        f"Noisy study with confirm_best, beside patience {PATIENCE}", "evaluations", "true loss", noisy_study
    ),
    Job("Pruned study, beside MedianPruner", "epochs", "best loss", pruned_study),
    Job("Averaged network, beside early_stopping=True", "epochs", "test loss", network),
)


def run(args: object) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    row = "  {:<14}{:>12}{:>16}{:>14}"
    print(row.format("", *(stopper.value for stopper in Stopper)))
    for job in JOBS:
        print(job.title, flush=True)
        outcomes = [[job.run(stopper, seed) for stopper in Stopper] for seed in range(SEEDS)]
        work, error = np.mean(outcomes, axis=0).T
        print(row.format(job.work, *(f"{mean:,.0f}" for mean in work)))
        print(row.format(job.error, *(f"{mean:#.4g}" for mean in error)))
    print(f"\nEach figure is a mean of {SEEDS} runs, and lower is better. Our extra evaluations are counted.")
    print("A true loss is the objective without its noise. The network's full run keeps its last epoch.")
    print("A usual stopper is often the quickest, and pays for that in its result.")
