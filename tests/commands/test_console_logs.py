"""What frameworks print to a console is read, and a column is picked only when the choice is clear."""

import pytest

from ssconverge._logs import LogError, read, series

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
    assert series.obvious(table_of(text, tmp_path)).values.tolist() == LOSSES


@pytest.mark.parametrize("names", ["rollout/ep_rew_mean,train/loss,fps,size", "Avg IOU,Class,Obj,count"])
def test_an_unclear_choice_is_left_to_the_user(names, tmp_path):
    table = table_of(names + "\n" + "".join(f"{loss},{loss},{loss},{loss}\n" for loss in LOSSES), tmp_path)
    with pytest.raises(LogError, match="choose with --column"):
        series.obvious(table)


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
    assert series.obvious(table).values.tolist() == [value] * 9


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
