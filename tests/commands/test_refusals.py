"""Input and options that the commands cannot use get an error that says why, or a note."""

import json
import zipfile

import numpy as np
import optuna
import pytest

from ssconverge._offline.cli import main

LOSS = "step,loss\n" + "".join(f"{step},{0.5**step}\n" for step in range(12))
NOISE = np.random.default_rng(0).normal(size=(300, 8)).round(3)
FLOW = "time,flow\n" + "".join(f"{row},{value}\n" for row, value in enumerate(NOISE[:, 0]))
SHUFFLED = np.random.default_rng(0).permutation(40)
TRIALS = "number,value,state,params_x\n0,3,COMPLETE,1\n1,2,COMPLETE,2\n"


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (LOSS, ("--detector", "RFilter", "--caution", 2), "an option of Plateau"),
        ("step,lr\n0,0.1\n1,0.1\n", (), "no values to watch"),
        ("step,loss,acc\n0,1,\n1,2,\n", ("--column", "acc"), "'acc' is empty"),
        (LOSS + "inf,1\n13,1\n", (), "not finite"),
        ("step,loss\n" + "".join(f"{step},1.5\n" for step in SHUFFLED), (), "not in the order"),
        ("objective\n" + "1.5\n2.5\n" * 6, (), "neither name nor curve"),
        ('{"a": [{"loss": 1}], "b": [{"loss": 2}]}', (), "several lists"),
        ("[[1, 2], [3, 4]]", (), "not TensorBoard's"),
        ('{"meta": {"learn_sets": []}, "iterations": [{}]}', (), "CatBoost log is damaged"),
        ('{"cells": [{"cell_type": "code"', (), "notebook is damaged"),
        (TRIALS + "2,1,LOST,3\n", (), "not one of Optuna's states"),
        ("A new study created in memory\nTrial 0 pruned. \n", (), "no trial is complete"),
        ("Trial 0 finished with values: [1.0, 2.0] and parameters: {}.\n", (), "choose one objective"),
    ],
)
def test_replay(cli, content, options, cause):
    assert cause in cli("replay", content, *options)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (FLOW, ("--detector", "RFilter", "--tolerance", 1), "leave out --detector"),
        (FLOW, ("--tolerance", "flow=much"), "takes a number"),
        ("time,step\n0,0\n1,1\n", (), "no signal"),
        ("time,flow\n" + "".join(f"{time},1.5\n" for time in SHUFFLED), (), "sort them first"),
        ("time,flow\n2026-01-05T08:00Z,1.5\n2026-01-05T08:01,2.5\n", (), "mixes kinds of time"),
        ("time,flow\n2026-01-05 08:00,1.5\n2026-01-55 08:01,2.5\n", (), "is not a time"),
        ("@TYPE xy\n0 1\n&\n0 2\n", (), "second data set"),
        ("LAMMPS (2 Aug 2023)\nrun 0\n", (), "no thermo rows"),
    ],
)
def test_detect(cli, content, options, cause):
    assert cause in cli("detect", content, *options)


@pytest.mark.parametrize(
    ("content", "options", "note"),
    [
        (LOSS.replace("loss", "train_loss"), (), "training metric"),
        (LOSS.replace("loss", "val_acc_cifar10"), (), "Higher is taken to be better"),
        (LOSS.replace("loss", "cost of fuel"), ("--column", 2), "is taken to be better"),
        ("step,loss,lr\n0,2,-1\n1,1,-1\n", (), "not a usable learning rate"),
        ('{"loss": 2}\n{"loss": 1}\n{"los', (), "incomplete"),
        (TRIALS.replace("params_x", "constraints"), (), "infeasible trials count"),
        ("val_loss: 1 a: 1\nb: 1 a: 1\nb: 1 a: 1\n", (), "Only one value"),
    ],
)
def test_notes(cli, content, options, note):
    assert note in " ".join(cli("replay", content, *options)["notes"])


def test_the_only_column_is_watched_if_its_direction_is_given(cli):
    assert cli("replay", LOSS.replace("loss", "drag"), "--mode", "min")["best_overall"] == 0.5**11


@pytest.mark.parametrize(("decimal", "best"), [("comma", 1.41), ("point", 14)])
def test_the_decimal_option_settles_one_column_or_two(cli, decimal, best):
    column = 1 if decimal == "comma" else 2
    options = "--decimal", decimal, "--column", column, "--mode", "min"
    assert cli("replay", "3,14\n2,71\n1,41\n", *options)["best_overall"] == best


def test_a_key_may_hold_a_record_in_one_line_and_a_number_in_the_next(cli):
    records = [{"val": {"loss": 2}}, {"val": 7}, {"val": {"loss": 1}}]
    assert cli("replay", "\n".join(map(json.dumps, records)), "--column", "val/loss")["n_values"] == 2


def test_a_storage_with_two_studies(cli, tmp_path):
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path / 'two.db'}")
    optuna.create_study(storage=storage, study_name="empty")
    study = optuna.create_study(storage=storage, study_name="full")
    study.set_user_attr("owner", "lab")
    study.add_trial(optuna.create_trial(value=3.0))
    storage.engine.dispose()
    path = tmp_path / "two.db"
    assert cli("replay", path, "--column", "full")["best_overall"] == 3
    assert "choose a study" in cli("replay", path)
    assert "no trial is complete" in cli("replay", path, "--column", "empty")
    assert "not the direction stored" in cli("replay", path, "--column", "full", "--mode", "max")
    assert "try replay" in cli("detect", path)


def test_a_damaged_workbook(cli, tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert "workbook is damaged" in cli("detect", tmp_path / "book.xlsx")


def test_a_plot_never_overwrites_the_input(cli, tmp_path):
    assert "would overwrite" in cli("replay", LOSS, "--plot", tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == LOSS


def test_a_wrong_option_exits_with_2(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["replay", "log", "--mode", "up"])
    assert capsys.readouterr().err.count("\n") == 1


def test_a_streaming_detector_on_several_dated_signals_names_what_moved(cli, tmp_path):
    values = NOISE[:, :2] + np.outer(np.maximum(np.arange(300) - 200, 0), [0, 1])
    rows = "".join(f"2026-01-05 {i // 60:02}:{i % 60:02},{a},{b}\n" for i, (a, b) in enumerate(values))
    plot = tmp_path / "out.svg"
    result = cli("detect", "time,flow,level\n" + rows, "--detector", "FourPoint", "--plot", plot)
    assert (result["stretches"][-1]["state"], result["stretches"][-1]["moved"]) == ("transient", ["level"])
    assert all(text in plot.read_text("utf-8") for text in ("flow", "level", "02:00"))


def test_like_notes_on_many_columns_are_cut_short(cli):
    cells = np.where(np.arange(300)[:, None] < 200, NOISE.astype(str), "")
    rows = "".join(f"{i},{NOISE[i, 0]},{','.join(row)}\n" for i, row in enumerate(cells))
    notes = cli("detect", "time,flow,a,b,c,d,e,f,g,h\n" + rows)["notes"]
    assert len(notes) == 5 and "4 more" in notes[-1]
