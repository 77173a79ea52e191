"""What frameworks print to a console is read, and a column is picked only when the choice is clear."""

import io
import json
import logging

import optuna
import pytest

from ssconverge._offline.logs import LogError, choice, read

LOSSES = [round(1 / epoch, 4) for epoch in range(1, 21)]
BAR = "\r 7%|\u258b         | 40/600 [00:00<00:00, 721.55it/s]"
CONSOLES = {
    "keras": "Epoch {0}/20\n50/50 - 1s - loss: 0.5 - val_loss: {1} - 612ms/epoch - 12ms/step\n",
    "keras, with a bar": (
        "Epoch {0}/20\n\r\x1b[1m 1/23\x1b[0m \x1b[37m\u2501\u2501\x1b[0m 9ms/step - loss: 0.7"
        "\b\b\r\x1b[1m23/23\x1b[0m \x1b[32m\u2501\u2501\x1b[0m 2ms/step - loss: 0.5 - val_loss: {1}\n"
    ),
    "transformers 4": 30 * BAR + "\r{{'eval_loss': {1}, 'eval_runtime': 0.02, 'epoch': {0}.0}}\n",
    "transformers 5": BAR + "\r\x1b[A{{'eval_loss': '{1}', 'eval_runtime': '1.7e+04', 'epoch': '{0}'}}\n",
}


def table_of(text, tmp_path):
    (path := tmp_path / "log").write_text(text, "utf-8", newline="")
    return read(str(path))


@pytest.mark.parametrize("line", CONSOLES.values(), ids=CONSOLES)
def test_console_output(line, tmp_path):
    text = "".join(line.format(epoch, loss) for epoch, loss in enumerate(LOSSES, 1))
    assert choice.obvious(table_of(text, tmp_path)).values.tolist() == LOSSES


@pytest.mark.parametrize("names", ["rollout/ep_rew_mean,train/loss,fps,size", "Avg IOU,Class,Obj,count"])
def test_an_unclear_choice_is_left_to_the_user(names, tmp_path):
    table = table_of(names + "\n" + "".join(f"{loss},{loss},{loss},{loss}\n" for loss in LOSSES), tmp_path)
    with pytest.raises(LogError, match="choose with --column"):
        choice.obvious(table)


def test_a_number_is_never_guessed_together_from_two_columns(tmp_path):
    header = '"report"\n"Iteration" "outlet-t"\n("Iteration" "outlet-t")\n'
    table = table_of(header + "".join(f"{row} {333 - row}.5\n" for row in range(1, 60)), tmp_path)
    assert [(column.name, column.values[0]) for column in table.columns] == [
        ("Iteration", 1),
        ("outlet-t", 332.5),
    ]
    assert table_of("flow\n1 333.5\n1 033.5\n998.5\n", tmp_path).columns[0].values.tolist() == [
        1333.5,
        1033.5,
        998.5,
    ]
    with pytest.raises(LogError, match="one number or several"):
        table_of("1 333.5\n1 334.5\n2 133.5\n", tmp_path)


@pytest.mark.parametrize(("text", "value"), [("2,059.1", 2059.1), ("1.0295D-02", 0.010295), ("0.5, 7", 0.5)])
def test_a_named_number_is_read_whole(text, value, tmp_path):
    table = table_of("".join(f"Epoch {epoch}, val loss: {text}\n" for epoch in range(9)), tmp_path)
    assert choice.obvious(table).values.tolist() == [value] * 9


@pytest.mark.parametrize(
    "form", ["np.float64({})", "tensor({}, device='cuda:0')", "Array({}, dtype=float32)"]
)
def test_a_number_may_be_printed_with_its_type(cli, form):
    lines = (f"epoch {i} loss: {0.5**i:.4f} val_loss: {form.format(20.5 - i)}\n" for i in range(10))
    result = cli("replay", "".join(lines))
    assert (result["column"], result["best_overall"]) == ("val_loss", 11.5)


@pytest.mark.parametrize(("command", "counter"), [("replay", "epoch"), ("detect", "time")])
def test_steps_that_repeat_get_a_note(cli, command, counter):
    rows = "".join(f"{i},{unit},{unit + 0.9**i}\n" for i in range(40) for unit in (1, 2))
    notes = cli(command, f"{counter},unit,val_loss\n" + rows)["notes"]
    assert any(f"'{counter}' repeats" in note for note in notes)


@pytest.fixture
def optuna_log():
    """What Optuna prints."""
    printed = io.StringIO()
    handler = logging.StreamHandler(printed)
    handler.setFormatter(logging.Formatter("[%(levelname)1.1s %(asctime)s] %(message)s"))
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.disable_default_handler()
    logging.getLogger("optuna").addHandler(handler)
    yield printed
    logging.getLogger("optuna").removeHandler(handler)
    optuna.logging.enable_default_handler()
    optuna.logging.set_verbosity(verbosity)


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_an_optuna_log_is_a_study_and_its_parameters_count_nothing(cli, optuna_log, direction):
    def objective(trial):
        print("[0]\tvalidation_0-rmse:7.5\n[1]\tvalidation_0-rmse:7.4", file=optuna_log)
        trial.suggest_categorical("solver", ["a b", None, True])
        if trial.number == 4:
            return float("nan")
        if trial.number == 6:
            raise optuna.TrialPruned
        return trial.suggest_int("epochs", 1, 99) * trial.suggest_float("learning_rate", 1e-7, 1, log=True)

    for n_trials in (3, 40):
        optuna.logging.set_verbosity(logging.INFO)
        study = optuna.create_study(direction=direction, sampler=optuna.samplers.RandomSampler(0))
        study.optimize(objective, n_trials)
    result = cli("replay", optuna_log.getvalue())
    assert (result["n_values"], result["mode"]) == (38, direction[:3])
    assert result["best_overall"] == study.best_value
    assert "2 studies" in result["notes"][0]
    assert "at trial " in cli("replay", optuna_log.getvalue(), as_json=False)


