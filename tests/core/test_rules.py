"""The waits, tests and vetoes for a curve and its learning rate, as docs/how-it-works.md describes them."""

import numpy as np
import pytest

from ssconverge import Monitor, Observation, Reason
from ssconverge._stopping.metric_names import guess_ideal as ideal_of

from ..helpers import FAR_BELOW, replay, through_json

STEPS = np.arange(1000)
SETTLED = 1 + 0.5**STEPS
ZIGZAG = (-1.0) ** STEPS  # noise with no luck in it


def noise(size):
    return np.random.default_rng(0).normal(0, size, len(STEPS))


def scheduled(values, rates, *, hold=False, reducible=False, **options):
    monitor = Monitor(**options)
    for value, rate in zip(values, rates):
        if monitor.update(value, lr=rate, hold=hold, reducible=reducible):
            break
    return monitor.report


def test_nan_in_the_warm_up_stops_nothing():
    assert replay([np.nan] * 30, warmup=20).n_steps == 21


def test_nan_does_not_end_an_opening_penalty():
    report = replay([9.0, 9.0, np.nan, *[9.0] * 20])
    assert "Every value so far is the same" in report.evidence


def test_a_penalty_that_follows_the_warm_up_is_no_evidence():
    report = replay([3.0, 2.0, *[9.0] * 20], warmup=2)
    assert "Every value so far is the same" in report.evidence


def test_an_opening_penalty_is_no_progress():
    values = 1 + 1 / (1 + STEPS)
    assert replay([1e9] * 5 + list(values)).n_steps == 5 + replay(values).n_steps


def test_the_ideal_in_the_warm_up_stops_nothing():
    assert not replay([1.0, 0.0, 3.0, 2.0], ideal=0, warmup=2).stopped


def test_a_beaten_ideal_is_ignored_but_a_study_stops_there():
    assert not replay([2.0, -1.0], ideal=0).stopped
    assert replay([2.0, -1.0], ideal=0, kind="trials").stopped


@pytest.mark.parametrize(("scatter", "stops"), [(None, True), (0.01, True), (0.1, False)])
def test_a_lucky_draw_near_the_ideal_has_not_reached_it(scatter, stops):
    assert replay([1.0, Observation(0.05, scatter=scatter)], ideal=0, min_gain=0.1).stopped == stops


def test_the_ideal_itself_is_reached_whatever_the_noise():
    assert replay([1.0, Observation(0.0, scatter=0.1)], ideal=0).stopped


@pytest.mark.parametrize(
    ("opening", "budget", "wait"), [([0.5], None, 8), ([], None, 300), ([], 100, 35), ([], 10, 8)]
)
def test_a_guessed_ideal_must_stand_unbeaten(opening, budget, wait):
    report = replay(opening + [1.0] * 400, mode="max", ideal=ideal_of("accuracy", "max"), budget=budget)
    assert report.n_steps == len(opening) + 1 + wait


@pytest.mark.parametrize(
    ("options", "wait"),
    [({}, 8), ({"caution": 0.25}, 8), ({"caution": 2}, 16), ({"budget": 100}, 15), ({"budget": 1000}, 40)],
)
def test_a_plain_rise_stops_when_the_opening_wait_ends(options, wait):
    report = replay(1.0 + STEPS, ideal=0, **options)
    assert (report.reason, report.n_steps) == (Reason.WORSENING, wait)


@pytest.mark.parametrize(("budget", "wait"), [(None, 1500), (200, 70), (10_000, 1500)])
def test_a_run_that_has_not_moved_may_be_a_slow_start(budget, wait):
    values = np.random.default_rng(0).normal(1, 0.01, 3000)
    assert wait <= replay(values, budget=budget).n_steps < 2 * wait


@pytest.mark.parametrize("average", [False, True])
def test_a_quiet_flat_start_is_waited_out_too(average):
    values = 1 + 1e-4 * ZIGZAG
    assert replay(values, ideal=0, average=average, min_gain=0.01).n_steps >= 300


@pytest.mark.parametrize(("drift", "waits"), [(1e-5, True), (1.0, False)])
def test_only_a_large_rise_cuts_short_the_wait_for_a_slow_start(drift, waits):
    values = 1 + drift * (14 * (STEPS >= 4) + ZIGZAG + 1)
    values[:4] = 1 + drift * np.array([1, 0, 1, 0])
    assert replay(values[:20], ideal=0).stopped != waits


