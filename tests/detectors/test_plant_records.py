"""Records as plants and rigs give them: the stretches are those that an engineer would draw."""

import numpy as np
import pandas as pd
import pytest

import ssconverge as ssc
from benchmarks import faults, plants
from ssconverge._offline.stretches import pelt
from ssconverge._offline.stretches.noise import NoiseModel

STEADY, UNDECIDED = ssc.State.STEADY, ssc.State.UNDECIDED


def white(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def verdicts(values, **options):
    return [(s.state, s.start, s.stop) for s in ssc.find_stretches(values, **options)]


def test_generated_records():
    records = [plants.record(seed, most_levels=20) for seed in range(500, 536)]
    found, wrong = np.transpose([plants.score(record, plants.ours(record.values)) for record in records])
    assert found.mean() > 0.97 and found.min() >= 0.5 and wrong.max() < 0.02


def test_many_operating_points():
    levels = np.cumsum(np.random.default_rng(0).choice([-30, 30], 1700))
    assert len(plants.ours(np.repeat(levels, 25) + white(42_500))) > 1690


def test_a_rig_that_starts_from_exact_zeros():
    speeds = np.r_[np.zeros(30), np.repeat([1200, 1600, 2000], 200) + 3 * white(600)]
    means = [s.mean[0] for s in ssc.find_stretches(speeds) if s.state is STEADY]
    assert means == pytest.approx([0, 1200, 1600, 2000], abs=1)


def test_an_on_off_tag_keeps_its_states():
    lengths = [400, 30, 3, 300, 4, 25] * 4
    valve = np.repeat([0, 1] * 12, lengths)
    means = [s.mean[0] for s in ssc.find_stretches(valve) if s.state is STEADY]
    assert means == [index % 2 for index, length in enumerate(lengths) if length >= 20]


@pytest.mark.parametrize("width", [3, 12])
def test_a_smooth_run_settles(width):
    values = plants.smooth(np.random.default_rng(0), 4000, width) - 50 * np.exp(-np.arange(4000) / 80)
    [(start, stop)] = plants.ours(values)
    assert 200 < start < 900 and stop == 4000


def test_with_a_baseline_a_long_drift_leaves_the_rest_before_it():
    noise = plants.red(np.random.default_rng(0), 7000, 0.8)
    values = np.r_[np.zeros(1000), np.linspace(0, 8, 5000)] + noise[1000:]
    state, _, stop = verdicts(values, baseline=noise[:1000])[0]
    assert state is STEADY and 600 < stop < 1500


def test_a_dead_column_is_not_steady():
    frame = pd.DataFrame({"flow": np.r_[white(50), np.full(150, np.nan)], "level": white(200, 1)})
    assert verdicts(frame) == [(STEADY, 0, 50), (UNDECIDED, 50, 200)]
    assert [s.missing for s in ssc.find_stretches(frame)] == [[], ["flow"]]


def test_a_gap_in_a_time_index_ends_a_stretch_and_a_name_is_kept():
    series = pd.Series(
        white(300), pd.date_range("2026-01-01", periods=300, freq="min", tz="UTC"), name="flow"
    )
    found = ssc.find_stretches(series.drop(series.index[107:200]))
    assert [(s.state, s.start) for s in found] == [(STEADY, 0), (UNDECIDED, 107), (STEADY, 108)]
    assert found[0].mean["flow"] == found[0].mean[0] == pytest.approx(series.iloc[:107].mean())


def test_missing_values_of_each_kind_are_passed_over():
    values, is_bad = white(200), np.arange(200) % 9 < 2
    masked = np.ma.array(np.where(is_bad, -9999, values), mask=is_bad)
    nullable = pd.DataFrame({0: pd.array(values, "Float64")}).mask(is_bad[:, None])
    for record in (masked, nullable, nullable.astype(object)):
        [stretch] = ssc.find_stretches(record)
        assert stretch.state is STEADY and stretch.mean[0] == pytest.approx(values[~is_bad].mean())
    with pytest.raises(TypeError, match="'tag'"):
        ssc.find_stretches(nullable.assign(tag="a"))


def test_long_rests_do_not_make_noise_look_like_moves():
    values = np.r_[np.zeros(600), np.repeat([50, 53], 300) + white(600), np.zeros(600)]
    assert np.ravel(plants.ours(values)) == pytest.approx([0, 600, 600, 900, 900, 1200, 1200, 1800], abs=5)


@pytest.mark.parametrize("every", [10, 25])
def test_readings_that_are_joined_by_straight_lines(every):
    readings = np.repeat([10, 14, 12], 60) + 0.2 * white(180)
    values = np.interp(np.arange(180 * every), every * np.arange(180), readings).round(4)
    means = [values[start:stop].mean() for start, stop in plants.ours(values)]
    assert means == pytest.approx([10, 14, 12], abs=0.1)


def test_a_shuffled_time_index_is_refused():
    series = pd.Series(white(300), pd.date_range("2026-01-01", periods=300, freq="min"))
    with pytest.raises(ValueError, match="sort_index"):
        ssc.find_stretches(series.sample(frac=1, random_state=0))


def test_a_short_part_with_a_step_in_it_is_not_one_level():
    rng = np.random.default_rng(0)
    truth = np.repeat(np.cumsum(rng.choice([-9.0, 9.0, -40.0, 40.0], 120)), 70)
    truth = np.convolve(np.pad(truth, 6, "edge"), np.ones(13) / 13, "valid")
    record = plants.Record("white", truth + white(len(truth)), truth, [(0, 50)])
    assert plants.score(record, plants.ours(record.values))[1] < 0.02


@pytest.mark.parametrize("seed", [15, 336, 958, 1036, 1469, 20299])
def test_moves_that_a_freely_fitted_noise_would_absorb(seed):
    record = plants.record(seed, most_levels=40)
    found, wrong = plants.score(record, plants.ours(record.values))
    assert found == 1 and wrong < 0.01


@pytest.mark.parametrize("n_levels", [10, 2000])
def test_small_steps_back_and_forth_are_not_noise(n_levels):
    truth = np.repeat(np.arange(n_levels) % 2 * 5.0, np.random.default_rng(0).integers(60, 120, n_levels))
    assert len(plants.ours(truth + white(len(truth)))) == pytest.approx(n_levels, rel=0.005)


def test_a_small_pulse_is_seen_in_a_long_record():
    values = white(200_000)
    values[70_010:70_050] += 2.5
    assert np.ravel(plants.ours(values)) == pytest.approx([0, 70_010, 70_010, 70_050, 70_050, 200_000], abs=5)


def test_a_slow_noise_is_steady_on_both_sides_of_a_step():
    step = np.repeat([0, 5], 1000)
    found = [plants.ours(step + plants.red(np.random.default_rng(seed), 2000, 0.99)) for seed in range(30)]
    assert sum(len(spans) == 2 for spans in found) >= 28


def test_a_coarse_sensor_that_dwells_on_the_next_value_is_steady():
    values = np.round(np.repeat([0, 40], 1500) + 0.3 * plants.red(np.random.default_rng(0), 3000, 0.8))
    assert np.ravel(plants.ours(values)) == pytest.approx([0, 1500, 1500, 3000], abs=3)


def test_a_baseline_that_is_not_steady_gets_a_warning():
    frame = pd.DataFrame({"flow": white(400), "level": white(400, 1)})
    with pytest.warns(UserWarning, match="'level' is far from steady") as caught:
        ssc.find_stretches(frame, baseline=frame.assign(level=frame.level + np.linspace(0, 15, 400)))
    assert len(caught) == 1


@pytest.mark.parametrize("tolerance", [None, 1])
def test_each_setpoint_is_a_stretch(tolerance):
    levels = np.cumsum(np.random.default_rng(0).choice([-10.0, 10.0], 30))
    found = ssc.find_stretches(np.repeat(levels, 200), tolerance=tolerance)
    assert [s.mean[0] for s in found if s.state is STEADY] == levels.tolist()


def test_a_pump_that_never_rests_is_not_steady():
    pump = np.repeat(np.arange(100) % 2, np.random.default_rng(0).integers(4, 19, 100))
    assert not plants.ours(pump)


def test_a_coarse_sensor_between_two_values_is_no_switch():
    values = np.round(20.3 + 0.2 * plants.red(np.random.default_rng(0), 3000, 0.9))
    assert plants.ours(values) == [(0, 3000)]


@pytest.mark.parametrize("noise", [0.003, 0.3])
@pytest.mark.parametrize("holds", [(10, 70), (60, 200)])
def test_a_loop_whose_setpoint_keeps_moving_is_not_noise(holds, noise):
    rng = np.random.default_rng(0)
    setpoint = np.repeat(rng.uniform(0, 100, 200), rng.integers(*holds, 200))[:3000]
    truth = pd.Series(setpoint).ewm(alpha=0.06, adjust=False).mean().to_numpy()
    for start, stop in plants.ours(truth + noise * white(3000)):
        assert np.ptp(truth[start:stop]) < 15


@pytest.mark.parametrize("amplitude", [5, 100])
def test_an_oscillation_that_begins_and_ends(amplitude):
    time = np.arange(3000)
    values = white(3000) + (np.abs(time - 1500) < 500) * amplitude * np.sin(time / 5)
    assert np.ravel(plants.ours(values)) == pytest.approx([0, 1000, 2000, 3000], abs=25)


def test_the_standard_error_sees_a_slow_wander_under_white_noise():
    records = [0.2 * plants.red(np.random.default_rng(seed), 5000, 0.99) + white(5000) for seed in range(10)]
    errors = [ssc.find_stretches(values, tolerance=1)[0].stderr[0] for values in records]
    assert np.median(errors) == pytest.approx(((1 + 0.2**2 * 199) / 5000) ** 0.5, rel=0.25)


def test_a_steady_stretch_that_misleads_gets_a_warning():
    with pytest.warns(UserWarning, match="Spikes in column 0"):
        ssc.find_stretches(np.where(np.arange(600) == 200, -9999, white(600)))
    with pytest.warns(UserWarning, match="try its log"):
        ssc.find_stretches(10 ** (-np.arange(3000) / 300) * np.exp(0.1 * white(3000)))


def test_a_gap_between_periods_ends_a_stretch():
    series = pd.Series(white(300), pd.period_range("2026-01-01", periods=300, freq="h"))
    assert (UNDECIDED, 100, 101) in verdicts(series.drop(series.index[100:200]))


@pytest.mark.parametrize("fault", faults.FAULTS)
def test_a_fault_does_not_undo_the_rest_before_it(fault):
    assert faults.scores(3, fault) == [True] * 4


def test_a_lone_signal_keeps_its_rest_before_a_ringing():
    time = np.maximum(np.arange(960) - 160, 0)
    (start, stop), *_ = plants.ours(white(960) + 30 * np.exp(-time / 400) * np.sin(time / 20))
    assert start == 0
    assert 140 <= stop <= 170


def test_a_drift_from_the_first_row_is_no_rest_beside_a_column_that_rests():
    time = np.arange(2000)
    record = np.column_stack([white(2000) + 0.01 * time, white(2000, 1) + 9 * (time >= 120)])
    assert plants.ours(record) == []


def test_small_steps_in_slow_noise_after_a_rest_keep_their_levels():
    assert np.mean([faults.levels_found(seed) for seed in range(10)]) >= 0.95


def test_a_fit_to_what_has_no_noise_stays_finite():
    found = plants.record(129, 60)
    assert plants.score(found, plants.ours(found.values))[0] == 1


def test_a_spell_of_louder_noise_is_no_move():
    loudness = np.where(np.abs(np.arange(2000) - 1400) < 200, 3, 1)
    whole = [plants.ours(loudness * white(2000, seed)) == [(0, 2000)] for seed in range(10)]
    assert sum(whole) >= 8


def test_a_short_rest_before_a_long_drift_needs_no_baseline():
    drift = 15 * np.maximum(np.arange(1500) - 100, 0) / 1400
    stops = [dict(plants.ours(white(1500, seed) + drift)).get(0, 0) for seed in range(20)]
    assert sum(80 <= stop <= 250 for stop in stops) >= 16


def test_the_search_by_loops_finds_what_that_by_arrays_does():
    values = white(3000) + np.interp(np.arange(3000), [500, 900, 2000, 2001], [0, 9, 9, 3])
    sums = pelt.running_sums(values, np.ones(3000), NoiseModel(np.array([0.1]), 1.0, 1.0), 30.0)
    by_arrays, by_loops = (pelt.cut(sums, 0, 3000, [], compiles) for compiles in (False, True))
    assert by_arrays == by_loops
    assert [piece.start for piece in by_loops] == pytest.approx([0, 500, 900, 2001], abs=25)
