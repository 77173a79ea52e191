"""XGBoost and LightGBM, live, beside their own early stopping: ``python -m benchmarks.boosting``."""

import argparse
import warnings
from itertools import product

import lightgbm
import numpy as np
import xgboost
from sklearn import datasets, metrics
from sklearn.model_selection import train_test_split
from tqdm import tqdm

from ssconverge.integrations import lightgbm as for_lightgbm
from ssconverge.integrations import xgboost as for_xgboost

from .tables import publish, table

ROUNDS = 2000
# Each gives X and y, and whether they are for classification.
DATA = [
    lambda: (*datasets.load_diabetes(return_X_y=True), False),
    lambda: (*datasets.load_breast_cancer(return_X_y=True), True),
    lambda: (*datasets.load_digits(n_class=4, return_X_y=True), True),
    lambda: (*datasets.make_friedman1(5000, noise=1, random_state=7), False),
    lambda: (*datasets.make_friedman2(3000, noise=50, random_state=7), False),
    lambda: (*datasets.make_regression(3000, 20, noise=30, random_state=7), False),
    lambda: (*datasets.make_classification(5000, 25, n_informative=12, flip_y=0.08, random_state=7), True),
    lambda: (
        *datasets.make_gaussian_quantiles(n_samples=3000, n_features=6, n_classes=3, random_state=7),
        True,
    ),
    lambda: (*datasets.make_circles(3000, noise=0.15, factor=0.6, random_state=7), True),
    lambda: (*datasets.make_sparse_uncorrelated(4000, random_state=7), False),
]


def fit(library, rate, load, patience):
    """The rounds trained and the test loss. A patience of None means ours."""
    X, y, classes = load()
    X, X_test, y, y_test = train_test_split(X, y, random_state=1)
    X, X_val, y, y_val = train_test_split(X, y, random_state=1)
    common = {"n_estimators": ROUNDS, "learning_rate": rate, "n_jobs": 1}
    if library == "XGBoost":
        stop = (
            {"early_stopping_rounds": patience}
            if patience
            else {"callbacks": [for_xgboost.SteadyStateCallback()]}
        )
        model = (xgboost.XGBClassifier if classes else xgboost.XGBRegressor)(**common, **stop)
        history = model.fit(X, y, eval_set=[(X_val, y_val)], verbose=False).evals_result()
    else:
        stop = (
            lightgbm.early_stopping(patience, verbose=False)
            if patience
            else for_lightgbm.SteadyStateCallback()
        )
        model = (lightgbm.LGBMClassifier if classes else lightgbm.LGBMRegressor)(**common, verbose=-1)
        history = model.fit(X, y, eval_set=[(X_val, y_val)], callbacks=[stop]).evals_result_
    (values,) = next(iter(history.values())).values()
    if classes:
        return len(values), metrics.log_loss(y_test, model.predict_proba(X_test))
    return len(values), metrics.mean_squared_error(y_test, model.predict(X_test))


def main():
    warnings.filterwarnings("ignore", "The argument 'eval_set'")  # its successor is not in LightGBM 4.6
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    page, rows = "training-results.md" if parser.parse_args().write else None, []
    for library, rate in tqdm(list(product(("XGBoost", "LightGBM"), (0.1, 0.03)))):
        found = {wait: np.array([fit(library, rate, load, wait) for load in DATA]) for wait in (None, 10, 50)}
        cells = [
            f"{r[:, 0].mean():.0f} / {np.mean(r[:, 1] / found[50][:, 1]) - 1:+.1%}" for r in found.values()
        ]
        rows.append([library, rate, *cells])
    publish("boosting", table(["Library", "Rate", "ssconverge", "Patience 10", "Patience 50"], rows), page)


if __name__ == "__main__":
    main()