@pytest.mark.parametrize(("rise", "stops"), [(0.03, False), (0.3, True)])
def test_only_a_rise_of_a_tenth_of_the_progress_overrides_a_drop_ahead(rise, stops):
    values = SETTLED[:200] + rise * (STEPS[:200] >= 20)
    assert scheduled(values, np.ones(200), hold=True).stopped == stops


def test_a_rise_waits_until_the_best_value_is_half_a_run_old():
    values = np.r_[np.linspace(2, 1, 20), np.linspace(1.1, 5, 40)]
    report = replay(values)
    assert report.reason is Reason.WORSENING
    assert report.n_steps >= 30


def test_a_slow_rise_is_called_worsening_and_a_flat_curve_steady():
    assert replay(1 + 0.1**STEPS + 1e-4 * STEPS).reason is Reason.WORSENING
    assert replay(SETTLED).reason is Reason.STEADY


def test_a_known_ideal_lets_a_quiet_curve_stop_on_its_recent_pace():
    values = 1 + 0.8**STEPS
    report = replay(values, ideal=0)
    assert report.evidence.startswith("At the latest pace")
    assert 30 <= report.n_steps < replay(values).n_steps


@pytest.mark.parametrize("known", [{}, {"ideal": 0}, {"likely_ideal": 0}])
def test_averaged_weights_need_less_evidence(known):
    assert replay(SETTLED, average=True, **known).n_steps < 30 <= replay(SETTLED, **known).n_steps


@pytest.mark.parametrize("known", [{}, {"ideal": 0}, {"likely_ideal": 0}])
def test_averaged_weights_that_still_gain_go_on(known):
    assert not replay(1 / np.sqrt(1 + STEPS[:100]), average=True, **known).stopped


def test_averaged_weights_are_weighed_against_the_distance_that_is_left():
    values = 0.02 + 1 / (1 + STEPS) ** 2
    bare = replay(values, average=True, likely_ideal=FAR_BELOW)
    for known in ({"ideal": 0}, {"likely_ideal": 0}):
        assert replay(values, average=True, **known).n_steps > bare.n_steps


def test_averaged_weights_far_from_their_ideal_stop_on_a_small_share_of_the_distance():
    values = 100 + 1 / (1 + STEPS)
    assert replay(values, average=True, ideal=0).n_steps < replay(values, average=True).n_steps


def test_noise_between_repeats_excuses_a_gain():
    values = SETTLED[:200] - 0.02 * np.log1p(STEPS[:200])
    assert not replay(values).stopped
    assert replay([Observation(value, scatter=0.1) for value in values]).stopped


@pytest.mark.parametrize("options", [{}, {"ideal": 0}, {"budget": 100}])
def test_a_ramp_under_min_gain_stops_at_the_first_slope_test(options):
    values = 10 - 0.01 * STEPS[:100]
    assert not replay(values, **options).stopped
    assert replay(values, min_gain=1, **options).n_steps == 30


@pytest.mark.parametrize("values", [10 - 0.01 * STEPS, 0.2 + 5 * np.exp(-STEPS / 300)])
def test_min_gain_is_weighed_against_all_that_a_curve_which_is_not_slowing_would_gain(values):
    assert replay(values, min_gain=0.5, budget=1000).best_value < values[-1] + 0.5


@pytest.mark.parametrize("budget", [None, 300])
@pytest.mark.parametrize("at", range(40, 140, 10))
def test_a_spike_of_two_steps_does_not_stop_a_falling_curve(at, budget):
    values = 0.2 + np.exp(-STEPS[:300] / 80)
    values[at : at + 2] = 3, 2
    assert not replay(values, budget=budget).stopped


def test_a_cycle_does_not_stop_a_falling_curve():
    assert not replay((0.3 + np.exp(-STEPS / 80) + 0.1 * np.sin(STEPS / 4) + noise(0.01))[:300]).stopped


@pytest.mark.parametrize("growth", [2, 10])
def test_a_loss_that_explodes_is_getting_worse(growth):
    values = np.r_[0.3 + np.exp(-STEPS[:30] / 20), 0.55 * float(growth) ** STEPS[:100]]
    assert replay(values, budget=300).reason is Reason.WORSENING


def test_min_gain_counts_in_the_test_of_no_improvement():
    report = replay(10 - 0.01 * STEPS, budget=40, min_gain=1)
    assert report.n_steps == 0.35 * 40


def test_the_forecast_of_a_curve_that_has_just_settled_follows_its_recent_pace():
    values = np.r_[SETTLED[:20], np.linspace(1, 0.95, 8), np.full(12, 0.95)]
    monitor = Monitor(ideal=0)
    for value in values:
        monitor.update(value, hold="the last value")
    assert monitor.report.expected_gain < 0.05 / 4


