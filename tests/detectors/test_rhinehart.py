"""Rhinehart's five statistics against direct calculations, and the helpers around them."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

import ssconverge as ssc
from ssconverge import State

FIVE = [ssc.RFilter, ssc.RArray, ssc.XBarR, ssc.MACD, ssc.FourPoint]
NOISE = np.random.default_rng(7).normal(size=400_000)
X = NOISE[:600] + np.sin(np.arange(600) / 40)


def smooth(values, weight, start=0.0):
    return start + lfilter([weight], [1, weight - 1], values - start)


def noise_deviation(x):
    halves = np.diff(x) ** 2 / 2
    return np.sqrt(np.r_[np.ones(21), smooth(halves[20:], 0.05, halves[:20].mean())])


def r_filter(x):
    before = np.r_[x[0], smooth(x, 0.1, x[0])[:-1]]
    return 1.9 * smooth((x - before) ** 2, 0.1)[60:] / smooth(np.diff(x, prepend=x[0]) ** 2, 0.1)[60:]


def r_array(x):
    windows = sliding_window_view(x, 50)[11:]
    return windows.var(axis=1, ddof=1) / (np.sum(np.diff(windows) ** 2, axis=1) / (2 * 48))


def x_bar_r(x):
    result = []
    for end in range(61, len(x) + 1):
        groups = x[: end // 5 * 5][-50:].reshape(10, 5)
        error = np.ptp(groups, axis=1).mean() / 2.325929 / np.sqrt(5)  # d2 from the tables
        result.append(np.abs(groups.mean(axis=1) - groups.mean()).max() / error)
    return result


def macd(x):
    return (np.abs(smooth(x, 0.2, x[0]) - np.r_[x[0], smooth(x, 0.05, x[0])[:-1]]) / noise_deviation(x))[60:]


def four_point(x):
    points = [smooth(np.r_[np.full(lag, x[0]), x[: len(x) - lag]], 0.1, x[0]) for lag in (0, 19, 31, 49)]
    return (np.ptp(points, axis=0) / noise_deviation(x))[60:]


@pytest.mark.parametrize(("make", "direct"), list(zip(FIVE, [r_filter, r_array, x_bar_r, macd, four_point])))
def test_statistic(make, direct):
    np.testing.assert_allclose(make(upper=100).run(X).statistics[60:], direct(X), rtol=1e-6)


def test_the_array_forgets_a_huge_value_at_once():
    x = X + 1e6 + 1e14 * (np.arange(600) == 77)
    np.testing.assert_allclose(ssc.RArray(upper=100).run(x).statistics[127:], r_array(X)[67:], rtol=1e-6)


@pytest.mark.parametrize("make", FIVE)
def test_default_thresholds_on_fresh_noise(make):
    detector = make()
    statistics = detector.run(NOISE).statistics
    assert 0.0005 < np.mean(statistics > detector.upper) < 0.002
    assert 0.22 < np.mean(statistics <= detector.lower) < 0.28


@pytest.mark.parametrize("make", FIVE)
def test_the_verdict_holds_between_the_thresholds(make):
    detector = make()
    trace = detector.run(NOISE[:3000] + 5 * (np.arange(3000) // 500))
    expected, seen = State.UNDECIDED, set()
    for state, statistic in zip(trace.states[60:], trace.statistics[60:]):
        if not detector.lower < statistic <= detector.upper:
            expected = State.STEADY if statistic <= detector.lower else State.TRANSIENT
        elif expected is not State.UNDECIDED:
            seen.add(state)
        assert expected in (state, State.UNDECIDED)
    assert seen == {State.STEADY, State.TRANSIENT}
    assert set(trace.states[:34]) == {State.UNDECIDED}


def test_thresholds_match_independent_quantiles_and_other_settings():
    assert ssc.thresholds(ssc.RFilter(), false_alarm=0.005) == pytest.approx(
        {"lower": 0.88, "upper": 1.99}, rel=0.02
    )
    assert ssc.thresholds(ssc.FourPoint(), false_alarm=0.05) == pytest.approx(
        {"lower": 0.3, "upper": 0.84}, rel=0.02
    )
    found = ssc.thresholds(ssc.XBarR(group_size=3, n_groups=4), false_alarm=0.002)
    statistics = ssc.XBarR(group_size=3, n_groups=4, **found).run(NOISE).statistics
    assert np.mean(statistics > found["upper"]) == pytest.approx(0.002, rel=0.3)
    with pytest.raises(TypeError, match="detector must be an RFilter"):
        ssc.thresholds(ssc.Plateau())


@pytest.mark.parametrize("make", FIVE)
def test_a_sampling_interval_cures_autocorrelation(make):
    x = lfilter([1], [1, -0.8], NOISE[:40_000])
    interval = ssc.sampling_interval(x)
    assert 11 <= interval <= 17  # 0.8 ** 14 is the first power under 0.05
    trace = make(interval=interval).run(x)
    np.testing.assert_array_equal(trace.statistics[::interval], make().run(x[::interval]).statistics)
    assert (
        np.mean(make().run(x).states == State.TRANSIENT)
        > 0.5
        > 0.1
        > np.mean(trace.states == State.TRANSIENT)
    )


@pytest.mark.parametrize(
    ("values", "cause"), [(X[:20], "at least 50"), ([1] * 99, "vary"), (range(99), "drifts")]
)
def test_sampling_interval_names_what_is_wrong(values, cause):
    with pytest.raises(ValueError, match=cause):
        ssc.sampling_interval(values)


@pytest.mark.parametrize("make", FIVE)
def test_a_noise_floor_calms_a_quantised_signal(make):
    counts = np.arange(2000) // 30 % 2  # flickers by one count
    assert State.TRANSIENT in make().run(counts).states
    floored = make(noise_floor=1)
    assert State.TRANSIENT not in floored.run(counts).states
    assert floored.run(np.arange(100)).states[-1] is State.TRANSIENT
