"""One set of checks for every exported detector."""

import inspect
import pickle

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import State

from ..helpers import DETECTORS, STRICT, decay, through_json

pytestmark = [pytest.mark.parametrize("make", DETECTORS), pytest.mark.filterwarnings(*STRICT)]


def test_starts_undecided_and_resets(make):
    detector = make()
    fresh = detector.state_dict()
    assert detector.state is State.UNDECIDED
    assert detector.update(1.0) is State.UNDECIDED
    detector.run(decay())
    detector.reset()
    assert detector.state_dict() == fresh


def test_finds_the_end_of_a_decay(make):
    firsts = [make().run(decay(seed)).first_steady for seed in range(9)]
    assert 100 < np.median(firsts) < 450


def test_does_not_latch(make):
    detector = make()
    assert State.STEADY in detector.run(decay()).states
    ramp = -0.1 * np.arange(150) + np.random.default_rng(1).normal(0, 0.1, 150)
    assert detector.run(ramp).states[-1] is State.TRANSIENT


def test_run_equals_update(make):
    values, one_by_one, at_once = decay(), make(), make()
    states, statistics = zip(*[(one_by_one.update(x), one_by_one.statistic) for x in values])
    head, tail = at_once.run(values[:77]), at_once.run(iter(values[77:]))
    assert [*head.states, *tail.states] == list(states)
    np.testing.assert_allclose([*head.statistics, *tail.statistics], statistics, rtol=1e-9, atol=1e-12)
    assert at_once.state is one_by_one.state
    assert make().run(values).first_steady == states.index(State.STEADY)
    assert make().run([]).first_steady is None


@pytest.mark.parametrize(("a", "b"), [(1e-9, 0), (1e9, 0), (1, 1e6), (3, -7)])
def test_is_free_of_units(make, a, b):
    assert list(make().run(a * decay() + b).states) == list(make().run(decay()).states)


@pytest.mark.parametrize("step", [0, 1, 2, 37, 200, 801])
def test_continues_from_saved_state(make, step):
    values, original, loaded = decay(), make(), make()
    original.run(values[:step])
    loaded.load_state_dict(through_json(original.state_dict()))
    unpickled = pickle.loads(pickle.dumps(original))
    expected = original.run(values[step:])
    for copy in (loaded, unpickled):
        trace = copy.run(values[step:])
        assert list(trace.states) == list(expected.states)
        np.testing.assert_array_equal(trace.statistics, expected.statistics)


def test_passes_over_non_finite_samples(make):
    clean, spoilt = make(), make()
    clean.run(decay())
    spoilt.run(np.insert(decay(), [0, 50, 50, 700], [np.nan, np.inf, np.nan, -np.inf]))
    assert spoilt.state_dict() == clean.state_dict()


def test_a_frozen_signal_is_not_a_transient(make):
    assert State.TRANSIENT not in make().run(np.full(500, 3.7)).states
    frozen = make().run(np.r_[decay(n=60), np.full(1500, 1.7)])
    assert frozen.states[-1] is State.STEADY
    assert np.isfinite(frozen.statistics).all()


@pytest.mark.parametrize("bad", ["1.0", None, 1j, [[1.0, 2.0], [3.0, 4.0]], {}])
def test_bad_input_loses_no_state(make, bad):
    detector = make()
    detector.run(decay(n=100))
    before = detector.state_dict()
    with pytest.raises((TypeError, ValueError), match="must"):
        detector.update(bad)
    with pytest.raises((TypeError, ValueError), match="must"):
        detector.run([1.0, 2.0, bad])
    assert detector.state_dict() == before


def test_bad_state_is_refused_whole(make):
    detector = make()
    detector.run(decay(n=100))
    before, other = detector.state_dict(), make().state_dict()
    last = list(other["state"])[-1]
    for broken, cause in [
        (other | {"version": 99}, "version 99"),
        (ssc.Monitor().state_dict(), "Monitor"),
        (other | {"state": {k: v for k, v in other["state"].items() if k != last}}, last),
        (other | {"state": other["state"] | {last: {"a": 1}}}, "cannot load"),
    ]:
        with pytest.raises(ValueError, match=cause):
            detector.load_state_dict(broken)
    assert detector.state_dict() == before


def test_options_are_keyword_only(make):
    assert all(p.kind is p.KEYWORD_ONLY for p in inspect.signature(make).parameters.values())


def test_stops_a_monitor(make):
    monitor = ssc.Monitor(detector=make())
    assert any(monitor.update(x) for x in decay())
    assert monitor.report.reason is ssc.Reason.STEADY
