"""The default rule on curves whose right stop is known."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.signal import lfilter

import ssconverge as ssc
from ssconverge._stopping.rules.blocks import Blocks
from ssconverge._stopping.rules.slope import line
from ssconverge.integrations.scipy import SteadyStateCallback, minimize

from ..helpers import Counted, decay, replay

STEPS = np.arange(1000)
SEEDS = range(20)


def noise(seed, size=1000):
    return np.random.default_rng(seed).normal(0, 0.1, size)


def test_stops_soon_after_a_decay_ends():
    assert 175 <= np.median([replay(decay(seed)).n_steps for seed in SEEDS]) <= 400


@pytest.mark.parametrize("slope", [0.02, 0.01])
def test_follows_an_endless_ramp(slope):
    assert not any(replay(noise(seed) - slope * STEPS).stopped for seed in SEEDS)


def test_more_caution_never_stops_earlier():
    for seed in SEEDS:
        values = decay(seed, 3000, tau=3 + 3 * seed, noise=0.02 * seed)
        stops = [replay(values, detector=ssc.Plateau(caution=c)).n_steps for c in (0.1, 0.5, 1, 1.1, 2, 8)]
        assert stops == sorted(stops) and stops[0] < stops[-1]


@pytest.mark.parametrize("size", [-1e6, 1e6])
@pytest.mark.parametrize("step", [1, 2, 29, 100, 250])
def test_one_spike_neither_triggers_nor_blocks(step, size):
    assert abs(replay(decay() + size * (np.arange(1500) == step)).n_steps - replay(decay()).n_steps) <= 32


@pytest.mark.parametrize("level", [1, 0], ids=["noisy", "noiseless"])
def test_waits_out_a_slow_start_and_a_saddle(level):
    slow = 8 / (1 + np.exp((STEPS - 220) / 15))
    saddle = 4 * np.exp(-STEPS / 15) + 4 / (1 + np.exp((STEPS - 110) / 10))
    for seed in SEEDS:
        assert replay(slow + level * noise(seed)).n_steps > 280
        assert replay(saddle + level * noise(seed)).n_steps > 150


def test_correlated_noise_is_not_taken_for_the_end_of_a_slow_start():
    slow = 8 / (1 + np.exp((STEPS - 220) / 15))
    stops = [replay(slow + lfilter([0.6], [1, -0.8], noise(seed))).n_steps for seed in SEEDS]
    assert sum(stop < 280 for stop in stops) <= 1


def test_logging_more_often_does_not_bring_the_stop_forward():
    assert 17_500 < replay(decay(n=60_000, tau=4000)).n_steps < 40_000


def test_an_overfitting_loss_stops_after_its_minimum():
    values = np.exp(-STEPS / 20) + STEPS / 2000 + noise(0) / 50
    assert values.argmin() < replay(values).n_steps < 2.5 * values.argmin()


def test_blocks_are_means_of_the_median_filtered_stream():
    values, blocks = decay(n=400), Blocks()
    for value in values:
        blocks.add(value, 0.0)
    padded = np.r_[values[0], values[0], values]
    medians = np.median([padded[:-2], padded[1:-1], padded[2:]], axis=0)
    np.testing.assert_allclose(blocks.levels.full, medians.reshape(-1, 8).mean(axis=1), atol=1e-12)
    assert np.median(blocks.step_noises.full) == pytest.approx(0.1, rel=0.15)


def test_line_agrees_with_scipy():
    fit = stats.linregress(STEPS[:20], decay(n=20))
    assert line(decay(n=20).tolist()) == pytest.approx((-20 * fit.slope, 20 * fit.stderr))


def test_a_solver_that_has_barely_moved_goes_on():
    x = np.linspace(-3, 3, 40)
    y = np.exp(-4 * x**2) + noise(0, 40) / 10

    def residuals(b):
        return b[0] * np.exp(-(((x - b[1]) / b[2]) ** 2)) - y

    def ssd(b):
        return np.sum(residuals(b) ** 2)

    for start in ([1, 4, 0.5], [0.5, 4.5, 0.7], [2, -4.2, 0.6]):
        stop = SteadyStateCallback(signal=ssc.RandomSubsetSSD(residuals))
        alone = optimize.minimize(ssd, start, method="Nelder-Mead").fun
        assert minimize(ssd, start, method="Nelder-Mead", stop=stop).fun < 1.01 * alone


def test_a_subset_signal_is_spared_only_when_it_mirrors_the_objective():
    x = np.linspace(0, 5, 200)
    y = 3 * np.exp(-x) + noise(0, 200)

    def residuals(b):
        return b[0] * np.exp(-b[1] * x) + b[2] - y

    def fit(signal):
        counted = Counted(signal)
        stop = SteadyStateCallback(signal=ssc.RandomSubsetSSD(counted))
        result = minimize(
            lambda b: 7 + np.mean(residuals(b) ** 2), [1, 3, 1], method="Nelder-Mead", stop=stop
        )
        assert result.report.extra_evals == counted.calls
        return result

    same, other = fit(residuals), fit(lambda b: residuals(b)[::2])
    assert same.report.best_value == pytest.approx(np.sum(residuals(same.x) ** 2))
    assert same.report.extra_evals < other.report.extra_evals / 2
