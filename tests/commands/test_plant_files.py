"""Files as plants, simulators and hand-written training loops leave them."""

import json
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ssconverge._offline import logs as _logs

RNG = np.random.default_rng(0)
FLOW, LEVEL = RNG.normal(25, 0.1, 200).round(3), RNG.normal(2, 0.01, 200).round(4)
TIMES = [datetime(2024, 3, 15, 8) + timedelta(minutes=i) for i in range(200)]
ROWS = list(zip(range(200), TIMES, FLOW.tolist(), LEVEL.tolist()))
LOSS = (0.3 + np.exp(-np.arange(60) / 8)).round(4).tolist()


def text(header, row):
    return (
        header
        + "\n"
        + "".join(row.format(i=i, t=t, f=f, p=p, d=45366 + (480 + i) / 1440) + "\n" for i, t, f, p in ROWS)
    )


PLANT = {
    "long": text("Timestamp,TagName,Value", "{t},flow,{f}\n{t},level,{p}"),
    "long, by tag": text("Messstelle;Zeitpunkt;Wert;Status", "flow;{t};{f};192")
    + text("", "level;{t};{p};192"),
    "dotted": text("Pvm;Klo;flow;level", "{t:%d.%m.%Y};{t:%H.%M.%S};{f};{p}"),
    "serial": text("Time,flow,level", "{d:.8f},{f},{p}"),
    "counter": text("Muestra,flow,level", "{i},{f},{p}"),
    "clock in the middle": text("flow,sim_time,level", "{f},{i}.5,{p}"),
    "xvg": text('# made up\n@TYPE xy\n@ s0 legend "flow"\n@ s1 legend "level"', "  {i}.0  {f}  {p}"),
    "lammps": text("LAMMPS (2 Aug 2023)\nrun 200\n Step flow level", " {i} {f} {p}")
    + "Loop time of 1 on 1\n1 2 3\n",
}


@pytest.mark.parametrize("kind", [*PLANT, "xlsx"])
def test_one_record_in_many_layouts(cli, tmp_path, kind):
    book = openpyxl.Workbook()
    for row in [("Unit 4",), (), ("When", "flow", "level"), *(row[1:] for row in ROWS)]:
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    [stretch] = cli("detect", PLANT.get(kind, tmp_path / "book.xlsx"))["stretches"]
    assert (stretch["state"], stretch["n_samples"]) == ("steady", 200)
    assert stretch["mean"] == pytest.approx({"flow": FLOW.mean(), "level": LEVEL.mean()})
    if isinstance(stretch["start"], str) or kind == "serial":
        assert (stretch["start"], stretch["end"]) == (TIMES[0].isoformat(), TIMES[-1].isoformat())


def test_a_temperature_is_no_clock_and_what_is_left_out_is_named(cli):
    result = cli("detect", "n,time,T,who\n" + "".join(f"{i},{2 * i},{20 + i / 10},me\n" for i in range(200)))
    assert [(s["state"], s["moved"]) for s in result["stretches"]] == [("transient", ["T"])]
    assert "'n'" in result["notes"][0] and "'who'" in result["notes"][1]


@pytest.mark.parametrize("word", ["Bad", "#DIV/0!", "Störung"])
def test_status_words_are_passed_over(cli, word):
    result = cli("detect", PLANT["counter"].replace(f"\n50,{FLOW[50]}", f"\n50,{word}"))
    assert word in result["notes"][0]
    assert result["stretches"][0]["mean"]["flow"] == pytest.approx(np.delete(FLOW, 50).mean())


