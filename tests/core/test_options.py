"""An option that is set after construction takes effect or is refused, and `ideal` is checked."""

import pickle
import warnings

import numpy as np
import optuna
import pytest

import ssconverge as ssc
from ssconverge._stopping.metric_names import guess_ideal
from ssconverge.integrations.optuna import SteadyStateCallback

from ..helpers import STRICT, decay, replay, through_json

pytestmark = pytest.mark.filterwarnings(*STRICT)
CURVE = 1 + 1 / np.arange(1, 2000) ** 0.5 + np.random.default_rng(0).normal(0, 1e-3, 1999)


@pytest.mark.parametrize(
    "option",
    [
        {"min_gain": 10.0},
        {"budget": 1000},
        {"ideal": 0},
        {"likely_ideal": 0.97},
        {"caution": 2.0},
        {"warmup": 50},
        {"average": True},
        {"mode": "max"},
        {"kind": "trials"},
        {"detector": ssc.RFilter()},
    ],
    ids=lambda option: next(iter(option)),
)
def test_a_monitors_option_is_as_if_it_had_been_given(option):
    values = 1 + 100 * np.exp(-np.arange(900) / 4) + np.exp(-np.arange(900) / 40) + decay(n=900, tau=1) / 20
    monitor = ssc.Monitor()
    setattr(monitor, *next(iter(option.items())))
    expected = replay(values, **option)
    assert str(expected) != str(replay(values))
    for each in (pickle.loads(pickle.dumps(monitor)), monitor):
        each.run(values)
        assert str(each.report) == str(expected)


def test_an_option_takes_effect_in_mid_run():
    monitor = ssc.Monitor()
    assert not monitor.run(CURVE[:40])
    monitor.min_gain = 10
    assert monitor.update(CURVE[40])


@pytest.mark.parametrize(
    ("name", "value", "error", "cause"),
    [
        ("mode", "max", AttributeError, "call reset"),
        ("kind", "solver", AttributeError, "call reset"),
        ("caution", 2, AttributeError, "an option of Plateau"),
        ("min_gain", -1, ValueError, "min_gain must be"),
        ("detector", "RFilter", TypeError, "detector must be"),
    ],
)
def test_a_refused_option_changes_nothing(name, value, error, cause):
    monitor = ssc.Monitor(detector=ssc.RFilter())
    monitor.run(CURVE[:20])
    before = monitor.state_dict()
    with pytest.raises(error, match=cause):
        setattr(monitor, name, value)
    assert monitor.state_dict() == before


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (ssc.RFilter, "lower", 0.6),
        (ssc.RArray, "window", 20),
        (ssc.MACD, "interval", 3),
        (ssc.XBarR, "group_size", 3),
        (ssc.FourPoint, "noise_floor", 1.0),
        (ssc.BayesianSlope, "max_slope", 0.01),
        (ssc.BayesianPartition, "noise", 0.1),
        (ssc.Vote, "detector", ssc.RFilter()),
    ],
)
def test_a_detector_with_a_new_option_starts_afresh(make, name, value):
    detector = make()
    detector.run(decay(1))
    setattr(detector, name, value)
    assert detector.state is ssc.State.UNDECIDED
    expected = list(make(**{name: value}).run(decay()).states)
    assert list(detector.run(decay()).states) == expected != list(make().run(decay()).states)


def test_the_same_value_again_or_a_bad_one_loses_no_samples():
    detector = ssc.RFilter()
    detector.run(decay())
    before = detector.state_dict()
    detector.upper = detector.upper
    with pytest.raises(ValueError, match="lower must be above 0 and below 2"):
        detector.lower = 3
    assert detector.state_dict() == before


def test_a_subclass_may_keep_its_arguments():
    class Mine(ssc.RandomSubsetSSD):
        def __init__(self, rng):
            self.fraction = 0.9
            super().__init__(np.asarray, rng=rng)
            self.rng = rng
            self.fraction = 0.25

    assert through_json(Mine(np.random.default_rng(0)).state_dict())["options"] == {"fraction": 0.25}


