"""The paths that are there for speed give what the plain ones give."""

import io

import numpy as np
import pandas as pd
import pytest

import ssconverge as ssc
from ssconverge._offline.logs import read

SIZE = 15_000
T = np.arange(SIZE)
NOISE = np.random.default_rng(0).normal(size=SIZE)
CURVES = {
    "falls": NOISE - T / 20,
    "settles": 10 + NOISE + 3000 * np.exp(-T / 1000),
    "rises": NOISE + np.abs(T - 5000) / 20,
    "gaps": np.where(T % 997 == 5, np.nan, NOISE - T / 20),
    "diverges": np.where(T > 10_000, np.inf, NOISE - T / 20),
    "opens flat": np.minimum(NOISE - T / 20, -200),
    "huge": (NOISE - T / 20) * 1e300,
}
RATES = {
    "none": None,
    "constant": np.full(SIZE, 0.1),
    "drop": np.where(T < 12_000, 0.1, 0.01),
    "warm-up and decay": np.interp(T, [0, 500, 14_000], [0, 0.1, 0.001]),
    "dies away": 0.1 ** (T // 2000),
    "restarts": 1.01 + np.cos(T % 4000 * np.pi / 4000),
}


@pytest.mark.parametrize("options", [{}, {"mode": "max", "budget": SIZE, "ideal": 600, "min_gain": 0.5}])
@pytest.mark.parametrize("schedule", RATES)
@pytest.mark.parametrize("curve", CURVES)
def test_running_is_updating(curve, schedule, options):
    values, rates = CURVES[curve] * (-1 if options else 1), RATES[schedule]
    holds = None if rates is None else rates > 1.01 * rates.min()
    plain, bulk = ssc.Monitor(**options), ssc.Monitor(**options)
    steps = ({} if rates is None else {"lr": rates[i], "hold": holds[i]} for i in T)
    assert bulk.run(values, lr=rates, hold=holds) == any(plain.update(v, **s) for v, s in zip(values, steps))
    assert str(bulk.report) == str(plain.report)
    ours, theirs = (monitor.state_dict()["state"] for monitor in (bulk, plain))
    assert ours["schedule"] == theirs["schedule"]
    np.testing.assert_array_equal(*(m.report._view.history.values for m in (bulk, plain)))
    np.testing.assert_allclose(*(m.report._view.history.statistics for m in (bulk, plain)), 1e-6, 1e-9)


@pytest.mark.parametrize("options", [{}, {"warmup": 3000}, {"kind": "trials"}, {"detector": ssc.RFilter()}])
def test_a_run_goes_on_from_single_steps(options):
    values = CURVES["settles"][:8000]
    plain, bulk = ssc.Monitor(**options), ssc.Monitor(**options)
    for value in values[:2500]:
        plain.update(value, label="early")
        bulk.update(value, label="early")
    assert bulk.run(values[2500:]) == any(plain.update(value) for value in values[2500:])
    assert str(bulk.report) == str(plain.report)


@pytest.mark.parametrize("schedule", [{"lr": [0.1, -1]}, {"lr": [0.1]}, {"hold": [True]}, {"lr": 0.1}])
def test_a_bad_schedule_is_refused_before_any_step(schedule):
    monitor = ssc.Monitor()
    with pytest.raises(ValueError, match=f"^{next(iter(schedule))} must"):
        monitor.run([2.0, 1.0], **schedule)
    assert monitor.report.n_steps == 0


@pytest.mark.parametrize(
    ("note", "options"),
    [
        ("2026-01-05 08:00:00", {}),
        ("one, two", {}),
        ("two\nlines", {}),
        ("", {"sep": ";", "decimal": ","}),
        ("a,b", {"sep": ";", "decimal": ","}),
        ("word", {"sep": "\t", "na_rep": "NA"}),
    ],
)
def test_long_files_with_text_are_read_as_pandas_reads_them(tmp_path, note, options):
    loss = np.where((T > 9000) & (T % 7 == 0), np.nan, NOISE)
    notes = np.where(T < 500, note.replace("\n", " "), note)
    text = pd.DataFrame({"step": T, "note": notes, "loss": loss}).to_csv(index=False, **options)
    (tmp_path / "log").write_text(text)
    options = {name: value for name, value in options.items() if name != "na_rep"}
    expected = pd.read_csv(io.StringIO(text), **options).dropna(subset="loss")
    step, _, found = read(str(tmp_path / "log")).columns
    np.testing.assert_allclose(found.values, expected["loss"], atol=1e-14)
    np.testing.assert_array_equal(step.at(found.rows), expected["step"])


@pytest.mark.parametrize("size", [3999, 4000, 4001, 6000])
def test_a_last_line_that_is_cut_off_is_left_out_wherever_it_falls(tmp_path, size):
    lines = [f"{i},{1 / (1 + i)},0.1\n" for i in range(size)]
    (tmp_path / "log").write_text("step,loss,lr\n" + "".join(lines) + f"{size},0.0")
    table = read(str(tmp_path / "log"))
    assert len(table.columns[1].values) == size and "incomplete" in table.notes[0]
