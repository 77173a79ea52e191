"""Three boosters, live, beside their own early stopping: ``python -m benchmarks.boosting``."""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import catboost
import lightgbm
import numpy as np
import xgboost
from sklearn import metrics
from sklearn.model_selection import train_test_split
from tqdm import tqdm

from ssconverge.integrations import catboost as for_catboost
from ssconverge.integrations import lightgbm as for_lightgbm
from ssconverge.integrations import xgboost as for_xgboost

from .boosting_data import DATA
from .common.tables import publish, table

ROUNDS = 2000
RULES = {"ssconverge": None, "Patience 10": 10, "Patience 50": 50}


def fit_xgboost(data, rate, patience, train, validation):
    options = {"n_estimators": ROUNDS, "learning_rate": rate, "n_jobs": 1}
    if patience:
        options["early_stopping_rounds"] = patience
    else:
        options["callbacks"] = [for_xgboost.SteadyStateCallback()]
    if data.balanced:
        options["scale_pos_weight"] = 1 / train[1].mean() - 1
    model = (xgboost.XGBClassifier if data.classes else xgboost.XGBRegressor)(**options)
    return model, model.fit(*train, eval_set=[validation], verbose=False).evals_result()


def fit_lightgbm(data, rate, patience, train, validation):
    warnings.filterwarnings("ignore", "The argument 'eval_set'")  # its successor is not in LightGBM 4.6
    options = {"n_estimators": ROUNDS, "learning_rate": rate, "n_jobs": 1, "verbose": -1}
    if data.balanced:
        options["is_unbalance"] = True
    stop = (
        lightgbm.early_stopping(patience, verbose=False) if patience else for_lightgbm.SteadyStateCallback()
    )
    model = (lightgbm.LGBMClassifier if data.classes else lightgbm.LGBMRegressor)(**options)
    return model, model.fit(*train, eval_set=[validation], callbacks=[stop]).evals_result_


def fit_catboost(data, rate, patience, train, validation):
    options = {"iterations": ROUNDS, "learning_rate": rate, "thread_count": 1, "verbose": 0}
    if data.balanced:
        options["auto_class_weights"] = "Balanced"
    stop = (
        {"early_stopping_rounds": patience}
        if patience
        else {"callbacks": [for_catboost.SteadyStateCallback()]}
    )
    kind = catboost.CatBoostClassifier if data.classes else catboost.CatBoostRegressor
    model = kind(**options, allow_writing_files=False).fit(*train, eval_set=validation, **stop)
    return model, model.evals_result_


LIBRARIES = {"XGBoost": fit_xgboost, "LightGBM": fit_lightgbm, "CatBoost": fit_catboost}
SETTINGS = [*product(("XGBoost", "LightGBM"), (0.1, 0.03)), ("CatBoost", 0.1)]


def outcomes(job):
    """For each rule, the rounds trained and the test loss, over those of a patience of 50."""
    (library, rate), name = job
    data = DATA[name]()
    X, X_test, y, y_test = train_test_split(data.X, data.y, random_state=1)
    X, X_val, y, y_val = train_test_split(X, y, random_state=1)
    found = []
    for patience in RULES.values():
        model, history = LIBRARIES[library](data, rate, patience, (X, y), (X_val, y_val))
        (values,) = list(history.values())[-1].values()
        if data.classes:
            found.append((len(values), metrics.log_loss(y_test, model.predict_proba(X_test))))
        else:
            found.append((len(values), metrics.mean_squared_error(y_test, model.predict(X_test))))
    return np.array(found) / found[-1]


def row(label, found):
    cells = [label]
    for rounds, loss in found.transpose(1, 2, 0)[:2]:
        cells += [f"{rounds.mean():.2f}", f"{loss.mean() - 1:+.1%}", f"{loss.max() - 1:+.1%}"]
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in docs/")
    page = "boosting-results.md" if parser.parse_args().write else None
    jobs = list(product(SETTINGS, DATA))
    with ProcessPoolExecutor() as pool:
        found = np.array(list(tqdm(pool.map(outcomes, jobs), total=len(jobs))))
    rows = [row("All", found)]
    for setting in SETTINGS:
        rows.append(row("{}, rate {}".format(*setting), found[[job[0] == setting for job in jobs]]))
    for kind in ("low noise", "class weights"):
        rows.append(row(f"Data with {kind}", found[[job[1].startswith(kind) for job in jobs]]))
    header = ["Fits", "Our rounds", "Our loss", "Our worst", "Patience 10: rounds", "Its loss", "Its worst"]
    publish("boosting", table(header, rows), page)
    for index in np.argsort(-found[:, 0, 1])[:10]:
        print(jobs[index], f"rounds {found[index, 0, 0]:.2f}, loss {found[index, 0, 1] - 1:+.1%}")


if __name__ == "__main__":
    main()
