"""Data sets for boosting. Each has X, y, whether y holds classes, and whether to balance the classes."""

from typing import NamedTuple

import numpy as np
import statsmodels.datasets
from sklearn import datasets

SEED = 7


class Data(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    classes: bool = False
    balanced: bool = False


def _table(name):
    table = getattr(statsmodels.datasets, name).load_pandas()
    return table.exog.to_numpy(float), table.endog.to_numpy(float)


def _affairs():
    X, y = _table("fair")
    return Data(X, (y > 0).astype(int), classes=True)


def _waves(noise):
    rng = np.random.default_rng(SEED)
    X = rng.uniform(-2, 2, (6000, 3))
    return Data(X, 5 * np.sin(X[:, 0]) * X[:, 1] + X[:, 2] ** 3 + rng.normal(0, noise, len(X)))


def _rare(share, informative):
    X, y = datasets.make_classification(
        10_000, 16, n_informative=informative, weights=[1 - share], flip_y=0.005, random_state=SEED
    )
    return Data(X, y, classes=True, balanced=True)


DATA = {
    "diabetes": lambda: Data(*datasets.load_diabetes(return_X_y=True)),
    "breast cancer": lambda: Data(*datasets.load_breast_cancer(return_X_y=True), classes=True),
    "digits": lambda: Data(*datasets.load_digits(n_class=4, return_X_y=True), classes=True),
    "doctor visits": lambda: Data(*_table("randhie")),
    "affairs": _affairs,
    "Friedman 1": lambda: Data(*datasets.make_friedman1(5000, noise=1, random_state=SEED)),
    "Friedman 2": lambda: Data(*datasets.make_friedman2(3000, noise=50, random_state=SEED)),
    "linear": lambda: Data(*datasets.make_regression(3000, 20, noise=30, random_state=SEED)),
    "sparse": lambda: Data(*datasets.make_sparse_uncorrelated(4000, random_state=SEED)),
    "clusters": lambda: Data(
        *datasets.make_classification(5000, 25, n_informative=12, flip_y=0.08, random_state=SEED), True
    ),
    "shells": lambda: Data(
        *datasets.make_gaussian_quantiles(n_samples=3000, n_features=6, n_classes=3, random_state=SEED), True
    ),
    "circles": lambda: Data(*datasets.make_circles(3000, noise=0.15, factor=0.6, random_state=SEED), True),
    "low noise: Friedman 1": lambda: Data(*datasets.make_friedman1(8000, 6, noise=0.1, random_state=SEED)),
    "low noise: Friedman 2": lambda: Data(*datasets.make_friedman2(6000, noise=2, random_state=SEED)),
    "low noise: Friedman 3": lambda: Data(*datasets.make_friedman3(6000, noise=0.01, random_state=SEED)),
    "low noise: linear": lambda: Data(*datasets.make_regression(6000, 5, noise=1, random_state=SEED)),
    "low noise: waves": lambda: _waves(0.1),
    "class weights: 2%": lambda: _rare(0.02, 10),
    "class weights: 4%": lambda: _rare(0.04, 13),
    "class weights: 10%": lambda: _rare(0.1, 6),
}