def test_baseline_and_tolerance(cli, tmp_path):
    stepped = "n,flow\n" + "".join(f"{i},{f + 0.3 * (i >= 100)}\n" for i, _, f, _ in ROWS)
    assert len(cli("detect", stepped, "--tolerance", "0.01")["stretches"]) == 3
    assert len(cli("detect", stepped, "--tolerance", "flow=0.5")["stretches"]) == 1
    (calm := tmp_path / "calm.csv").write_text("flow\n" + "\n".join(map(str, 10 * FLOW)))
    assert len(cli("detect", stepped, "--baseline", calm)["stretches"]) == 1
    assert "in the baseline, there is no column 'level'" in cli(
        "detect", PLANT["counter"], "--baseline", calm
    )


@pytest.mark.parametrize(
    "line",
    [
        "Epoch {i} loss 9.5 val_loss {v}",
        "[2026-01-02 10:00:00,123] INFO Epoch: {i}/60, Train Loss: 9.5, Val Loss: {v}",
        "step:{i}/60 val_loss:{v} elapsed:90ms",
        "Train: epoch={i} loss=9.5\nValidation: epoch={i} loss={v}",
        "{{'eval_loss': {v}, 'epoch': {i}}}",
        "Epoch {i}/60\n32/32 - 1s - 5ms/step - loss: 9.5 - val_loss: {v}",
    ],
)
def test_names_in_the_line(cli, line):
    result = cli("replay", "Using 2 workers\n" + "\n".join(line.format(i=i, v=v) for i, v in enumerate(LOSS)))
    assert (result["n_values"], result["best_overall"], result["mode"]) == (60, min(LOSS), "min")


@pytest.mark.parametrize("place", [30, 60])
def test_one_row_is_no_resume(cli, place):
    rows = [f"{i},{v}\n" for i, v in enumerate(LOSS)]
    assert cli("replay", "".join(["step,loss\n", *rows[:place], rows[0], *rows[place:]]))["n_values"] == 60


def test_an_unclear_direction_is_asked_for(cli):
    rising = "".join(json.dumps({"NAME": 2 - v}) + "\n" for v in LOSS[:12])
    assert "--mode" in cli("replay", rising)
    assert cli("replay", rising.replace("NAME", "coco/AP"))["mode"] == "max"


@pytest.mark.parametrize("kind", ["csv", "json"])
def test_long_files_are_read_as_pandas_reads_them(tmp_path, kind):
    frame = pd.DataFrame({"step": range(12_000), "a": RNG.normal(size=12_000).round(6), "b": 1.5})
    frame.loc[::3, ["a", "b"]] = np.nan
    records = (json.dumps({k: v for k, v in row.items() if v == v}) for row in frame.to_dict("records"))
    (path := tmp_path / "log").write_text(frame.to_csv(index=False) if kind == "csv" else "\n".join(records))
    columns = _logs.read(str(path)).columns
    assert [column.name for column in columns] == list(frame)
    for column in columns:
        expected = frame[column.name].dropna()
        assert column.values.tolist() == expected.tolist()
        assert (column.rows - 1 - (kind == "csv")).tolist() == expected.index.tolist()


@pytest.mark.parametrize("first", ["Bad", "n/a", "#DIV/0!", "Shutdown", ""])
@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M:%S", "%d %b %Y %H:%M"])
def test_a_first_row_without_its_number_is_no_header(cli, first, form):
    rows = "".join(f"{time:{form}},{flow if i else first}\n" for i, time, flow, _ in ROWS)
    found = cli("detect", "Timestamp,flow\n" + rows)
    assert (found["time"], found["columns"]) == ("Timestamp", ["flow"])
    assert found["stretches"][0]["mean"]["flow"] == pytest.approx(FLOW[1:].mean())


def test_commas_beside_points_are_not_taken_for_thousands(cli):
    rows = "".join(f"{i};{flow:.2f};" + f"{level:.3f}\n".replace(".", ",") for i, _, flow, level in ROWS)
    assert "--decimal" in cli("detect", "time;flow;level\n" + rows)


