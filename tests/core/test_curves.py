"""Short runs, overfitting, budgets and the forecast."""

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import Reason

from ..helpers import decay, replay

EPOCHS = np.arange(100)
SEEDS = range(20)


def noise(seed, size):
    return np.random.default_rng(seed).normal(0, size, 100)


def power_law(seed):
    return 0.3 + (1 + EPOCHS) ** -2.5 + noise(seed, 0.001)


@pytest.mark.parametrize(("size", "known"), [(0.003, {}), (0.01, {"ideal": 0})])
def test_a_loss_that_overfits_stops_within_a_few_epochs(size, known):
    for seed in SEEDS:
        report = replay(0.3 + 0.4 * 0.4**EPOCHS + 0.02 * EPOCHS + noise(seed, size), **known)
        assert report.reason is Reason.WORSENING and 8 <= report.n_steps <= 13


def test_a_loss_that_rises_from_its_first_epoch_stops():
    assert replay(0.3 + 0.05 * EPOCHS + noise(0, 0.003)).n_steps <= 10


@pytest.mark.parametrize("step", range(4, 20, 3))
def test_a_spike_or_a_bump_is_no_rise(step):
    falling = 1 + np.exp(-EPOCHS / 10) + noise(step, 0.003)
    bump = np.where(step <= EPOCHS, 0.8 ** np.abs(EPOCHS - step), 0)
    for extra in (50.0 * (step == EPOCHS), bump):
        assert replay(falling + extra, ideal=0).n_steps > 40


def test_a_budget_ends_a_slow_tail_at_little_cost():
    for seed in SEEDS:
        values = power_law(seed)
        report = replay(values[:28], budget=28, ideal=0)
        assert report.stopped and report.best_value < 1.02 * values[:28].min()
        assert not replay(values[:28]).stopped
        assert replay(7 - 5 * values[:28], mode="max", budget=28, ideal=7).n_steps == report.n_steps


@pytest.mark.parametrize("ideal", [None, -1])
def test_neither_a_budget_nor_less_caution_delays_a_stop(ideal):
    for seed in SEEDS:
        values = decay(seed, tau=2 + 2 * seed, noise=0.01 * seed)
        stops = [replay(values, budget=budget, ideal=ideal).n_steps for budget in (None, 10, 300, 10**6)]
        assert max(stops) == stops[0] == stops[-1]
        stops = [replay(values, budget=300, ideal=ideal, caution=c).n_steps for c in (0.5, 1, 1.2, 3)]
        assert stops == sorted(stops)


def test_a_steady_gain_is_worth_the_whole_budget_unless_it_is_nothing_to_the_user():
    values = 1 - 0.002 * EPOCHS
    assert not replay(values, budget=100, ideal=0).stopped
    assert replay(values, budget=100, ideal=0, min_gain=0.1).n_steps == 30


def test_the_forecast_of_a_logarithmic_gain():
    """It gains 0.1 at each doubling. Most runs slow down, so half of that is expected, and it bounds it."""
    values = 2 - 0.1 * np.log2(1 + EPOCHS)
    assert replay(values[:7]).expected_gain is replay(values[:7]).gain_bound is None
    for budget, doublings, words in ((None, 1, "Another 20 steps"), (80, 2, "The other 60 steps")):
        report = replay(values[:20], budget=budget)
        assert report.expected_gain == pytest.approx(0.05 * doublings, rel=0.01)
        assert 0.1 * doublings < report.gain_bound < 0.2 * doublings
        assert f"{words} would gain about {0.05 * doublings:g}, at most" in str(report)
    assert replay(values[:20], budget=20).gain_bound == 0
    assert replay(values[:20], budget=10**9, ideal=1.5).gain_bound == values[19] - 1.5


@pytest.mark.parametrize("kind", ["solver", "population", "trials"])
def test_searches_have_a_forecast(kind):
    monitor, rng = ssc.Monitor(kind=kind, budget=200), np.random.default_rng(0)
    for step in range(1, 41):
        monitor.update((1 + rng.uniform(size=9 if kind == "population" else None)) / step)
    assert 0 < monitor.report.expected_gain < monitor.report.gain_bound < 2


def test_the_budget_can_be_set_in_mid_run():
    monitor = ssc.Monitor(ideal=0)
    any(map(monitor.update, power_law(0)[:20]))
    with pytest.raises(ValueError, match="budget must be at least 1"):
        monitor.budget = 0
    monitor.budget = 24
    assert monitor.update(power_law(0)[20])


def test_a_slow_phase_that_follows_a_fast_one_is_seen():
    steps = np.arange(600)
    curve = 0.4 * np.exp(-steps / 12) - 1e-4 * np.maximum(steps - 110, 0)
    monitors = [ssc.Monitor() for _ in range(10)]
    noises = np.random.default_rng(0).normal(0, 3e-4, (10, 600))
    assert sum(any(map(m.update, curve + noise)) for m, noise in zip(monitors, noises)) <= 1