@pytest.mark.parametrize("name", ["remaining_time", "eval_runtime", "grad_norm", "loss_scale", "memory"])
def test_a_column_that_is_not_named_as_a_metric_is_never_picked(cli, name):
    log = f"step,{name}\n" + "".join(f"{step},{loss}\n" for step, loss in enumerate(LOSSES))
    assert "--column" in cli("replay", log)
    assert cli("replay", log, "--column", name, "--mode", "min")["n_values"] == 20


def test_an_object_detector_is_judged_by_its_mean_average_precision(cli):
    header = "epoch,train/box_loss,metrics/mAP50(B),metrics/mAP50-95(B),val/box_loss,val/cls_loss\n"
    result = cli("replay", header + "".join(f"{i},{v},1,{1 - v},{v},{v}\n" for i, v in enumerate(LOSSES)))
    assert (result["column"], result["mode"], result["best_overall"]) == ("metrics/mAP50-95(B)", "max", 0.95)


def trainer_state(losses):
    history = [{"step": 100 * count, "eval_loss": loss} for count, loss in enumerate(losses, 1)]
    return json.dumps({"log_history": history})


def test_the_report_counts_as_the_log_does(cli):
    text = cli("replay", trainer_state(LOSSES[:6]), as_json=False)
    assert "after 6 evaluations" in text and "at step 600" in text
    by_epoch = "epoch,val_loss\n" + "".join(f"{epoch},{loss}\n" for epoch, loss in enumerate(LOSSES[:6], 1))
    text = cli("replay", by_epoch, as_json=False)
    assert "after 6 epochs" in text and "at epoch 6" in text


def test_a_folder_gives_its_only_log_or_lists_several(cli, tmp_path):
    (run := tmp_path / "run" / "checkpoint-2000").mkdir(parents=True)
    (run / "config.json").write_text('{"hidden_size": 8, "loss": 1}')
    (run / "model.safetensors").write_bytes(bytes(99))
    assert "found no log" in cli("replay", run.parent)
    (run / "trainer_state.json").write_text(trainer_state(LOSSES))
    assert cli("replay", run.parent)["n_values"] == 20
    (run.parent / "old.json").write_text(trainer_state(LOSSES))
    error = cli("replay", run.parent)
    assert "old.json" in error and "trainer_state.json" in error and "config.json" not in error


def test_a_notebook_gives_what_a_cell_printed(cli):
    def notebook(*outputs):
        cells = [{"cell_type": "code", "execution_count": 3, "outputs": [output]} for output in outputs]
        return json.dumps({"cells": cells, "nbformat": 4}, indent=1)

    chatter = {"output_type": "stream", "text": ["rows: 150\n", "1 2\n3 4\n"]}
    lines = [f"Epoch {epoch}, val loss: {loss}\n" for epoch, loss in enumerate(LOSSES)]
    rows = "".join(f"<tr>\n<td>{step}</td><td>{loss}</td></tr>" for step, loss in enumerate(LOSSES))
    page = f"<progress value='20'></progress><table><tr><th>Step</th><th>Validation Loss</th></tr>{rows}"
    for output in ({"text": lines}, {"data": {"text/html": [page]}}):
        result = cli("replay", notebook(chatter, output))
        assert (result["n_values"], result["best_overall"]) == (20, 0.05)
    assert "save it with its output" in cli("replay", notebook(chatter))


@pytest.mark.parametrize("depth", [60, 980, 100_000])
def test_records_that_are_nested_too_deep_get_an_error(cli, depth):
    assert "error" in cli("replay", ('{"a":' * depth + "1" + "}" * depth + "\n") * 3)


@pytest.mark.parametrize(
    ("line", "last"),
    [
        ("[{0}]\ttrain's l2: 9\thold-out's l2: {1} + 0.01", "round 2000"),
        ("[{0}]\ttrain set's l2: 9\tvalid set's l2: {1}", "round 2000"),
        ("[{0}]   val.2024-rmse:{1}   dtrain-rmse:9", "round 2000"),
        ("trainer-1  | [{0}]\ttrain-rmse:9\tvalid-rmse:{1}", "round 2000"),
        ("2026-01-05T10:00:01.123Z {0}:\tlearn: 9\ttest: {1}\tbest: {1} (3)\ttotal: 1m 2s", "round 2000"),
        ("step {0}: train loss 9.0, val loss {1}", "step 2000"),
        ("iter {0:,}: val_loss={1}", "iter 2000"),
        ("[{0}/2000] loss: 9 val_loss: {1}", "step 2000"),
        ("Epoch {0}/2000 | loss {1} | val_loss_scale 128", "epoch 2000"),
        ("step={0} val_f1_threshold=0.5 val_mae={1}", "step 2000"),
    ],
)
def test_the_metric_and_the_step_are_found_in_a_line(cli, line, last):
    log = "".join(line.format(100 * count, loss) + "\n" for count, loss in enumerate(LOSSES, 1))
    assert f"Best value 0.05 at {last}." in cli("replay", log, "--ideal", 0, as_json=False)


def test_a_booster_may_begin_late_and_end_with_its_best_round(cli):
    rounds = [f"[{10 * count}]\tvalid_0's l2: {loss}\n" for count, loss in enumerate(LOSSES)]
    summary = "Early stopping, best iteration is:\n[137]\tvalid_0's l2: 0.01\n"
    result = cli("replay", "loading\n" * 600 + "".join(rounds) + summary + "".join(rounds) + summary)
    assert (result["n_values"], result["best_overall"]) == (20, 0.05)
    assert "holds 2 runs" in result["notes"][0]
