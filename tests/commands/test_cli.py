"""The command line, on logs as tools write them and as people save them."""

import hashlib
import json
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import optuna
import pandas as pd
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from tensorboard.summary import Writer

import ssconverge as ssc
from ssconverge._offline import logs as _logs
from ssconverge.integrations.optuna import SteadyStateCallback

from ..helpers import decay, replay

LOSS = (1 + decay(n=150, tau=5, noise=0.02)).round(4)
ROWS = list(enumerate(LOSS.tolist()))
EXPECTED = replay(LOSS, budget=150, likely_ideal=0)
KERAS = "epoch,loss,val_loss\n" + "".join(f"{i},{1 / (i + 1):.4f},{v}\n" for i, v in ROWS)


def verdict(result):
    return result["n_values"], result["n_steps"], result["best_step"], pytest.approx(result["best_value"])


def lines(header, row):
    return header + "".join(row(i, v) + "\n" for i, v in ROWS)


HISTORY = [entry for i, v in ROWS for entry in ({"loss": 9, "step": i + 1}, {"eval_loss": v, "step": i + 1})]
FORMATS = {
    "keras": KERAS,
    "lightning": lines(
        "epoch,step,train_loss,val_loss\n", lambda i, v: f"{i},{2 * i},5,\n{i},{2 * i + 1},,{v}"
    ),
    "ultralytics": lines("     epoch,   train/loss,     val/loss\n", lambda i, v: f"{i:10},{9:13},{v:13}"),
    "timm": KERAS.replace("\n70,", "\nepoch,loss,val_loss\n70,"),
    "catboost": lines("iter\tLogloss\n", lambda i, v: f"{i}\t{v}"),
    "wandb": lines(
        '"Step","a - loss","a - loss__MIN","a - loss__MAX"\n', lambda i, v: f'"{i}","{v}","0","9"'
    ),
    "tensorboard csv": lines("Wall time,Step,Value\n", lambda i, v: f"{1.7e9 + i},{i},{v}"),
    "tensorboard json": json.dumps([[1.7e9 + i, i, v] for i, v in ROWS]),
    "mlflow": lines("", lambda i, v: f"{1700000000000 + i} {v} {i}"),
    "mlflow csv": lines("run_id,key,value,step\n", lambda i, v: f"r,loss,9,{i}\nr,val_loss,{v},{i}"),
    "json lines": lines(
        "", lambda i, v: json.dumps({"epoch": i, "val": {"loss": v}, "note": "ok", "loss": None})
    ),
    "trainer state": json.dumps({"best_metric": None, "log_history": HISTORY}, indent=2),
    "keras history": json.dumps({"loss": [9] * 150, "val_loss": LOSS.tolist()}),
    "bare": lines("", lambda i, v: str(v)),
    "bare with commas": lines("loss\n", lambda i, v: str(v).replace(".", ",")),
    "two bare columns": lines("", lambda i, v: f"{10 * i} {v}"),
    "pandas series": pd.Series(LOSS).to_csv(),
    "byte-order mark": KERAS.encode("utf-8-sig"),
    "utf-16": KERAS.encode("utf-16"),
    "utf-16 unmarked": KERAS.encode("utf-16-be"),
    "code page": KERAS.replace(",loss", ",coût €").encode("cp1252"),
    "semicolons": "sep=;\n" + KERAS.replace(",", ";").replace(".", ","),
    "title": "Run 7,,\nExported 2026-01-05,,\n,,\n" + KERAS,
    "units": KERAS.replace("\n", "\n[1],[nat],[nat]\n", 1),
    "empty rows": KERAS.replace("\n", "\r\n\r\n,,\r\n"),
    "old line ends": KERAS.replace("\n", "\r"),
    "other spelling": KERAS.replace("val_loss", " Val Loss "),
    "cut off": KERAS + "150,0.1",
    "newest first": "".join(KERAS.splitlines(True)[:1] + KERAS.splitlines(True)[:0:-1]),
    "resumed": KERAS.replace("\n20,", "\n20,1,-5\n21,1,-5\n22,1,-5\n20,"),
    "steps within epochs": lines("epoch,step,loss\n", lambda i, v: f"{i // 10},{i % 10},{v}"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_verdict(cli, name):
    result = cli("replay", FORMATS[name], name="val_loss")
    assert verdict(result) == (150, EXPECTED.n_steps, EXPECTED.best_step, EXPECTED.best_value)
    assert (result["stopped"], result["reason"], result["best_overall"]) == (True, "steady", LOSS.min())
    told = {"cut off": "incomplete", "newest first": "from the bottom", "resumed": "3 earlier ones"}
    assert told.get(name, "") in " ".join(result["notes"])


def test_event_files(cli, tmp_path):
    writer = Writer(str(tmp_path / "run"))
    for step, value in ROWS:
        writer.add_scalar("Loss/train", 9.0, step)
        writer.add_scalar("Loss/valid", value, step)
    writer.close()
    (path,) = (tmp_path / "run").iterdir()
    assert verdict(cli("replay", path)) == (150, EXPECTED.n_steps, EXPECTED.best_step, EXPECTED.best_value)
    cut = cli("replay", path.read_bytes()[:-9])
    assert cut["n_values"] == 149 and "cut off" in cut["notes"][0]


@pytest.mark.parametrize("kind", ["sqlite", "journal", "dataframe"])
def test_studies_get_the_rule_for_studies_and_stay_unchanged(cli, tmp_path, kind):
    path, stop, stops = tmp_path / "study", SteadyStateCallback(budget=130), []
    storage = {"sqlite": f"sqlite:///{path}", "journal": JournalStorage(JournalFileBackend(str(path)))}.get(
        kind
    )
    study = optuna.create_study(
        storage=storage, direction="maximize", sampler=optuna.samplers.TPESampler(seed=0)
    )

    def objective(trial):
        x, side = trial.suggest_float("x", -5, 5), trial.suggest_categorical("side", ["left", "right"])
        if trial.number == 3:
            raise optuna.TrialPruned
        return -(x**2) - (side == "left")

    study.optimize(objective, 130, callbacks=[lambda s, t: stop.should_stop(s) and stops.append(stop.report)])
    if kind == "dataframe":
        study.trials_dataframe().sort_values("value").to_csv(path)
    before = {file: hashlib.sha256(file.read_bytes()).digest() for file in tmp_path.iterdir()}
    result = cli("replay", path, "--mode", "max")
    assert verdict(result) == (129, stops[0].n_steps, stops[0].best_step, stops[0].best_value)
    assert result["best_overall"] == pytest.approx(study.best_value)
    assert {file: hashlib.sha256(file.read_bytes()).digest() for file in tmp_path.iterdir()} == before


def test_the_budget_the_ideal_and_patience(cli):
    values = (0.3 + (1 + np.arange(28)) ** -2.5).round(5)
    log = "epoch,val_loss\n" + "".join(f"{i},{v}\n" for i, v in enumerate(values))
    for options, known in (
        (("--ideal", 0), {"budget": 28, "ideal": 0}),
        (("--ideal", 0, "--budget", 1000), {}),
        (("--min-gain", 0.01), {"budget": 28, "min_gain": 0.01}),
    ):
        assert cli("replay", log, *options)["n_steps"] == replay(values, **known).n_steps
    result = cli("replay", "loss\n" + "\n".join(map(str, [9, 3, *[4] * 7, 2, *[4] * 15, 1])))
    assert [(row["n_steps"], row["missed_gain"]) for row in result["patience"]] == [(7, 2), (20, 1), (26, 0)]
    assert "patience 20" in cli("replay", log, as_json=False)


def test_a_logged_rate_makes_a_plateau_wait(cli):
    log = lines("epoch,lr,val_loss\n", lambda i, v: f"{i},{0.1 if i < 100 else 0.01},{v - 0.5 * (i >= 100)}")
    result = cli("replay", log)
    assert EXPECTED.n_steps < 100 < 110 <= result["n_steps"] < 150 and result["best_value"] < 0.5


def test_empty_cells_are_not_logged_but_nan_and_inf_are_values(cli):
    result = cli("replay", "step,loss\n0,3\n1,\n2,2\n3,nan\n4,inf\n5,NaN\n6,-inf\n7,nan\n8,1\n")
    assert (result["n_values"], result["reason"], result["best_value"]) == (8, "non_finite", 2)
    assert cli("replay", "loss\n" + "nan\n" * 9)["best_overall"] is None


def test_options_and_plain_words(cli):
    accuracy = lines("epoch,val_acc,val_loss\n", lambda i, v: f"{i},{-v},0")
    result = cli("replay", accuracy, "--column", "Val Acc", "--caution", 2)
    assert (result["mode"], result["n_steps"]) == (
        "max",
        replay(LOSS, budget=150, ideal=-1, likely_ideal=0, caution=2).n_steps,
    )
    assert (
        cli("replay", KERAS, "--detector", "rfilter")["n_steps"]
        == replay(LOSS, detector=ssc.RFilter()).n_steps
    )
    text = cli("replay", KERAS, as_json=False)
    assert f"epoch {EXPECTED.n_steps - 1} of 149 saves {1 - EXPECTED.n_steps / 150:.0%}" in text
    assert f"still gained {EXPECTED.best_value - LOSS.min():.3g}" in text


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", (), "empty"),
        ("just words\nand more\n", (), "no column of numbers"),
        (bytes(range(256)), (), "binary"),
        (b"PK\x03\x04", (), "Excel"),
        (b"SQLite format 3\0" + bytes(99), (), "Optuna cannot open"),
        ('{"a": 1}\n{oops\n{"a": 2}\n', (), "line 2 is not valid JSON"),
        ('# run\n{"a": 1, "b": 2}\n', (), "JSON but for its first line"),
        ("a,b\n1.5,2.5\n1.2,2.2\n", (), "choose with --column from 'a', 'b'"),
        (KERAS, ("--column", "acc"), "no column 'acc'; the columns are 'epoch', 'loss', 'val_loss'"),
        (KERAS.replace("loss,val_loss", "x,x"), ("--column", "x"), "--column 2 or 3"),
        (KERAS + "150,1,oops\n", (), "line 152: 'oops' in the column 'val_loss' is not a number"),
        (KERAS + "epoch,val_loss,loss\n150,1,2\n", (), "another order"),
        (KERAS + "150,0,5,0,7\n", (), "line 152 has 5 cells"),
        ('step,loss\n1,"1,234"\n2,"1,100"\n', (), "unclear decimal mark"),
        ("3,14\n2,71\n1,41\n", (), "one number or two"),
        (lines("score\n", lambda i, v: str(-v)), (), "pass --mode"),
        (KERAS, ("--detector", "best"), "choose from Plateau"),
        (KERAS, ("--caution", "0"), "caution must be above 0"),
        (KERAS, ("--plot", "no/such/folder.png"), "No such file"),
    ],
)
def test_errors_are_one_line_with_the_cause(cli, content, options, cause):
    assert cause in cli("replay", content, *options)