def test_gaps_end_a_stretch_with_a_note(cli):
    minutes = [minute for minute in range(400) if not 100 <= minute < 200]
    noise = np.random.default_rng(0).normal(size=(400, 2))
    rows = (f"{m // 60:02}:{m % 60:02}:00,{noise[m, 0]},{noise[m, 1] if m < 300 else ''}\n" for m in minutes)
    result = cli("detect", "time,level,flow\n" + "".join(rows))
    assert [(s["state"], s["n_samples"]) for s in result["stretches"]] == [
        ("steady", 100),
        ("undecided", 1),
        ("steady", 99),
        ("undecided", 100),
    ]
    assert (
        "'flow' has no values in 100 rows" in result["notes"][0] and "jumps to 03:20:00" in result["notes"][1]
    )


@pytest.mark.parametrize(("old", "new"), [("", ""), (",", ", "), (" bar", "\u00a0bar")])
def test_switches_in_words_and_numbers_with_a_unit_are_signals(cli, old, new):
    pressure = np.random.default_rng(0).normal(23, 0.1, 200).round(2)
    rows = "".join(f"{i},{'ON' if i < 120 else 'Off'},{p} bar,lot {i}\n" for i, p in enumerate(pressure))
    result = cli("detect", ("time,pump,pressure,remark\n" + rows).replace(old, new))
    first, _, last = result["stretches"]
    assert first["mean"] == pytest.approx({"pump": 1, "pressure": pressure[:120].mean()})
    assert last["mean"]["pump"] == 0 and "'remark'" in result["notes"][-1]


def test_a_column_in_two_units_is_not_read_as_one(cli):
    rows = "".join(f"{i},{'1.5 bar' if i < 50 else '1500 mbar'},2\n" for i in range(100))
    result = cli("detect", "time,pressure,level\n" + rows)
    assert result["columns"] == ["level"] and "'pressure'" in result["notes"][0]


def test_replay_does_not_pass_over_a_loss_with_an_unclear_mark(cli):
    rows = "".join(f"{i};{2 - i / 100:.2f};1,{900 - i}\n" for i in range(60))
    assert "--decimal" in cli("replay", "epoch;loss;val_loss\n" + rows)


def test_too_many_lines_for_the_memory_are_refused(cli, monkeypatch):
    monkeypatch.setattr(_logs.limits, "_memory", lambda: 10**6)
    assert "2,000 lines" in cli("detect", "1\n" * 2000)


def test_tags_may_be_numbers_and_may_hold_switches(cli):
    rows = "".join(
        f"{i},101,{flow}\n{i},7,{'ON' if i < 60 else 'OFF'}\n{i},8,auto\n" for i, _, flow, _ in ROWS
    )
    result = cli("detect", "Time,TagID,Value\n" + rows)
    assert result["columns"] == ["101", "7"] and any("'8'" in note for note in result["notes"])
    assert result["stretches"][0]["mean"] == pytest.approx({"101": FLOW[:60].mean(), "7": 1})


@pytest.mark.parametrize("header", ["epoch,phase,loss", "epoch,run,loss"])
def test_replay_keeps_apart_rows_that_take_turns(cli, header):
    first, second = ("train", "val") if "phase" in header else ("a", "b")
    rows = "".join(f"{i},{first},{0.5**i}\n{i},{second},{1 + 0.5**i}\n" for i in range(20))
    if "phase" in header:
        assert cli("replay", f"{header}\n{rows}")["best_overall"] == 1 + 0.5**19
    else:
        assert "'a loss', 'b loss'" in cli("replay", f"{header}\n{rows}")


def test_a_run_that_was_resumed_under_a_new_name_is_one_run(cli):
    rows = "".join(f"{i},{'a' if i < 10 else 'b'},{0.5**i}\n" for i in range(20))
    assert cli("replay", "epoch,run,loss\n" + rows)["n_values"] == 20


def test_notes_name_a_guessed_clock_and_a_sparse_column(cli):
    rows = "".join(f"{25 + i / 10},{flow},{'' if i % 40 else i % 7}\n" for i, _, flow, _ in ROWS)
    notes = " ".join(cli("detect", "T,flow,lab\n" + rows)["notes"])
    assert "'T' rises evenly" in notes and "'lab' has only" in notes


