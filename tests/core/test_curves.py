"""Short runs, overfitting, budgets and the forecast."""

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import Reason

from ..helpers import FAR_BELOW, decay, replay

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
def test_a_budget_delays_no_stop_beyond_step_40_and_less_caution_none(ideal):
    for seed in SEEDS:
        values = decay(seed, tau=2 + 2 * seed, noise=0.01 * seed)
        stops = [replay(values, budget=budget, ideal=ideal).n_steps for budget in (None, 10, 300, 10**6)]
        assert max(stops) == max(stops[0], 40) == stops[-1]
        stops = [replay(values, budget=300, ideal=ideal, caution=c).n_steps for c in (0.5, 1, 1.2, 3)]
        assert stops == sorted(stops)


def test_a_steady_gain_is_worth_the_whole_budget_unless_it_is_nothing_to_the_user():
    values = 1 - 0.002 * EPOCHS
    assert not replay(values, budget=100, ideal=0).stopped
    assert replay(values, budget=100, ideal=0, min_gain=0.15).n_steps <= 30
    assert replay(values, budget=100, ideal=0, min_gain=0.101).n_steps == 50  # the other 50 gain 0.1


def test_the_forecast_of_a_logarithmic_gain():
    """It gains 0.1 at each doubling. Most runs slow down, so half of that is expected, then a quarter."""
    values = 2 - 0.1 * np.log2(1 + EPOCHS)
    assert replay(values[:7]).expected_gain is replay(values[:7]).gain_bound is None
    for budget, doublings, gain, words in ((None, 1, 0.05, "Another 20"), (80, 2, 0.075, "The other 60")):
        report = replay(values[:20], budget=budget)
        assert report.expected_gain == pytest.approx(gain, rel=0.02)
        assert 0.1 * doublings < report.gain_bound < 0.2 * doublings
        assert f"{words} steps would gain about {report.expected_gain:.2g}, at most" in str(report)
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


def far_falling(seed):
    """From 100 to about 0.01: a fast fall, a slow one behind it, and noise in proportion."""
    steps, rng = np.arange(400), np.random.default_rng(seed)
    curve = 100 * np.exp(-steps / 4) + np.exp(-steps / (20 + 2 * seed)) + 0.01
    return curve * np.exp(rng.normal(0, 0.01 * seed, 400))


@pytest.mark.parametrize("known", ["ideal", "likely_ideal"])
def test_a_loss_that_falls_by_orders_of_magnitude_is_followed_down(known):
    for seed in SEEDS:
        values = far_falling(seed)
        assert replay(values, budget=400, **{known: 0}).best_value < 1.5 * values.min()


def test_a_likely_ideal_never_hastens_a_stop_and_a_beaten_one_does_nothing():
    delayed = 0
    for seed in SEEDS:
        for values in (far_falling(seed), 3 + decay(seed, 400, tau=1 + seed), power_law(seed)):
            plain, guided = (replay(values, budget=400, likely_ideal=guess) for guess in (FAR_BELOW, 0))
            assert replay(values, budget=400).n_steps == guided.n_steps >= plain.n_steps
            assert replay(values - 50, budget=400, likely_ideal=0).n_steps == plain.n_steps
            assert replay(-values, mode="max", budget=400, likely_ideal=0).n_steps == guided.n_steps
            delayed += guided.n_steps > plain.n_steps
    assert delayed >= 5


def test_a_rise_at_the_very_start_is_waited_out():
    steps = np.arange(600)
    values = 0.15 + 0.1 * np.sin(np.minimum(steps, 30) * np.pi / 30) - 0.1 * (1 - np.exp(-steps / 80))
    assert replay(values, budget=600, ideal=0).best_value < 0.06
    assert replay(values, ideal=0).best_step == 0


