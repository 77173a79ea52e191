"""A monitor gives each of our detectors the waits, the stop on a rise and the vetoes that the default has."""

import functools
import pickle

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import Reason

from ..helpers import PAPERS, replay, through_json
from ..released.users import After

STEPS = np.arange(1500)
each_detector = pytest.mark.parametrize("make", PAPERS)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(STEPS))


CLEAN = 1 + 8 * np.exp(-STEPS / 15) + noise(0.02)
# After a steep start its fall from step to step is lost in the noise, although it falls by two thirds.
HIDDEN_FALL = (5 * np.exp(-STEPS / 10) + np.exp(-STEPS / 1300)) * (1 + noise(0.05))


@each_detector
def test_a_loss_that_overfits_stops_where_the_default_does(make):
    values = 0.3 + 0.4 * 0.8**STEPS + 0.01 * STEPS + noise(0.003)
    report = replay(values, detector=make(), ideal=0)
    assert report.reason is Reason.WORSENING
    assert report.n_steps == replay(values, ideal=0).n_steps < 40


@each_detector
def test_a_slow_start_is_waited_out(make):
    values = 1 + 8 / (1 + np.exp((STEPS - 220) / 15)) + noise(0.1)
    assert ssc.RFilter().run(values).first_steady < 100
    assert 280 < replay(values, detector=make()).n_steps < len(STEPS)


@each_detector
def test_large_gains_veto_a_stop_and_the_report_says_so(make):
    first_steady = make().run(HIDDEN_FALL).first_steady
    report = replay(HIDDEN_FALL, detector=make(), ideal=0)
    assert not report.stopped
    assert f"{make.__name__} first said steady after {first_steady + 1} steps" in report.evidence


@each_detector
def test_a_drop_of_the_rate_is_waited_for(make):
    monitor = ssc.Monitor(detector=make())
    assert not any(monitor.update(value, lr=0.1, hold=True) for value in CLEAN[:600])
    assert "overruled" in monitor.report.evidence and "A stop waits for" in monitor.report.evidence


def test_the_detector_decides_when_a_clean_run_stops():
    stops = set()
    for make in PAPERS:
        n_steps = replay(CLEAN, detector=make()).n_steps
        assert n_steps < 400 and make().run(CLEAN).states[n_steps - 1] is ssc.State.STEADY
        stops.add(n_steps)
    assert len(stops) > 2
    assert not replay(CLEAN, detector=ssc.RFilter(lower=0.01)).stopped


@each_detector
def test_a_population_in_several_basins_is_not_stopped(make):
    rng = np.random.default_rng(0)
    monitor = ssc.Monitor(kind="population", detector=make())
    for step in range(400):
        values = np.r_[1 + 0.8**step, rng.uniform(2, 3, 9)]
        assert not monitor.update(values, point=rng.uniform(-1, 1, (10, 2)))


class Logged(ssc.RFilter):
    def update(self, x):
        self.last = x
        return super().update(x)


def test_a_users_detector_has_the_last_word():
    assert replay(HIDDEN_FALL, detector=After(3), ideal=0, budget=1000).n_steps == 3
    assert not replay(1.0 + STEPS, detector=After(10**6), ideal=0).stopped
    first_steady = ssc.RFilter().run(HIDDEN_FALL).first_steady
    assert replay(HIDDEN_FALL, detector=Logged(), ideal=0).n_steps == first_steady + 1


@each_detector
@pytest.mark.parametrize("kind", ["curve", "solver", "trials", "hops"])
def test_saving_at_any_step_changes_no_stop(make, kind):
    rng = np.random.default_rng(0)
    monitor = ssc.Monitor(kind=kind, detector=make())
    for value in CLEAN:
        if monitor.update(value):
            break
        if rng.random() < 0.02:
            state = through_json(pickle.loads(pickle.dumps(monitor)).state_dict())
            monitor = ssc.Monitor(detector=make())
            monitor.load_state_dict(state)
    assert monitor.report == replay(CLEAN, kind=kind, detector=make())


@each_detector
@pytest.mark.parametrize("kind", ["solver", "trials", "hops"])
def test_a_fall_that_the_noise_hides_stops_no_kind_of_run(make, kind):
    values = (1 - STEPS[:700] / 800) + noise(0.05)[:700]
    assert not replay(values, kind=kind, detector=make()).stopped


def test_an_update_that_looks_like_ours_is_still_the_users():
    class Wrapped(ssc.RFilter):
        @functools.wraps(ssc.RFilter.update)
        def update(self, x):
            return ssc.State.STEADY

    assert replay(CLEAN, detector=Wrapped()).n_steps == 1
