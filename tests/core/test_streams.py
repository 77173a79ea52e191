"""Curves with one noisy value an iteration, whose loss without the noise is known."""

import re
from itertools import product

import numpy as np
import pytest

import ssconverge as ssc
from ssconverge import Reason

from ..helpers import FAR_BELOW, PAPERS, replay

N_STEPS = 8000
STEPS = np.arange(N_STEPS)
TRUE_LOSSES = {
    "quick": 0.05 + np.exp(-STEPS / 100),
    "slow start": 0.01 + 0.3 / (1 + np.exp((STEPS - 700) / 100)),
    "slow fall": 0.1 + np.exp(-STEPS / 2500),
    "power law": 4 * (1 + STEPS) ** -0.1,
}
# Each has a mean of 1.
NOISES = {
    "2%": lambda rng: rng.normal(1, 0.02, N_STEPS),
    "6%": lambda rng: rng.normal(1, 0.06, N_STEPS),
    "squared errors": lambda rng: rng.chisquare(32, N_STEPS) / 32,
    "heavy-tailed": lambda rng: rng.lognormal(-0.5, 1, N_STEPS),
}
KNOWN = [{}, {"budget": N_STEPS}, {"ideal": 0}, {"budget": N_STEPS, "ideal": 0}]


def stream(shape, noise, seed=0):
    return TRUE_LOSSES[shape] * NOISES[noise](np.random.default_rng(seed))


def run(values, **options):
    monitor = ssc.Monitor(**options)
    monitor.run(values)
    return monitor.report


@pytest.mark.parametrize(("shape", "noise"), list(product(TRUE_LOSSES, NOISES)))
def test_no_stream_stops_far_above_the_loss_that_it_would_reach(shape, noise):
    true = TRUE_LOSSES[shape]
    for seed, known in product(range(2), KNOWN):
        assert true[run(stream(shape, noise, seed), **known).n_steps - 1] < 1.25 * true[-1]


@pytest.mark.parametrize("make", PAPERS)
def test_the_papers_detectors_are_as_safe(make):
    true = TRUE_LOSSES["slow start"]
    report = run(stream("slow start", "squared errors"), budget=N_STEPS, detector=make())
    assert report.stopped and true[report.n_steps - 1] < 1.25 * true[-1]


@pytest.mark.parametrize("known", KNOWN)
def test_a_stream_that_has_settled_stops_and_the_report_gives_its_level(known):
    report = run(stream("quick", "squared errors"), **known)
    assert report.reason is Reason.STEADY and report.n_steps < N_STEPS / 2
    level = float(re.search(r"level is about ([\d.]+\d)", str(report))[1])
    assert level == pytest.approx(0.05, rel=0.06) and report.best_value < 0.6 * level


def test_a_stream_that_goes_below_0_stops_when_it_has_settled():
    values = 3 * np.exp(-STEPS / 300) - 1 + np.random.default_rng(0).normal(0, 0.15, N_STEPS)
    assert 1200 < run(values).n_steps < N_STEPS / 2


def test_a_smooth_curve_has_no_luck():
    assert "luck" not in str(run(1 / (1 + STEPS)))


def test_noise_alone_is_seldom_a_rise():
    rng = np.random.default_rng(0)
    assert sum(run(rng.normal(1, 0.03, 70), ideal=0).stopped for _ in range(100)) <= 1


def test_a_stream_that_gets_worse_stops():
    true = TRUE_LOSSES["quick"] + np.maximum(STEPS - 500, 0) / 500
    report = run(true * NOISES["6%"](np.random.default_rng(0)), ideal=0)
    assert report.reason is Reason.WORSENING and report.n_steps < 1500


def test_one_perfect_minibatch_has_not_reached_the_ideal():
    accuracy = np.random.default_rng(0).binomial(32, np.minimum(0.5 + STEPS / 2000, 1)) / 32
    report = run(accuracy, mode="max", ideal=1)
    assert report.best_step < 800 < 950 < report.n_steps < 1200


def test_assuming_that_a_loss_heads_for_0_only_delays_a_stop():
    rng = np.random.default_rng(0)
    delays = []
    for _ in range(150):
        steps = STEPS[: rng.choice([12, 60, 400])]
        floor, rise = rng.choice([1e-3, 0.3, 50]), rng.choice([0, 0.02])
        true = floor + np.exp(-steps / rng.uniform(1, 30)) + rise * steps
        values = true * rng.normal(1, rng.choice([0, 0.003, 0.05]), len(steps))
        budget = rng.choice([None, len(steps)])
        bare = replay(values, budget=budget).n_steps
        delays.append(bare - replay(values, budget=budget, likely_ideal=FAR_BELOW).n_steps)
    assert min(delays) == 0 < max(delays)


def test_a_minibatch_that_serves_several_steps_is_mostly_seen_as_noise():
    rng = np.random.default_rng(0)
    losses = [np.repeat(rng.chisquare(32, 60) / 32, 5) * np.exp(-STEPS[:300] / 3000) for _ in range(50)]
    assert sum(run(values, ideal=0).stopped for values in losses) <= 10


def test_the_forecast_is_not_capped_by_a_lucky_value():
    values = stream("slow fall", "heavy-tailed")[:2000]
    report = run(values, ideal=0)
    assert report.gain_bound > 10 * report.best_value
