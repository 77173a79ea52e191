"""Pruners where each step is a fold of a cross-validation: ``python -m benchmarks.folds``.

A study draws 50 of 100 configurations of a small model. A trial's value is its mean loss over the folds.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import optuna
from optuna import pruners
from scipy.stats import loguniform, randint, uniform
from sklearn import datasets
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, ParameterSampler, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from ssconverge.integrations.optuna import SteadyStatePruner

from .common.parallel import measure
from .common.tables import publish, table
from .pruning import TRIALS, regret

PRUNERS = {
    "ssconverge": SteadyStatePruner,
    "`MedianPruner()`": pruners.MedianPruner,
    "`WilcoxonPruner()`": pruners.WilcoxonPruner,
}
KERNEL = {"C": loguniform(0.01, 1000), "gamma": loguniform(1e-5, 1)}
TREE = {"max_depth": randint(1, 15), "min_samples_leaf": randint(1, 40), "max_features": uniform(0.1, 0.9)}
NEIGHBOURS = {"n_neighbors": randint(1, 100), "weights": ["uniform", "distance"], "p": [1, 2]}
TUNING = {
    "SVC on digits": ("digits", SVC(), KERNEL, "accuracy"),
    "tree on cancer": ("breast_cancer", DecisionTreeClassifier(random_state=0), TREE, "accuracy"),
    "SVR on diabetes": ("diabetes", SVR(), KERNEL, "r2"),
}
HELD_OUT = {
    "SVC on cancer": ("breast_cancer", SVC(), KERNEL, "roc_auc"),
    "tree on digits": ("digits", DecisionTreeClassifier(random_state=0), TREE, "accuracy"),
    "tree on diabetes": ("diabetes", DecisionTreeRegressor(random_state=0), TREE, "r2"),
    "neighbours on wine": ("wine", KNeighborsClassifier(), NEIGHBOURS, "accuracy"),
    "logistic on cancer": ("breast_cancer", LogisticRegression(), {"C": KERNEL["gamma"]}, "neg_log_loss"),
    "kernel ridge on diabetes": (
        "diabetes",
        KernelRidge(kernel="rbf"),
        {"alpha": loguniform(1e-4, 100), "gamma": KERNEL["gamma"]},
        "neg_mean_squared_error",
    ),
}


def fold_losses(name, n_folds):
    """A row for each configuration."""
    data, model, space, scoring = (TUNING | HELD_OUT)[name]
    X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
    X, y = scale(X[:500]), scale(y) if data == "diabetes" else y[:500]
    folds = KFold(n_folds, shuffle=True, random_state=0)
    configurations = ParameterSampler(space, 100, random_state=0)
    return -np.array(
        [cross_val_score(model.set_params(**one), X, y, cv=folds, scoring=scoring) for one in configurations]
    )


def run_study(pruner, losses, reports):
    """Work and regret."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(pruner=pruner, sampler=optuna.samplers.RandomSampler(0))
    n_steps = 0
    for own_losses, own_reports in zip(losses, reports):
        trial = study.ask()
        for step, value in enumerate(own_reports):
            n_steps += 1
            trial.report(value, step)
            if step < len(own_reports) - 1 and trial.should_prune():
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, own_losses.mean())
    return n_steps / losses.size, regret(study.best_value, losses.mean(axis=1))


def studies(tables, n_draws):
    """Each draw has other configurations, and the folds in another order."""
    for losses, seed in product(tables, range(n_draws)):
        rng = np.random.default_rng(seed)
        yield rng.permutation(rng.permutation(losses)[:TRIALS], axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the tuning problems, not the held-out ones")
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    drawn = list(
        studies(measure(fold_losses, list(product(TUNING if args.tuning else HELD_OUT, (5, 10)))), 8)
    )
    rows = []
    for name, make in PRUNERS.items():
        row = [name]
        for is_running_mean in (False, True):
            found = []
            for losses in drawn:
                running_means = losses.cumsum(axis=1) / np.arange(1, losses.shape[1] + 1)
                found.append(run_study(make(), losses, running_means if is_running_mean else losses))
            work, lost = np.mean(found, axis=0)
            row += [f"{work:.0%}", f"{lost:.1%}"]
        rows.append(row)
    header = [
        "Pruner",
        "Work, with each fold's score",
        "Its regret",
        "Work, with the mean so far",
        "Its regret",
    ]
    publish("folds", table(header, rows), "optuna-results.md" if args.write else None)


if __name__ == "__main__":
    main()
