"""Wrapped estimators beside the plain ones, with no option: ``python -m benchmarks.estimators``."""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product

import numpy as np
from sklearn import datasets, ensemble, linear_model, neural_network
from sklearn.base import is_classifier
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from ssconverge.integrations.sklearn import SteadyStateClassifier, SteadyStateRegressor

from .boosting_data import DATA
from .common.tables import publish, table

MAX_ROWS = 4000
made_up = partial(datasets.make_classification, random_state=1)
CLASSES = {
    True: {  # the defaults were settled on these
        "digits": lambda: datasets.load_digits(return_X_y=True),
        "1,000 x 50": lambda: made_up(1000, 50),
        "three classes": lambda: made_up(3000, 20, n_informative=8, n_classes=3),
        "wine": lambda: datasets.load_wine(return_X_y=True),
        "moons": lambda: datasets.make_moons(800, noise=0.3, random_state=0),
        "400 x 100": lambda: made_up(400, 100, n_informative=30, class_sep=2),
    },
    False: {
        **{
            name: lambda name=name: DATA[name]()[:2]
            for name in ("breast cancer", "affairs", "clusters", "shells")
        },
        "iris": lambda: datasets.load_iris(return_X_y=True),
        "rare class": lambda: DATA["class weights: 4%"]()[:2],
        "wide": lambda: made_up(600, 200, n_informative=15),
        "six blobs": lambda: datasets.make_blobs(2000, 10, centers=6, cluster_std=7, random_state=1),
    },
}
NUMBERS = {
    True: {
        name: lambda name=name: DATA[name]()[:2] for name in ("low noise: Friedman 1", "low noise: linear")
    }
    | {"500 x 40": lambda: datasets.make_regression(500, 40, noise=80, random_state=1)},
    False: {
        name: lambda name=name: DATA[name]()[:2]
        for name in (
            *("diabetes", "doctor visits", "Friedman 1", "Friedman 2", "linear", "sparse"),
            *("low noise: Friedman 3", "low noise: waves"),
        )
    },
}
# Each has its number of seeds, since the slow ones vary less.
ESTIMATORS = {
    "`SGDClassifier`": (linear_model.SGDClassifier, 8),
    "`SGDClassifier`, log loss": (partial(linear_model.SGDClassifier, "log_loss"), 8),
    "`Perceptron`": (linear_model.Perceptron, 8),
    "`SGDRegressor`": (linear_model.SGDRegressor, 8),
    "`MLPClassifier`": (neural_network.MLPClassifier, 4),
    "`MLPRegressor`": (neural_network.MLPRegressor, 4),
    "`HistGradientBoostingClassifier`": (ensemble.HistGradientBoostingClassifier, 4),
    "`HistGradientBoostingClassifier`, balanced": (
        partial(ensemble.HistGradientBoostingClassifier, class_weight="balanced"),
        4,
    ),
    "`HistGradientBoostingRegressor`": (ensemble.HistGradientBoostingRegressor, 4),
    "`RandomForestClassifier`": (ensemble.RandomForestClassifier, 4),
    "`ExtraTreesRegressor`": (ensemble.ExtraTreesRegressor, 4),
}
ALSO_REFITTED = (
    "`MLPClassifier`",
    "`HistGradientBoostingClassifier`",
    "`HistGradientBoostingClassifier`, balanced",
)


@cache
def load(name, has_classes, tuning):
    X, y = (CLASSES if has_classes else NUMBERS)[tuning][name]()
    rows = np.random.default_rng(0).permutation(len(y))[:MAX_ROWS]
    return scale(X[rows]), y[rows] if has_classes else scale(y[rows])


def compare(label, name, seed, tuning, options):
    """Our time and epochs over the plain fit's, and our test score less its score."""
    plain = ESTIMATORS[label][0](random_state=seed)
    X, X_test, y, y_test = train_test_split(
        *load(name, is_classifier(plain), tuning), random_state=seed, test_size=0.4
    )
    wrapper = SteadyStateClassifier if is_classifier(plain) else SteadyStateRegressor
    found = []
    for model in (plain, wrapper(plain, random_state=seed, **options)):
        with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
            began = time.process_time()
            model.fit(X, y)
            seconds = time.process_time() - began
            is_balanced = getattr(plain, "class_weight", None)
            score = (
                balanced_accuracy_score(y_test, model.predict(X_test))
                if is_balanced
                else model.score(X_test, y_test)
            )
        found.append((seconds, getattr(model, "n_iter_", None) or len(model.estimators_), score))
    theirs, ours = np.array(found)
    return *(ours[:2] / theirs[:2]), 100 * (ours[2] - theirs[2])


def row(pool, label, tuning, **options):
    make, n_seeds = ESTIMATORS[label]
    names = (CLASSES if is_classifier(make()) else NUMBERS)[tuning]
    jobs = [pool.submit(compare, label, *case, tuning, options) for case in product(names, range(n_seeds))]
    found = np.array([job.result() for job in jobs]).reshape(len(names), n_seeds, 3)
    seconds, epochs = np.exp(np.log(found[..., :2]).mean(axis=(0, 1)))
    gains = found[..., 2].mean(axis=1)
    if options:
        label = "The same, with `refit=True`"
    return [label, f"{seconds:.1f}", f"{epochs:.1f}", f"{gains.mean():+.2f}", f"{gains.min():+.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="the tuning data, not the held-out ones")
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        rows = []
        for label in ESTIMATORS:
            rows.append(row(pool, label, args.tuning))
            if label in ALSO_REFITTED:
                rows.append(row(pool, label, args.tuning, refit=True))
    header = ["Estimator", "Time", "Epochs or trees", "Test score, in points", "On its worst data set"]
    publish("wrapper", table(header, rows), "costs.md" if args.write else None)


if __name__ == "__main__":
    main()