def test_the_size_limit(cli, tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(_logs.LIMIT + 1)
    assert "limit of 1 GiB" in cli("replay", tmp_path / "huge")


def test_standard_input_and_exit_codes():
    def run(*args):
        command = [sys.executable, "-m", "ssconverge", "replay", *args]
        return subprocess.run(command, input=KERAS, capture_output=True, text=True)

    assert json.loads(run("-", "--json").stdout)["n_steps"] == EXPECTED.n_steps
    for failed in (run("missing.csv"), run("-", "--mode", "up")):
        assert (
            failed.returncode
            and failed.stderr.startswith("ssconverge: error:")
            and failed.stderr.count("\n") == 1
        )


FLOW = np.repeat([1200, 1250], 200) + np.random.default_rng(0).normal(0, 2, 400).round(2)
START = datetime(2026, 3, 12, 20)


def plant(spelling="%Y-%m-%d %H:%M:%S", header="Time,flow,level\n", start=START):
    times = (start + timedelta(minutes=5 * i) for i in range(400))
    return header + "".join(f"{time:{spelling}},{flow},7\n" for time, flow in zip(times, FLOW))


def test_detect_lists_stretches_by_time_with_their_means(cli):
    stretches = cli("detect", plant())["stretches"]
    assert sum(stretch["n_samples"] for stretch in stretches) == 400
    before, after = (s for s in stretches if s["state"] == "steady" and s["n_samples"] > 50)
    assert before["end"] == (START + timedelta(minutes=5 * 199)).isoformat()
    assert after["mean"] == pytest.approx({"flow": FLOW[-after["n_samples"] :].mean(), "level": 7})
    assert "mean flow" in cli("detect", plant(), "--column", "flow", "--detector", "FourPoint", as_json=False)
    assert cli("detect", plant(), "--detector", "BayesianPartition")["stretches"][-1]["state"] == "steady"


@pytest.mark.parametrize(
    "spelling", ["%d.%m.%Y %H:%M", "%m/%d/%y %I:%M %p", "%d/%m/%Y %H:%M", "%d %b %Y %H:%M", "%Y/%m/%dT%H:%M"]
)
def test_other_date_spellings(cli, spelling):
    assert cli("detect", plant(spelling)) == cli("detect", plant())


def test_dates_that_are_ambiguous_split_or_reversed(cli):
    clean = cli("detect", plant(start=datetime(2026, 3, 4)))["stretches"]
    unclear = plant("%d/%m/%Y %H:%M", start=datetime(2026, 3, 4))
    assert "pass --dates" in cli("detect", unclear)
    assert cli("detect", unclear, "--dates", "dmy")["stretches"] == clean
    header, *rows = plant("%Y-%m-%d,%H:%M", "Date,Time,flow,level\n", datetime(2026, 3, 4)).splitlines(True)
    assert cli("detect", "".join([header, *rows[::-1]]))["stretches"] == clean


@pytest.mark.parametrize("command", ["replay", "detect"])
def test_names_stay_text(cli, tmp_path, command):
    name = "$\\frac{ <b>\x1b[31m loss$"
    text = cli(
        command,
        KERAS.replace("val_loss", name),
        "--column",
        name,
        "--plot",
        tmp_path / "out.svg",
        as_json=False,
    )
    assert "\x1b" not in text and "<b>" in text
    assert "<svg" in (tmp_path / "out.svg").read_text("utf-8")


def test_replay_counts_pruned_trials_as_the_callback_does(cli, tmp_path):
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path / 'pruned.db'}")
    study = optuna.create_study(storage=storage)
    study.add_trials([optuna.create_trial(value=1 / number) for number in range(1, 13)])
    pruned = optuna.trial.TrialState.PRUNED
    study.add_trials([optuna.create_trial(state=pruned, intermediate_values={0: 2.0}) for _ in range(8)])
    storage.engine.dispose()
    assert cli("replay", tmp_path / "pruned.db")["n_values"] == 20
