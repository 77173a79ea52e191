"""A patience is an upper limit on the wait after the best step."""

import pickle

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import Reason

from ..helpers import replay, through_json

STEPS = np.arange(600)
OVERFITS = np.r_[0.9, 0.6, 0.5, 0.5 + 0.002 * STEPS[1:]]


def usual_stop(values, patience):
    """Return the steps that the usual early stopping runs."""
    best, n_stale = np.inf, 0
    for step, value in enumerate(values):
        n_stale += 1
        if value < best:
            best, n_stale = value, 0
        if n_stale >= max(patience, 1):
            return step + 1
    return len(values)


@pytest.mark.parametrize("seed", range(30))
def test_a_run_ends_at_the_earlier_of_the_two_stops_and_the_report_says_which(seed):
    rng = np.random.default_rng(seed)
    values = 1 + np.exp(-STEPS / rng.uniform(2, 80)) + rng.normal(0, rng.choice([0, 0.003, 0.1]), len(STEPS))
    values[rng.integers(1, 60)] = np.nan
    patience = int(rng.choice([0, 1, 5, 30, 200]))
    options = {"budget": rng.choice([None, 600]), "detector": ssc.RFilter() if seed % 3 == 0 else None}
    without = replay(values, **options)
    report = replay(values, patience=patience, **options)
    assert report.n_steps == min(without.n_steps, usual_stop(values, patience))
    assert ("patience" in str(report)) == (report.stopped and report != without)
    at_once = ssc.Monitor(patience=patience, **options)
    at_once.run(values)
    assert at_once.report.n_steps == report.n_steps


def test_it_cuts_the_opening_wait_short():
    assert replay(OVERFITS, budget=1000).n_steps == 40
    report = replay(OVERFITS, budget=1000, patience=5)
    assert (report.n_steps, report.best_step, report.reason) == (8, 2, Reason.WORSENING)
    assert replay(-OVERFITS, mode="max", budget=1000, patience=5).n_steps == 8
    assert replay([2.0, 1.0, 1.5, 1.2, 1.4], patience=3).reason is Reason.STEADY


def test_it_counts_from_the_end_of_the_warm_up_and_yields_to_a_callers_hold():
    assert replay(OVERFITS, patience=2, warmup=10).n_steps == 13
    monitor = ssc.Monitor(patience=2)
    assert not any(monitor.update(value, hold="the second stage") for value in OVERFITS[:20])
    assert monitor.update(OVERFITS[20], hold=True)


def test_it_is_saved_and_can_be_lifted():
    monitor = ssc.Monitor(budget=1000, patience=3)
    monitor.run(OVERFITS)
    loaded = ssc.Monitor()
    loaded.load_state_dict(through_json(monitor.state_dict()))
    assert str(loaded.report) == str(pickle.loads(pickle.dumps(monitor.report))) == str(monitor.report)
    loaded.patience = None
    loaded.resume()
    loaded.run(OVERFITS[6:])
    assert loaded.report == replay(OVERFITS, budget=1000)


@pytest.mark.parametrize(("patience", "error"), [(-1, ValueError), (2.5, TypeError), ("3", TypeError)])
def test_a_bad_patience_is_refused(patience, error):
    with pytest.raises(error, match="patience"):
        ssc.Monitor(patience=patience)