def test_a_mean_is_printed_down_to_its_error(cli):
    energy = -1234567.5 + np.random.default_rng(0).normal(0, 0.3, 300)
    printed = cli("detect", "energy\n" + "\n".join(map(str, energy)), as_json=False)
    assert f"{energy.mean():.2f} +- " in printed


def test_a_row_number_beside_coarse_times_is_no_tag(cli):
    rows = "".join(f"{i // 4},{i},{flow}\n" for i, _, flow, _ in ROWS)
    assert cli("detect", "time,id,flow\n" + rows)["columns"] == ["flow"]


def test_the_decimal_mark_holds_for_numbers_with_a_unit(cli):
    rows = "".join(f"{i};1.250 kW;{i % 2}\n" for i in range(60))
    result = cli("detect", "time;power;pump\n" + rows, "--decimal", "comma", "--column", "power")
    assert result["stretches"][0]["mean"] == {"power": 1250}


def test_a_metric_of_one_phase_keeps_its_name(cli):
    rows = "".join(f"{i},train,{0.5**i},\n{i},val,{0.6**i},{1 - 0.5**i}\n" for i in range(20))
    assert cli("replay", "epoch,phase,loss,accuracy\n" + rows, "--column", "accuracy")["n_values"] == 20


@pytest.mark.parametrize(
    "log",
    [
        text(
            '"report"\n"Time Step" "flow etc.."\n("Time Step" "flow" "level" "flow-time")',
            "{i} {f} {p} {i}.5",
        ),
        text('"date","flow","level"', '"r{i}","{t}",{f},{p}'),
        text('"flow","level","site"', '"{i}",{f},{p},"north"'),
    ],
    ids=["Fluent", "R", "R, ending in words"],
)
def test_headers_that_do_not_line_up_keep_their_names(cli, log):
    [stretch] = cli("detect", log)["stretches"]
    assert stretch["mean"] == pytest.approx({"flow": FLOW.mean(), "level": LEVEL.mean()})


def test_a_footer_gets_one_note(cli):
    [note] = cli("detect", text("time,flow,level", "{i},{f},{p}") + ",Board: A,Board: A\n")["notes"]
    assert "'flow', 'level'" in note


@pytest.mark.parametrize("slope", [0, 1], ids=["steady", "transient"])
def test_a_restart_of_the_clock_ends_a_stretch(cli, slope):
    rows = "".join(f"{i % 25 if i > 99 else i},{flow + slope * i}\n" for i, _, flow, _ in ROWS[:125])
    assert [s["n_samples"] for s in cli("detect", "time,flow\n" + rows)["stretches"]] == [100, 1, 24]


def test_a_wide_table_fits_the_terminal_and_shows_what_moved(cli, monkeypatch):
    values = np.random.default_rng(0).normal(size=(120, 40))
    values[60:, 10:] += 20
    log = pd.DataFrame(values).add_prefix("tag").rename_axis("time").to_csv()
    monkeypatch.setenv("COLUMNS", "100")
    lines = cli("detect", log, as_json=False).splitlines()
    assert max(map(len, lines)) <= 100
    assert "mean tag10" in lines[0] and "mean tag0" not in lines[0] and "30 moved" in lines[-1]
    assert len(cli("detect", log)["stretches"][0]["mean"]) == 40


def test_too_many_columns_are_refused(cli):
    assert "limit is 2,000" in cli("detect", (",".join(["1.5"] * 2001) + "\n") * 30)


def test_a_clock_that_restarts_is_no_signal(cli):
    rows = "".join(f"{i % 100 / 2},{flow}\n" for i, _, flow, _ in ROWS)
    assert cli("detect", "elapsed_s,flow\n" + rows)["columns"] == ["flow"]
