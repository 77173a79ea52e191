"""`replay` reads what the real boosters print and write, and finds the values that they recorded."""

import json

import catboost
import lightgbm
import numpy as np
import pytest
import xgboost

from ssconverge._offline.cli import main

ROUNDS = 40
X = np.random.default_rng(0).normal(size=(450, 4))
Y = (X[:, 0] + np.random.default_rng(1).normal(size=450) > 0).astype(int)
TRAIN, FIRST, LAST = ((X[rows], Y[rows]) for rows in np.split(np.arange(450), 3))
SETS = pytest.mark.parametrize("sets", [[LAST], [TRAIN, FIRST, LAST]], ids=["one set", "three sets"])


@pytest.fixture
def check(tmp_path, capfd):
    """Replays a file, or else what has been printed, and compares it with the library's own record."""

    def run(recorded, mode, path=None):
        printed = capfd.readouterr().out
        if path is None:
            (path := tmp_path / "console").write_text(printed)
        assert main(["replay", str(path), "--json"]) == 0, capfd.readouterr().err
        result = json.loads(capfd.readouterr().out)
        best = min(recorded) if mode == "min" else max(recorded)
        assert (result["n_values"], result["mode"]) == (len(recorded), mode)
        assert result["best_overall"] == pytest.approx(best, abs=1e-5)

    return run


@SETS
@pytest.mark.parametrize(("metrics", "mode"), [(["logloss"], "min"), (["error", "auc"], "max")])
def test_xgboost(check, sets, metrics, mode):
    model = xgboost.XGBClassifier(n_estimators=ROUNDS, eval_metric=metrics, n_jobs=1)
    model.fit(*TRAIN, eval_set=sets)
    check(model.evals_result()[f"validation_{len(sets) - 1}"][metrics[-1]], mode)


def test_xgboost_cross_validation(check):
    history = xgboost.cv({"nthread": 1}, xgboost.DMatrix(*TRAIN), ROUNDS, verbose_eval=True)
    check(history["test-rmse-mean"], "min")


@SETS
@pytest.mark.parametrize(("metrics", "mode"), [(["l2"], "min"), (["auc", "binary_logloss"], "max")])
def test_lightgbm_with_its_warnings_and_its_closing_line(check, sets, metrics, mode):
    record = {}
    train = lightgbm.Dataset(*TRAIN)
    lightgbm.train(
        {"objective": "binary", "metric": metrics, "num_threads": 1, "verbose": 1},
        train,
        ROUNDS,
        valid_sets=[train if data is TRAIN else train.create_valid(*data) for data in sets],
        callbacks=[
            lightgbm.log_evaluation(),
            lightgbm.record_evaluation(record),
            lightgbm.early_stopping(99),
        ],
    )
    check(record[f"valid_{len(sets) - 1}"][metrics[0]], mode)


@SETS
@pytest.mark.parametrize(
    ("metric", "others", "mode"), [("Logloss", [], "min"), ("AUC", ["Accuracy"], "max")], ids=str
)
def test_catboost(check, tmp_path, sets, metric, others, mode):
    folder = tmp_path / "catboost_info"
    options = {"eval_metric": metric, "custom_metric": others, "thread_count": 1, "train_dir": str(folder)}
    model = catboost.CatBoostClassifier(ROUNDS, **options).fit(*TRAIN, eval_set=sets)
    recorded = model.evals_result_["validation" if len(sets) == 1 else "validation_2"][metric]
    check(recorded, mode)
    check(recorded, mode, folder / "catboost_training.json")
    check(recorded, mode, folder / "test_error.tsv")
    check(recorded, mode, folder / ("test" if len(sets) == 1 else "test2"))
