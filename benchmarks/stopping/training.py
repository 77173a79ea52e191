"""Learning curves at a constant rate: published ones, and scikit-learn networks trained here.

Regret is the best loss up to the stop over the best of the whole run, less 1.
"""

import csv

import numpy as np
from scipy.ndimage import uniform_filter1d
from sklearn import datasets
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.preprocessing import scale

import ssconverge as ssc

from .runs import Job, Run, held_out

EPOCHS = 400
DATA = {
    "cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "clusters": lambda: datasets.make_classification(1500, 20, n_informative=8, n_classes=4, random_state=0),
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True),
    "digits": lambda: datasets.load_digits(return_X_y=True),
    "friedman": lambda: datasets.make_friedman1(1500, noise=1, random_state=0),
    "moons": lambda: datasets.make_moons(1000, noise=0.3, random_state=0),
}


def as_run(watched, quality):
    best = np.minimum.accumulate(np.where(np.isfinite(quality), quality, np.inf))
    return Run("curve", watched, np.arange(1, len(watched) + 1), best / best[-1] - 1, 0.05)


def column(path, name):
    with path.open() as file:
        return np.array([float(row[name] or "nan") for row in csv.DictReader(file)])


def per_epoch(path, name):
    loss = column(path, name)
    return as_run(loss, loss)


def per_minibatch(path):
    """A minibatch's loss is too noisy to score, so the score is the mean of the next 500."""
    loss = column(path, "loss")
    return as_run(loss, uniform_filter1d(loss, 500, origin=-250, mode="reflect"))


def live(name, rate, seed):
    X, y = DATA[name]()
    regression = name in ("diabetes", "friedman")
    X, y = scale(X), scale(y) if regression else y
    X_fit, X_val, y_fit, y_val = train_test_split(X, y, test_size=0.2, random_state=seed)

    def build(**options):
        kind = MLPRegressor if regression else MLPClassifier
        generator = np.random.RandomState(seed)
        return kind(hidden_layer_sizes=(48,), learning_rate_init=rate, random_state=generator, **options)

    def losses(model):
        if regression:
            return (model.predict(X_val) - y_val) ** 2
        return -np.log(np.maximum(model.predict_proba(X_val)[np.arange(len(y_val)), y_val], 1e-15))

    model, observe, signal = build(), ssc.RandomSubsetLoss(losses), []
    for _ in range(EPOCHS):
        signal.append(
            observe(model.partial_fit(X_fit, y_fit, **{} if regression else {"classes": np.unique(y)}))
        )
    loss = np.array([step.level for step in signal])
    run = as_run(loss, loss)
    run.signal = signal
    rival = build(early_stopping=True, max_iter=EPOCHS).fit(X_fit, y_fit)
    run.own["scikit-learn early_stopping"] = (
        rival.n_iter_ / EPOCHS,
        max(losses(rival).mean() / loss.min() - 1, 0),
    )
    return run


def jobs(data):
    index = data / "curves" / "index.csv"
    rows = list(csv.DictReader(index.read_text().splitlines())) if index.exists() else []
    tasks = {row["task"] for row in rows if row["origin"] == "deepobs"}
    for row in rows:
        path, task = index.parent / row["file"], row["task"]
        # A run that was NaN from its first epoch has no stop to choose.
        if row["origin"] == "deepobs" and int(row["n_val"]) > 1:
            yield Job("Curves per epoch", task, held_out(task, tasks), per_epoch, (path, row["val_col"]))
        elif row["origin"] == "deepobs_steps":
            yield Job("Curves per minibatch", task, held_out(task, tasks), per_minibatch, (path,))
    for name in DATA:
        for seed, rate in enumerate((3e-4, 1e-3, 3e-3, 1e-2, 3e-2)):
            yield Job("Live MLP", name, held_out(name, DATA), live, (name, rate, seed))
