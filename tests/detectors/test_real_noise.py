"""Noise as sensors have it, in a whole record and in a stream."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import ssconverge as ssc

TIME = np.arange(2000)
STEADY = ssc.State.STEADY


def red(phi, seed=0, size=2000):
    """AR(1) with a deviation of 1."""
    return lfilter([(1 - phi**2) ** 0.5], [1, -phi], np.random.default_rng(seed).normal(size=size + 500))[
        500:
    ]


NOISES = {
    "white": red(0),
    "correlated": red(0.9),
    "rounded": np.round(red(0) / 3) * 3,
    "held": np.repeat(red(0), 5)[:2000],
}
each_noise = pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)


def spans(values, **options):
    return [(s.start, s.stop) for s in ssc.find_stretches(values, **options) if s.state is STEADY]


@each_noise
def test_a_record_is_read_both_ways(noise):
    assert spans(noise) == [(0, 2000)]
    assert sum(stop - start for start, stop in spans(noise + 0.05 * TIME)) < 200
    (_, stop), (start, _) = spans(1e6 + 1e-3 * (noise + 5 * (TIME >= 1000)))
    assert 990 <= stop < start <= 1010


@each_noise
def test_a_stream_learns_its_noise(noise):
    assert np.mean(ssc.BayesianSlope().run(noise).states[400:] == STEADY) > 0.85
    assert np.mean(ssc.BayesianSlope().run(noise + 0.05 * TIME).states[400:] == STEADY) < 0.1


@pytest.mark.parametrize("make", [ssc.BayesianSlope, lambda: ssc.FourPoint(interval="auto")])
@pytest.mark.parametrize("cut", [70, 700])
@each_noise
def test_what_is_learnt_is_saved(make, cut, noise):
    first, second = make(), make()
    for x in noise[:cut]:
        first.update(x)
    second.load_state_dict(json.loads(json.dumps(first.state_dict())))
    assert second.run(noise[cut:]).statistics == pytest.approx(make().run(noise).statistics[cut:])


@pytest.mark.parametrize("make", [ssc.RFilter, ssc.RArray, ssc.XBarR, ssc.MACD, ssc.FourPoint])
def test_the_five_learn_their_interval(make):
    noise = red(0.8, size=40_000)
    plain, taught = (np.mean(make(interval=i).run(noise).states[3000:] == STEADY) for i in (1, "auto"))
    assert plain < 0.5 and taught > 0.75


def test_a_signal_with_no_noise_is_steady_once_settled():
    values = 0.4 + 0.6 * np.exp(-TIME / 30)  # within 0.1% of its fall at 207, and 0.001% at 345
    [(start, stop)] = spans(values)
    assert 207 < start < 345 and stop == 2000
    assert 207 < ssc.BayesianSlope().run(values).first_steady < 450


def test_a_stretch_starts_where_a_ramp_or_a_ringing_ends():
    left = np.maximum(1 - TIME[:700] / 300, 0)
    for shape in (left, left * np.sin(TIME[:700] / 7)):
        assert spans(shape + 0.1 * red(0.3, size=700))[-1] == pytest.approx((300, 700), abs=25)


def test_the_standard_error_is_that_of_the_theory():
    errors = [ssc.find_stretches(red(0.8, seed))[0].stderr[0] for seed in range(8)]
    assert np.mean(errors) == pytest.approx((1.8 / 0.2 / 2000) ** 0.5, rel=0.15)


def test_many_columns_raise_no_alarm_and_the_one_that_moves_is_named():
    frame = pd.DataFrame({f"x{i}": red(0.7, i, 600) for i in range(30)})
    frame.loc[300:, "x7"] += 6
    frame.loc[::9, "x3"] = np.nan
    before, step, after = ssc.find_stretches(frame)
    assert (before.stop, step.moved, after.moved) == (300, ["x7"], [])
    assert before.mean == pytest.approx(frame[:300].mean().to_dict())


def test_a_tolerance_or_a_baseline_excuses_a_small_change():
    values = pd.DataFrame({"flow": 0.1 * red(0) + 0.3 * (TIME >= 1000)})
    assert len(spans(values)) == len(spans(values, tolerance=0.1)) == 2
    assert spans(values, tolerance={"flow": 0.5}) == [(0, 2000)]
    wandering = pd.DataFrame({"other": red(0), "flow": 5 + 0.1 * red(0) + 0.2 * red(0.98, 1)})
    assert spans(values, baseline=wandering) == [(0, 2000)]
    assert len(spans(values + 5 * (TIME >= 500)[:, None], baseline=wandering)) == 2


def test_spikes_are_no_change_and_too_little_is_undecided():
    assert spans(np.where(TIME % 400 == 50, 30, red(0))) == spans(np.ones(2000)) == [(0, 2000)]
    assert [s.state for s in ssc.find_stretches([1.0, 2.0, 3.0])] == [ssc.State.UNDECIDED]
    assert ssc.find_stretches([]) == []


@pytest.mark.parametrize(
    "options", [{"tolerance": -1}, {"tolerance": {"x": 1}}, {"tolerance": [1, 2]}, {"baseline": [1.0, 2.0]}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ssc.find_stretches(red(0), **options)


def test_a_limit_cycle_is_not_steady_and_a_silent_stretch_does_not_set_the_noise():
    assert sum(stop - start for start, stop in spans(red(0) + 5 * np.sin(TIME / 30))) < 400
    assert spans(np.where(TIME < 1200, 0, 50 + red(0))) == [(0, 1200), (1201, 2000)]


def test_a_tolerance_does_not_slice_a_long_move():
    [(start, _)] = spans(np.exp(-TIME / 100) + 0.001 * red(0), tolerance=0.05)
    assert start == pytest.approx(100 * np.log(20), abs=15)


def test_the_crests_of_smooth_noise_are_no_spikes():
    for seed in range(5):
        values = lfilter([1], [1, -1.6, 0.64], np.random.default_rng(seed).normal(size=2200))[200:]
        assert [s.state for s in ssc.find_stretches(values)] == [ssc.State.STEADY]


def test_a_signal_is_steady_until_it_starts_to_ring():
    time = np.arange(1000) - 200
    wave = (time >= 0) * 6 * np.exp(-np.abs(time) / 120) * np.sin(time / 8)
    first, second, *_ = ssc.find_stretches(wave + np.random.default_rng(0).normal(size=1000))
    assert first.state is ssc.State.STEADY and 180 <= second.start <= 215