def test_there_is_no_forecast_in_the_first_steps():
    assert replay(SETTLED[:7]).expected_gain is None
    assert replay(SETTLED[:8]).expected_gain > 0


def test_an_observation_with_a_part_that_is_nan_is_not_finite():
    assert replay([Observation(1.0, scatter=np.nan)] * 5).reason is Reason.NON_FINITE


def test_a_rise_within_the_noise_is_not_worsening():
    values = 1 + 0.01 * ZIGZAG[:60] + 0.03 * (STEPS[:60] >= 4)
    assert not replay(values, ideal=0).stopped


@pytest.mark.parametrize("step", [20, 190])
def test_one_lucky_value_does_not_make_the_rest_a_rise(step):
    values = SETTLED[:400].copy()
    values[step] = 0.0
    assert not scheduled(values, np.ones(400), hold=True).stopped


def test_one_bad_value_is_no_rise():
    values = np.maximum(2 - STEPS[:28] / 4, 1)
    values[20] = 5.0
    assert not replay(values).stopped


@pytest.mark.parametrize("values", [1 + 0.3**STEPS, 1 + (STEPS < 2) + 0.02 * ZIGZAG], ids=["exact", "noisy"])
def test_no_improvement_stops_a_run_at_35_percent_of_its_budget(values):
    assert replay(values, budget=60).n_steps == 21


def test_with_an_ideal_the_noise_does_not_make_a_gain_small():
    values = 0.3 + (STEPS[:29] < 2) + 0.02 * ZIGZAG[:29]
    assert not replay(values, budget=60, ideal=0).stopped


@pytest.mark.parametrize(("power", "stops"), [(0.03, True), (0.15, False)])
def test_a_gain_of_over_5_percent_of_the_likely_distance_is_worth_going_on_for(power, stops):
    values = 1e4 * 0.7 ** STEPS[:200] + (1 + STEPS[:200]) ** -power  # a doubling gains 2% or 11%
    assert replay(values, likely_ideal=FAR_BELOW).stopped
    assert replay(values, likely_ideal=0).stopped == replay(values).stopped == stops


def test_a_run_that_outlasts_its_budget_is_judged_as_if_it_had_none():
    values = 1 + noise(0.01)
    assert replay(values, budget=5).n_steps == replay(values).n_steps


def test_caution_doubles_the_wait_for_the_recent_pace():
    assert replay(SETTLED, ideal=0, caution=2).n_steps == 60


# Learning rates


@pytest.mark.parametrize(("factor", "restarts"), [(0.5, True), (2, True), (0.9, False), (1.005, False)])
def test_a_sudden_drop_or_a_raise_of_the_rate_restarts_the_evidence(factor, restarts):
    report = scheduled(SETTLED, np.where(STEPS < 20, 1, factor))
    assert report.n_steps == (20 + 30 if restarts else 30)


def test_a_raise_is_measured_from_the_lowest_rate_of_a_decay():
    rates = np.where(STEPS < 20, 0.95**STEPS, 1)
    assert scheduled(SETTLED, rates).n_steps == 20 + 30


def test_a_steep_smooth_decay_restarts_the_evidence_only_where_it_begins():
    assert scheduled(SETTLED, 0.82**STEPS).n_steps == 1 + 30


def test_a_drop_of_a_negligible_rate_restarts_nothing():
    rates = np.select([STEPS < 10, STEPS < 20], [1, 1e-3], 1e-4)
    assert scheduled(SETTLED, rates).n_steps == 10 + 30


def plateau_scheduler(gains, jitter=0.0, factor=0.5):
    """The rate is cut every 50 steps, and each cut brings the next of the gains."""
    n_cuts = STEPS // 50
    gained = np.cumsum([0, *gains, *[0] * 20])[n_cuts]
    return scheduled(SETTLED - gained + jitter * ZIGZAG, factor**n_cuts, reducible=True)


@pytest.mark.parametrize("factor", [0.5, 0.9])
@pytest.mark.parametrize("n_helpful", [0, 1, 3])
def test_a_run_ends_after_the_first_cut_that_does_not_help(n_helpful, factor):
    report = plateau_scheduler([0.1] * n_helpful, factor=factor)
    assert report.n_steps // 50 == n_helpful + 1


def test_a_cut_that_gains_little_beside_the_earlier_ones_has_not_helped():
    assert plateau_scheduler([0.5, 0.001, 0.001]).n_steps // 50 == 2


def test_a_cut_that_gains_less_than_the_noise_has_not_helped():
    assert plateau_scheduler([0.0005] * 5, jitter=0.001).n_steps // 50 == 1