def test_a_study_is_read_again_with_a_new_option():
    study, stop = optuna.create_study(), SteadyStateCallback()
    study.add_trials([optuna.create_trial(value=value) for value in CURVE[:60]])
    assert not stop.should_stop(study)
    stop.min_gain = 10
    assert stop.should_stop(study)


def step_of(kind, value):
    return [value, value] if kind == "population" else value


@pytest.mark.parametrize("kind", ["curve", "solver", "population", "trials", "hops"])
@pytest.mark.parametrize(("mode", "ideal", "first"), [("min", 1, 0.7), ("max", 0, 0.7), ("max", 1, 1.0)])
def test_a_run_that_begins_at_its_ideal_or_beyond_is_warned_of(kind, mode, ideal, first):
    monitor = ssc.Monitor(kind=kind, mode=mode, ideal=ideal)
    monitor.update(step_of(kind, np.nan))
    with pytest.warns(
        RuntimeWarning, match=f"has reached ideal={ideal} already, with {first:g}. Is (low|high)er"
    ):
        monitor.update(step_of(kind, first))
    monitor.update(step_of(kind, first))  # and only once


def test_several_objectives_have_no_ideal():
    with pytest.raises(ValueError, match="several objectives"):
        ssc.Monitor(kind="trials", ideal=0).update([1.0, 2.0])


def accuracy(values, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return replay(values, mode="max", ideal=guess_ideal("val_acc", "max"), **options)


@pytest.mark.parametrize("start", [[1.0], [0.6, 1.0, 1.0], [1.0] * 30])
def test_a_guessed_ideal_does_not_stop_an_accuracy_in_percent(start):
    assert accuracy([*start, *np.linspace(2, 70, 60)], budget=100).best_value == 70


def test_a_guessed_ideal_stops_a_run_once_it_has_stood():
    assert accuracy([0.5, 0.8, *[1.0] * 50]).n_steps == 3 + 8
    assert accuracy([1.0] * 100, budget=100).n_steps == 1 + 35
    assert accuracy([1.0] * 1000).n_steps == 1 + 300


def test_a_guess_stays_one_when_it_is_saved_or_run_in_a_batch():
    values = np.r_[np.linspace(0.1, 0.99, 4111), 1.0, np.full(400, 0.99)]
    monitor, loaded = ssc.Monitor(mode="max", ideal=guess_ideal("val_acc", "max")), ssc.Monitor()
    loaded.load_state_dict(through_json(monitor.state_dict()))
    assert loaded.run(values) and loaded.report.n_steps == 4112 + 8


def test_an_assigned_detector_is_copied_afresh():
    used = ssc.RFilter()
    assert used.run(decay()).states[-1] is ssc.State.STEADY
    for owner in (ssc.Monitor(), ssc.Vote(), ssc.Sequencer()):
        owner.detector = used
        assert isinstance(owner.detector, ssc.RFilter) and owner.detector.state is ssc.State.UNDECIDED
    assert used.state is ssc.State.STEADY


def test_assigning_a_monitors_own_detector_loses_no_evidence():
    monitor = ssc.Monitor()
    monitor.run(CURVE[:40])
    before = monitor.state_dict()
    monitor.detector = monitor.detector
    assert monitor.state_dict() == before


def test_setting_an_option_builds_no_second_object(monkeypatch):
    detector = ssc.RFilter()
    monkeypatch.setattr(ssc.RFilter, "__init__", None)
    detector.lower = 0.5
    assert detector.lower == 0.5


@pytest.mark.parametrize(
    ("make", "name", "value", "cause"),
    [
        (ssc.MACD, "fast_weight", 0.01, "slow_weight must be above 0 and below 0.01"),
        (ssc.RFilter, "upper", 0.5, "lower must be above 0 and below 0.5"),
        (lambda: ssc.Vote(false_alarm=0.1), "detector", ssc.Plateau(), "no thresholds"),
        (lambda: SteadyStateCallback(caution=2), "detector", ssc.RFilter(), "does not fit"),
        (ssc.Sequencer, "time_limit", 0, "at least 1"),
    ],
)
def test_an_option_that_does_not_fit_the_others_is_refused(make, name, value, cause):
    owner = make()
    before = repr(owner)
    with pytest.raises((TypeError, ValueError), match=cause):
        setattr(owner, name, value)
    assert repr(owner) == before