def test_a_smooth_curve_stops_sooner_than_the_same_with_noise():
    curve = 1 + 3 * np.exp(-np.arange(1000) / 20)
    for seed in SEEDS:
        draws = np.random.default_rng(seed).normal(size=1000)
        smooth, noisy = (replay(curve + size * draws, budget=1000, ideal=0) for size in (1e-4, 0.01))
        assert smooth.n_steps < 0.85 * noisy.n_steps and smooth.best_value < 1.005


def test_gains_that_are_speeding_up_are_not_small():
    values = 20 * 0.3**EPOCHS + 1 / (1 + np.exp((EPOCHS - 80) / 8)) + 0.1
    assert replay(values, budget=100, ideal=0).best_value < 0.2


def search_steps(kind, seed, floor):
    rng = np.random.default_rng(seed)
    for step in range(1, 1500):
        scale = np.exp(-step / (5 + 4 * seed)) + 0.05 / step ** (seed / 4)
        spread = rng.exponential(size=9 if kind == "population" else None)
        yield floor + scale * (1 if kind in ("curve", "solver") else spread)


@pytest.mark.parametrize("kind", ["curve", "solver", "population", "trials"])
def test_no_stop_contradicts_its_forecast(kind):
    stops = 0
    for seed in range(8):
        for floor in (1e-6, 1e-3, 1.0):
            report = replay(search_steps(kind, seed, floor), kind=kind, ideal=0)
            stops += report.stopped
            assert not report.stopped or report.expected_gain <= 0.1 * report.best_value
    assert stops >= 3


def test_an_exact_approach_to_the_ideal_ends_at_a_rounding_error():
    report = replay(0.9 ** np.arange(2000), ideal=0)
    assert report.stopped and report.best_value < 1e-15


def test_a_run_that_blows_up_promises_no_gain():
    report = replay(0.2 + 0.5**EPOCHS + 1e-6 * 3.0**EPOCHS, budget=100, ideal=0)
    assert report.reason is Reason.WORSENING and report.expected_gain == 0


def test_a_loss_with_a_high_floor_is_followed_while_it_gains_much_of_its_progress():
    values = 0.67 + 0.02 * np.exp(-np.arange(1000) / 40)
    assert replay(values, budget=1000, ideal=0).best_value - 0.67 < 0.02 / 50


def test_a_flat_tread_of_a_staircase_is_no_end():
    values = 0.15 - 0.01 * (np.arange(200) // 25)
    assert not replay(values, budget=1000, ideal=0).stopped


def test_a_loss_that_has_just_come_back_to_its_best_goes_on():
    values = 2 - 0.02 * EPOCHS[:40] + 0.12 * np.sin(EPOCHS[:40] * np.pi / 6)
    assert replay(values, budget=40, ideal=0).best_value == values.min()


def test_a_loss_that_froze_after_a_bump_is_not_coming_back():
    values = np.r_[0.74, 0.5242, 0.525, 0.547, 0.568, 0.5614 + 0.02 * 0.7**EPOCHS]
    report = replay(values, budget=100)
    assert report.reason is Reason.WORSENING and report.n_steps < 25


@pytest.mark.parametrize("known", [{}, {"ideal": 0}, {"budget": 60}, {"budget": 60, "ideal": 0}])
def test_a_loss_that_rose_at_each_of_its_last_steps_is_not_called_steady(known):
    for turn in range(8, 30):
        values = 1 + 0.5**EPOCHS + 1e-4 * np.maximum(EPOCHS - turn, 0)
        report = replay(values, **known)
        if np.all(np.diff(values[: report.n_steps])[-4:] > 0):
            assert report.reason is Reason.WORSENING


@pytest.mark.parametrize("top", [1, 100])
def test_a_score_that_has_barely_left_0_is_a_slow_start(top):
    steps = np.arange(600)
    score = np.where(steps < 20, 0, np.where(steps % 50 < 30, 0.04, 0.02))
    score = score + 0.4 / (1 + np.exp((220 - steps) / 5)) * (steps > 190)
    assert replay(top * score, mode="max", ideal=top, budget=600).best_value > 0.4 * top
