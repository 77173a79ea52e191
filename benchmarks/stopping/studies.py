"""Optuna studies of 300 trials.

Regret is the true value of the best trial at the stop, less that of the best of all 300, as a share
of the objective's span (its median over the search space less its minimum).
"""

import numpy as np
import optuna
from sklearn import datasets
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier

from .functions import FUNCTIONS, HELD_OUT, span
from .runs import Job, Run, seed_of

SAMPLERS = {"TPE": "TPESampler", "random": "RandomSampler", "CMA-ES": "CmaEsSampler"}
TRIALS = 300

# name: (data, a model from parameters in [0, 1], how many parameters)
MODELS = {
    "kernel ridge": (
        "diabetes",
        lambda p: KernelRidge(10 ** (7 * p[0] - 5), kernel="rbf", gamma=10 ** (5 * p[1] - 5)),
        2,
    ),
    "svc": ("digits", lambda p: SVC(C=10 ** (5 * p[0] - 2), gamma=10 ** (5 * p[1] - 5)), 2),
    "svr": ("diabetes", lambda p: SVR(C=10 ** (3 * p[0] - 2), gamma=10 ** (4 * p[1] - 4), epsilon=p[2]), 3),
    "tree": (
        "breast_cancer",
        lambda p: DecisionTreeClassifier(
            max_depth=int(1 + 12 * p[0]),
            min_samples_leaf=int(50 ** p[1]),
            max_features=0.05 + 0.9 * p[2],
            ccp_alpha=10 ** (4 * p[3] - 5),
            random_state=0,
        ),
        4,
    ),
}
HELD_OUT_MODELS = {
    "elastic net": ("diabetes", lambda p: ElasticNet(10 ** (5 * p[0] - 4), l1_ratio=p[1]), 2),
    "neighbours": (
        "wine",
        lambda p: KNeighborsClassifier(
            int(100 ** p[0]), weights=("uniform", "distance")[int(p[1] > 0.5)], p=1 + 2 * p[2]
        ),
        3,
    ),
}
MODELS |= HELD_OUT_MODELS


def optimize(sampler, seed, box, size, observed, true=None):
    """Return the observed and the true value of each trial, and its parameters."""
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=getattr(optuna.samplers, SAMPLERS[sampler])(seed=seed))
    study.optimize(
        lambda t: observed(np.array([t.suggest_float(f"x{i}", *box) for i in range(size)])), TRIALS
    )
    points = np.array([list(trial.params.values()) for trial in study.trials])
    values = np.array([trial.value for trial in study.trials])
    return values, values if true is None else np.array([true(x) for x in points]), points


def as_run(values, true, points, width, limit):
    chosen = true[[values[: step + 1].argmin() for step in range(TRIALS)]]
    regret = np.maximum(chosen - chosen[-1], 0) / width
    return Run("study", values, np.arange(1, TRIALS + 1), regret, limit, list(points))


def function(sampler, name, size, noise):
    fun, box, _ = FUNCTIONS[name]
    seed, width = seed_of(name, size, noise), span(name, size)
    rng = np.random.default_rng(seed)
    found = optimize(sampler, seed, box, size, lambda x: fun(x) + noise * width * rng.standard_normal(), fun)
    return as_run(*found, width, max(0.01, 2 * noise))


def model(sampler, name, seed):
    data, build, size = MODELS[name]
    X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
    X, y = scale(X[:400]), scale(y[:400]) if data == "diabetes" else y[:400]

    def loss(point):
        return -cross_val_score(build(point), X, y, cv=3).mean()

    values, true, points = optimize(sampler, seed, (0, 1), size, loss)
    median = np.median([loss(point) for point in np.random.default_rng(0).uniform(size=(41, size))])
    return as_run(values, true, points, median - values.min(), 0.01)


def jobs(data):
    for sampler in SAMPLERS:
        suite = f"Studies, {sampler}"
        for name, (*_, sizes) in FUNCTIONS.items():
            for size in sizes:
                for noise in (0, 0.002, 0.02) if sampler == "TPE" else (0, 0.02):
                    yield Job(suite, name, name in HELD_OUT, function, (sampler, name, size, noise))
        for name in MODELS:
            for seed in range(2 if sampler == "TPE" else 1):
                yield Job(suite, name, name in HELD_OUT_MODELS, model, (sampler, name, seed))