def test_cuts_that_follow_a_useless_one_do_not_put_off_the_stop():
    values = np.maximum(2 - STEPS / 4, 1)
    assert scheduled(values, 0.5 ** (STEPS // 10), reducible=True).n_steps == 10 + 30


def test_a_raise_of_the_rate_is_no_cut():
    report = scheduled(SETTLED[:200], np.where(STEPS < 60, 1, 2), reducible=True)
    assert report.evidence.endswith("another cut of the learning rate.")


def test_a_cut_at_the_second_step_can_help():
    report = scheduled(SETTLED[:200], np.where(STEPS < 1, 1, 0.5), reducible=True)
    assert report.evidence.endswith("another cut of the learning rate.")


def test_averaged_weights_do_not_wait_for_a_decay():
    rates = 0.99 ** STEPS[:200]
    assert not scheduled(SETTLED, rates, hold=True).stopped
    assert scheduled(SETTLED, rates, hold=True, average=True).n_steps < 30


def test_a_warm_up_is_not_taken_for_a_decay():
    report = scheduled(SETTLED, 1.0 + STEPS[:20], hold=True, average=True)
    assert report.evidence.endswith("a scheduled change of the learning rate.")


def test_a_decay_is_waited_for_until_the_rate_is_constant():
    monitor = Monitor()
    for step, value in enumerate(SETTLED):
        if monitor.update(value, lr=0.99 ** min(step, 100), hold=step < 50):
            break
    assert step == 101


def test_a_rise_is_excused_only_while_a_raise_of_the_rate_is_recent():
    values = SETTLED + 0.02 * np.maximum(STEPS - 50, 0)
    monitor = Monitor()
    for step, value in enumerate(values):
        if monitor.update(value, lr=1 if step < 50 else 2, hold=True):
            break
    assert monitor.report.reason is Reason.WORSENING
    assert 2 * 50 <= step < 110


@pytest.mark.parametrize("hold", [False, True])
def test_a_recorded_curve_stops_where_single_updates_do(hold):
    steps = np.arange(6000)
    values = 1 + np.exp(-steps / 300) + 0.001 * np.maximum(steps - 2500, 0)
    rates = np.where(steps < 2000, 0.9995**steps, 0.5)
    monitor = Monitor()
    monitor.run(values, lr=rates, hold=np.full(6000, hold))
    assert monitor.report.n_steps == scheduled(values, rates, hold=hold).n_steps


def test_a_warm_up_in_tiny_steps_restarts_the_evidence():
    assert scheduled(SETTLED, 1.004 ** np.minimum(STEPS, 21)).n_steps == 21 + 30


def test_a_scheduler_that_has_not_cut_yet_keeps_the_evidence():
    report = scheduled(SETTLED[:40], np.ones(40), reducible=True)
    assert not report.evidence.startswith("Too little evidence")


@pytest.mark.parametrize("hold", [True, "the second stage"])
def test_a_saved_run_knows_what_it_waits_for(hold):
    monitor = Monitor()
    for value in SETTLED[:40]:
        monitor.update(value, hold=hold)
    loaded = Monitor()
    loaded.load_state_dict(through_json(monitor.state_dict()))
    assert "A stop waits for" in loaded.report.evidence
    assert loaded.report == monitor.report


@pytest.mark.parametrize(
    ("values", "options", "n_steps"),
    [
        ([0.42, 0.35, 0.37, 0.39, 0.41, 0.43], {}, 5),
        ([0.42, 0.35, 0.37, 0.39, 0.41, 0.43], {"caution": 2}, None),
        ([0.42, 0.35, 0.37, 0.39, 0.41, 0.43], {"budget": 100}, None),  # in the opening wait
        ([0.42, 0.35, 0.351, 0.352, 0.353, 0.354], {}, None),  # too small
        ([0.42, 0.35, 0.37, 0.39, 0.9, 0.95], {}, None),  # a leap
        ([0.42, 0.35, 0.41, 0.40, 0.39, 0.38], {}, None),  # coming back
        ([0.40, 0.59, 0.53, 0.75, 0.53, 0.62], {}, None),  # a zigzag
        ([0.6, 0.5, 0.45, 0.42, 0.4, 0.35, 0.37, 0.39, 0.41], {}, None),  # after the first 8 steps
    ],
)
def test_a_steady_rise_in_the_first_steps(values, options, n_steps):
    report = replay(values, **{"budget": 12, "likely_ideal": 0} | options)
    assert (report.n_steps if report.stopped else None) == n_steps
