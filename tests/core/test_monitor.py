import pickle
import tracemalloc

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import Reason

from ..helpers import FAR_BELOW, decay, replay, through_json

STEPS = np.arange(3000)
CURVES = {"noisy": decay(), "noiseless": 0.9**STEPS, "overfit": decay(noise=0.02) + STEPS[:1500] / 200}


@pytest.mark.parametrize("name", CURVES)
def test_stop_is_free_of_units_and_direction(name):
    values = CURVES[name]
    expected = replay(values)
    assert expected.stopped
    for report in (
        replay(1e-9 * values),
        replay(1e9 * values),
        replay(-values, mode="max"),
    ):
        assert (report.n_steps, report.reason) == (expected.n_steps, expected.reason)
    shifted, unshifted = replay(values + 1e6), replay(values, likely_ideal=FAR_BELOW)
    assert (shifted.n_steps, shifted.reason) == (unshifted.n_steps, unshifted.reason)


def test_report_names_the_best_value_and_the_evidence():
    values = decay()
    report = replay(values)
    seen = values[: report.n_steps]
    assert (report.best_step, report.best_value) == (seen.argmin(), seen.min())
    verdict, best, evidence = str(report).splitlines()
    assert verdict == f"Stopped after {report.n_steps} steps: the objective is steady."
    assert f"step {seen.argmin()}" in best
    assert "tolerance" in evidence
    assert replay(-values, mode="max").best_value == -seen.min()


def test_an_unused_monitor_has_a_report():
    report = ssc.Monitor().report
    assert (report.stopped, report.reason, report.n_steps, report.best_step) == (
        False,
        Reason.RUNNING,
        0,
        None,
    )
    assert "No finite value" in str(report)


def test_a_stop_holds_until_reset():
    monitor = ssc.Monitor()
    while not monitor.update(decay()[monitor.report.n_steps]):
        pass
    report = monitor.report
    assert monitor.update(-1e9) is True
    assert monitor.report == report
    monitor.reset()
    assert monitor.update(1.0) is False
    assert report.stopped


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_values(bad):
    clean, spoilt = replay(decay()), replay(np.insert(decay(), [0, 30, 90], bad))
    assert (spoilt.n_steps, spoilt.best_value) == (clean.n_steps + 3, clean.best_value)
    dead = replay([3.0, 2.0, *[bad] * 50])
    assert (dead.reason, dead.n_steps, dead.best_value) == (Reason.NON_FINITE, 7, 2.0)


@pytest.mark.parametrize("noise", [0, 0.5])
def test_a_rising_loss_is_worsening(noise):
    report = replay(STEPS * 0.3 + np.random.default_rng(0).normal(0, noise, STEPS.size))
    assert report.reason is Reason.WORSENING
    assert report.n_steps < 100


@pytest.mark.parametrize(
    "values", [0.9**STEPS, np.exp(-STEPS / 40), np.maximum(50 - STEPS, 0), 1 / (1 + STEPS) ** 2]
)
def test_a_noiseless_curve_stops_once_settled(values):
    report = replay(values, likely_ideal=FAR_BELOW)
    assert report.reason is Reason.STEADY
    assert report.best_value < 1e-3 * values[0]


@pytest.mark.parametrize("detector", [ssc.Plateau(), ssc.RFilter()])
def test_an_opening_penalty_is_no_evidence(detector):
    assert not replay([1e10] * 500, detector=detector).stopped
    report = replay([*[1e10] * 500, *decay()], detector=detector)
    assert report.n_steps == 500 + replay(decay(), detector=detector).n_steps


def test_warm_up_values_do_not_count():
    report = replay([*np.linspace(-9, -5, 60), *decay()], warmup=60)
    plain = replay(decay())
    assert (report.n_steps, report.best_step) == (plain.n_steps + 60, plain.best_step + 60)
    assert replay([2.0, 1.0, 3.0], warmup=60).best_value == 1.0


@pytest.mark.parametrize("value", [np.float32(2), np.int64(2), np.array(2.0), np.array([[2.0]]), 2])
def test_accepts_any_one_number(value):
    best = replay([value]).best_value
    assert best == 2.0 and type(best) is float


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"mode": "minimize"}, ValueError, "mode must be 'min' or 'max'"),
        ({"kind": "study"}, ValueError, "kind must be 'curve' or"),
        ({"caution": 0}, ValueError, "caution must be above 0"),
        ({"caution": 2, "detector": ssc.RFilter()}, ValueError, "leave one of them out"),
        ({"caution": 2, "detector": ssc.Plateau(caution=3)}, ValueError, "leave one of them out"),
        ({"warmup": -1}, ValueError, "warmup must be at least 0"),
        ({"warmup": 1.5}, TypeError, "warmup must be an integer"),
        ({"detector": ssc.RFilter}, TypeError, r"write RFilter\(\)"),
    ],
)
def test_bad_options(options, error, cause):
    with pytest.raises(error, match=cause):
        ssc.Monitor(**options)


@pytest.mark.parametrize("bad", ["0.5", None, True, np.ones(3), 1j])
def test_a_bad_value_loses_no_state(bad):
    monitor = ssc.Monitor()
    monitor.update(1.0)
    before = monitor.state_dict()
    with pytest.raises((TypeError, ValueError), match="the value must"):
        monitor.update(bad)
    assert monitor.state_dict() == before


def test_saving_at_every_step_gives_the_same_stop():
    values = -np.insert(decay(), [0, 20], [np.nan, np.inf])
    monitor = ssc.Monitor(mode="max", warmup=3)
    for value in values:
        state, monitor = through_json(monitor.state_dict()), ssc.Monitor()
        monitor.load_state_dict(state)
        monitor = pickle.loads(pickle.dumps(monitor))
        if monitor.update(value):
            break
    assert monitor.report == replay(values, mode="max", warmup=3)


def test_caution_is_short_for_a_cautious_plateau():
    assert replay(decay(), caution=2) == replay(decay(), detector=ssc.Plateau(caution=2)) != replay(decay())


def test_resume_lifts_a_stop():
    monitor = ssc.Monitor()
    assert any(map(monitor.update, decay()))
    n_steps = monitor.report.n_steps
    monitor.resume()
    monitor.update(-1.0)
    assert (monitor.report.n_steps, monitor.report.best_value) == (n_steps + 1, -1)


def test_a_solver_is_given_longer_than_a_curve():
    values = 1 + 0.9**STEPS
    assert replay(values, kind="curve") == replay(values)
    assert replay(values, kind="solver").best_value - 1 < 1e-9 < replay(values).best_value - 1


def test_monitors_do_not_share_a_detector():
    detector = ssc.RFilter()
    replay(decay(), detector=detector)
    assert detector.state_dict() == ssc.RFilter().state_dict()


def test_a_step_keeps_under_100_bytes():
    monitor = ssc.Monitor()
    tracemalloc.start()
    for step in range(50_000):
        monitor.update(-float(step))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert monitor.report.n_steps == 50_000
    assert peak < 100 * 50_000


def test_a_masked_value_is_no_value():
    values = np.ma.array([3.0, -999.0, 2.0], mask=[False, True, False])
    single, whole = ssc.Monitor(ideal=0), ssc.Monitor(ideal=0)
    assert not any(single.update(value) for value in values) and not whole.run(values)
    assert single.report.best_value == whole.report.best_value == 2
