"""BayesianSlope against the closed forms of Wu 2016."""

import numpy as np
import pytest
from scipy import special, stats

import ssconverge as ssc
from ssconverge import State
from ssconverge.detectors._slope_recursion import _student

PAPER = {"max_slope": 0.002, "noise": 0.1}
RNG = np.random.default_rng(3)
Y = np.minimum(np.arange(90) / 20, 1) + RNG.normal(0, 0.1, 90)


def segment(y):
    """Equations 9, 10 and 12 for one segment: its log evidence, P(flat) and its last fitted value."""
    n, design = len(y), np.c_[np.arange(len(y)), np.ones(len(y))]
    m = np.linalg.inv(design.T @ design + np.eye(2) / 1e4)
    beta = m @ design.T @ y
    h, dof = y @ y + 0.2 - y @ design @ beta, n + 20
    evidence = (
        -n / 2 * np.log(np.pi) + np.log(np.linalg.det(m) / 1e8) / 2 + 10 * np.log(0.2) - dof / 2 * np.log(h)
    )
    evidence += special.gammaln(dof / 2) - special.gammaln(10)
    low, high = special.stdtr(dof, (np.array([-0.002, 0.002]) - beta[0]) / np.sqrt(h * m[0, 0] / dof))
    return evidence, high - low, design[-1] @ beta


def brute_force(y):
    """Sum over every last segment, with the evidence of all that precedes it."""
    before = [0.0]
    for t in range(1, len(y) + 1):
        evidence, flat, fitted = np.transpose([segment(y[s:t]) for s in range(t)])
        lengths = t - np.arange(t)
        joint = before + evidence + np.log(0.2) + (lengths - 1) * np.log(0.8)
        before.append(special.logsumexp(joint))
        weights = special.softmax(joint)
        yield weights @ flat, weights @ fitted, weights @ lengths


def test_the_exact_recursion_is_the_closed_form():
    index, fitted, length = np.transpose(list(brute_force(Y)))
    trace = ssc.BayesianSlope(**PAPER, support=None).run(Y)
    assert index.max() > 0.9
    np.testing.assert_allclose(trace.statistics, index, atol=2e-4)
    np.testing.assert_allclose(trace.filtered, fitted, atol=1e-8)
    np.testing.assert_allclose(trace.segment_lengths, length, rtol=1e-8)
    np.testing.assert_allclose(ssc.BayesianSlope(**PAPER).run(Y).statistics, index, atol=1e-3)


def test_exact_support_one_sample_at_a_time():
    detector = ssc.BayesianSlope(**PAPER, support=None)
    trace = ssc.BayesianSlope(**PAPER, support=None).run(Y)
    assert [detector.update(y) for y in Y] == list(trace.states)
    assert (detector.filtered, detector.segment_length) == pytest.approx(
        (trace.filtered[-1], trace.segment_lengths[-1])
    )


def test_student():
    for dof in (21, 40, 1e7):
        t = np.linspace(-45, 45, 361)
        np.testing.assert_allclose([_student(x, dof) for x in t], stats.t.cdf(t, dof), atol=1e-9)


def test_sampled_change_points_match_an_enumeration():
    y = np.array([0, 0.1, -0.1, 0, 0.75, 0.8, 0.7, 0.8])
    marks = (np.arange(128)[:, None] >> np.arange(7)) & 1
    logs = [
        sum(segment(part)[0] + np.log(0.25) for part in np.split(y, np.flatnonzero(row) + 1)) for row in marks
    ]
    expected = np.r_[0, special.softmax(logs) @ marks]
    assert 0.05 < expected.max() < 0.95
    shares = ssc.BayesianSlope(**PAPER).sample_change_points(y, n_paths=100_000)
    np.testing.assert_allclose(shares, expected, atol=0.01)


@pytest.mark.parametrize("options", [PAPER, {}, {"noise": 0.1}, {"max_slope": 0.002}])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_finds_steps(options, offset):
    y = offset + np.repeat([0, 1, 3.0], 200) + RNG.normal(0, 0.1, 600)
    y[[5, 300]] = np.nan
    detector = ssc.BayesianSlope(**options)
    trace = detector.run(y)
    assert trace.change_points == [200, 400]
    assert np.flatnonzero(detector.sample_change_points(y) > 0.5).tolist() == [200, 400]
    assert list(trace.states[[190, 205, 390, 405, 590]]) == [State.STEADY, State.TRANSIENT] * 2 + [
        State.STEADY
    ]


@pytest.mark.parametrize(("options", "noise"), [(PAPER, 0.1), (PAPER, 0.06), ({}, 5.0)])
def test_run_length_agrees_with_simulation(options, noise):
    rng = np.random.default_rng(0)
    lengths = [
        ssc.BayesianSlope(**options).run(rng.normal(0, noise, 300)).first_steady + 1 for _ in range(101)
    ]
    assert ssc.BayesianSlope(**options).run_length(noise) == pytest.approx(np.median(lengths), rel=0.1)
