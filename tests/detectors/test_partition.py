"""BayesianPartition against the closed forms of Wu 2019."""

import numpy as np
import pytest
from scipy import special, stats

import ssconverge as ssc
from ssconverge import State

from ..helpers import through_json

RNG = np.random.default_rng(5)
X = RNG.normal(0, 0.1, (40, 3)) + (np.arange(40) >= 15)[:, None] * [0.4, -0.3, 0]


def posterior(rows, mu, psi, nu, gamma):
    """Equation 12."""
    n = len(rows)
    if n:
        mean = rows.mean(axis=0)
        psi = psi + (rows - mean).T @ (rows - mean) + n * gamma / (n + gamma) * np.outer(mean - mu, mean - mu)
        mu = (n * mean + gamma * mu) / (gamma + n)
    return mu, psi, nu + n, gamma + n


def brute_force(mu, psi, nu, gamma, adaptive=False):
    """Equations 9, 13 to 15, 17 and 18, from the raw rows at every step."""
    logs, priors = np.zeros(0), []
    for t, x in enumerate(X):
        priors.append((mu, psi, nu, gamma))
        logs = np.append(logs + np.log(0.9), np.log(0.1))
        for j in range(t + 1):
            m, s, v, g = posterior(X[j:t], *priors[j])
            logs[j] += stats.multivariate_t.logpdf(x, m, (g + 1) * s / (g * (v - 2)), v - 2)
        logs = special.log_softmax(logs)
        weights, after = np.exp(logs), [posterior(X[j : t + 1], *priors[j]) for j in range(t + 1)]
        if adaptive:
            psi = (nu - 4) * sum(w * s / (v - 4) for w, (_, s, v, _) in zip(weights, after))
        lengths = t + 1 - np.arange(t + 1)
        yield weights @ (lengths >= 10), weights @ lengths, *(weights @ [part[0] for part in after])


def outputs(detector):
    trace = detector.run(X)
    return np.c_[trace.statistics, trace.segment_lengths, trace.filtered]


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_rough_prior_is_the_closed_form(adaptive):
    detector = ssc.BayesianPartition(min_duration=10, noise=0.1, adaptive=adaptive, support=None)
    expected = list(brute_force(np.zeros(3), np.eye(3), 100, 0.01, adaptive))
    np.testing.assert_allclose(outputs(detector), expected, atol=1e-8)


def test_a_prior_from_history_is_the_closed_form():
    history = RNG.normal(0, 0.1, (200, 3)) @ [[1, 0.5, 0], [0, 1, 0], [0, 0, 2]]
    detector = ssc.BayesianPartition.from_history(history, min_duration=10)
    expected = list(brute_force(history.mean(axis=0), 1e6 * np.cov(history.T), 1e6, 1e-4))
    np.testing.assert_allclose(outputs(detector), expected, atol=1e-6)
    detector.reset()
    loaded = ssc.BayesianPartition()
    loaded.load_state_dict(through_json(detector.state_dict()))
    np.testing.assert_allclose(outputs(loaded), expected, atol=1e-6)


def awkward(n):
    a, b = RNG.normal(0, 0.1, (2, n))
    return np.c_[a, b + 500, a + 2 * b, np.full(n, 7.0)]


@pytest.mark.parametrize(
    "make",
    [
        ssc.BayesianPartition,
        lambda: ssc.BayesianPartition(noise=0.1),
        lambda: ssc.BayesianPartition(noise=0.1, adaptive=True),
        lambda: ssc.BayesianPartition.from_history(awkward(300)),
    ],
)
def test_constant_and_collinear_columns_work(make):
    data, detector = awkward(3000), make()
    data[2800:, 3] = 9
    head = detector.run(data[:100])
    loaded = ssc.BayesianPartition()
    loaded.load_state_dict(through_json(detector.state_dict()))
    trace = loaded.run(data[100:])
    assert head.first_steady and np.mean(trace.states[:2700] == State.STEADY) > 0.95
    assert trace.states[2705] is State.TRANSIENT and trace.states[-1] is State.STEADY
    assert trace.change_points[-1] == 2700


def test_learns_each_columns_units():
    data = RNG.normal(size=(400, 4)) + np.minimum(np.arange(400), 150)[:, None] * [0.3, 0, 0, -0.2]
    trace = ssc.BayesianPartition().run(data)
    assert 150 < trace.first_steady < 260
    assert list(ssc.BayesianPartition().run(data * [1e-9, 1, 1e9, -3] + [0, 1e6, 0, 5]).states) == list(
        trace.states
    )


def test_recovers_from_a_rise_in_the_noise():
    data = RNG.normal(size=(1500, 2)) * np.where(np.arange(1500) < 200, 1, 30)[:, None]
    states = ssc.BayesianPartition().run(data).states
    assert list(states[[190, 210]]) == [State.STEADY, State.TRANSIENT]
    assert np.mean(states[1000:] == State.STEADY) > 0.9


def test_many_variables():
    assert ssc.BayesianPartition(noise=1, support=5).run(RNG.normal(size=(60, 120))).first_steady == 49


def test_bad_shapes_lose_no_state():
    detector = ssc.BayesianPartition()
    detector.run(X)
    before = detector.state_dict()
    with pytest.raises(ValueError, match="must have 3 variables, as before, got 2"):
        detector.update([1.0, 2.0])
    with pytest.raises(ValueError, match="do not fit together"):
        detector.load_state_dict(before | {"state": before["state"] | {"means": [[1.0]]}})
    assert detector.state_dict() == before
    with pytest.raises(ValueError, match="at least 5 finite rows"):
        ssc.BayesianPartition.from_history(X[:4])
