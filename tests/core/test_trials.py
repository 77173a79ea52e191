"""The monitor on searches, with no adapter."""

import pickle

import numpy as np
import pytest
from scipy import optimize

import ssconverge as ssc
from ssconverge._stopping.rules.leaderboard import Leaderboard
from ssconverge.integrations.scipy import SteadyStateCallback

from ..helpers import through_json


@pytest.mark.parametrize("n_objectives", [2, 3, 4])
def test_hypervolume_matches_a_count_of_dominated_points(n_objectives):
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(30, n_objectives))
    points[0], points[1, :] = 1.0, np.eye(n_objectives)[0]
    points[2] = 1 - points[1]
    monitor = ssc.Monitor(kind="trials", mode="max")
    assert not any(map(monitor.update, -points))
    probes = rng.uniform(0, 1.1, size=(100_000, 1, n_objectives))
    counted = (probes >= points).all(axis=2).any(axis=1).mean() * 1.1**n_objectives
    assert monitor.report.best_value == pytest.approx(counted, rel=0.03)


def test_penalties_do_not_inflate_a_searchs_noise():
    board = Leaderboard()
    for loss in [1e10, 3.0, 1e10, 1e10 + 1, 2.0, 1e10, 1e9, 1.0, 1e10 + 2, 1e10]:
        step = board.observe(loss, 2)
    assert step.level == 1.0 and 0 < step.start_up_gap <= 10


def generations(n=1000):
    """A plain genetic algorithm on a noisy bowl: the better half survives, and has mutated children."""
    rng = np.random.default_rng(0)
    members = rng.uniform(-5, 5, (30, 3))
    for _ in range(n):
        values = (members**2).sum(axis=1) + rng.normal(0, 0.1, 30)
        yield values
        parents = members[np.argsort(values)[:15]]
        members = np.r_[parents, parents + rng.normal(0, 0.1, parents.shape)]


def trials(n=600):
    """Random steps around the best point so far."""
    rng, best, least = np.random.default_rng(0), np.full(2, 0.9), np.inf
    for number in range(n):
        point = best + rng.normal(0, 0.3 / (1 + number) ** 0.5, 2)
        value = point @ point + rng.normal(0, 0.001)
        if value < least:
            best, least = point, value
        yield value, point


RUNS = {
    "population": lambda: [(values, {}) for values in generations()],
    "trials": lambda: [(value, {"point": point}) for value, point in trials()],
    "front": lambda: [
        (np.array([value, abs(point[0] - 0.1)]), {"point": point}) for value, point in trials()
    ],
    "hops": lambda: [(float(depth), {}) for depth in np.random.default_rng(0).integers(8, size=2000)],
}


def finish(name, turn=lambda value: value, each=lambda monitor: monitor, **options):
    monitor = ssc.Monitor(kind=name.replace("front", "trials"), **options)
    for value, extra in RUNS[name]():
        monitor = each(monitor)
        if monitor.update(turn(value), **extra):
            break
    return monitor.report


@pytest.mark.parametrize("name", RUNS)
def test_a_search_stops_free_of_units_and_direction(name):
    report = finish(name)
    assert report.reason is ssc.Reason.STEADY and report.best_value < 0.01
    other = finish(name, lambda value: 7 - 1e3 * value, mode="max")
    assert (other.n_steps, other.best_step) == (report.n_steps, report.best_step)
    assert finish(name, caution=2).n_steps > report.n_steps


@pytest.mark.parametrize("name", RUNS)
def test_saving_at_every_step_gives_the_same_stop(name):
    def reloaded(monitor):
        loaded = ssc.Monitor()
        loaded.load_state_dict(through_json(monitor.state_dict()))
        return pickle.loads(pickle.dumps(loaded))

    assert finish(name, each=reloaded) == finish(name)


def test_a_population_stops_where_the_scipy_callback_does():
    stop = SteadyStateCallback()
    with pytest.raises(StopIteration):
        for values in generations():
            stop(optimize.OptimizeResult(x=np.zeros(3), fun=values.min(), population_energies=values))
    assert stop.report == finish("population")


@pytest.mark.parametrize(("kind", "failure"), [("trials", np.nan), ("population", [np.inf, np.nan])])
def test_failed_candidates_do_not_end_a_search(kind, failure):
    monitor = ssc.Monitor(kind=kind)
    assert not any(monitor.update(failure) for _ in range(50))
    assert (monitor.report.n_steps, monitor.report.best_value) == (50, None)


def rastrigin_generations():
    kept = []
    optimize.differential_evolution(
        lambda x: np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x)),
        [(-5.12, 5.12)] * 5,
        rng=0,
        tol=0,
        polish=False,
        callback=lambda intermediate_result: kept.append(intermediate_result.population_energies.copy()),
    )
    return kept


def test_a_rugged_objective_is_not_taken_for_noise():
    monitor, kept = ssc.Monitor(kind="population"), rastrigin_generations()
    assert any(map(monitor.update, kept)) and monitor.report.best_value < kept[-1].min() + 1e-3


def test_measured_noise_stops_a_population_sooner():
    monitor, rng = ssc.Monitor(kind="population"), np.random.default_rng(1)
    assert any(monitor.update(values, signal=rng.normal(0, 0.1, 5)) for values in generations())
    assert monitor.report.n_steps < 100 < finish("population").n_steps
    assert monitor.report.extra_evals == 5 * monitor.report.n_steps


def test_a_budget_or_a_least_gain_stops_a_study_sooner():
    values = np.random.default_rng(0).gamma(2, size=100) / np.arange(1, 101) ** 0.5

    def stop(**options):
        monitor = ssc.Monitor(kind="trials", **options)
        any(monitor.update(ssc.Observation(value, n_params=20)) for value in values)
        return monitor.report.n_steps

    assert stop() == stop(budget=10**6) == 100
    assert 50 < stop(budget=100) < 90 and stop(min_gain=1) == 50


@pytest.mark.parametrize("kind", ["curve", "solver", "trials", "hops"])
def test_a_run_at_its_ideal_stops(kind):
    for mode, sign in (("min", 1), ("max", -1)):
        monitor = ssc.Monitor(kind=kind, mode=mode, ideal=sign * 2)
        assert [monitor.update(sign * value) for value in (5, 3, 2)] == [False, False, True]
        assert f"is the ideal, {sign * 2}" in monitor.report.evidence
    assert ssc.Monitor(kind=kind, ideal=2, min_gain=0.1).update(2.05)
    beaten = ssc.Monitor(kind=kind, ideal=2, min_gain=0.1)
    assert any(map(beaten.update, (5, 1, 2, 0.5))) == (kind == "trials")  # for which it is a goal


def test_an_opening_trial_can_be_the_best():
    monitor = ssc.Monitor(kind="trials", warmup=3)
    any(map(monitor.update, [5, 1, 4, 3, 2]))
    assert (monitor.report.best_step, monitor.report.best_value) == (1, 1)


@pytest.mark.parametrize(
    ("kind", "first", "bad", "cause"),
    [
        ("population", [1, 2], {"value": 1.0}, "generation's values must be one-dimensional"),
        ("population", [1, 2], {"value": []}, "at least one number"),
        ("population", [1, 2], {"value": [1, 2], "signal": []}, "signal must hold"),
        ("trials", 1, {"value": [1, 2]}, "1 objective"),
        ("trials", [1, 2], {"value": 1}, "2 objective"),
        ("trials", 1, {"value": 1, "point": {"a": "relu"}}, r"point\['a'\] must"),
        ("curve", 1, {"value": 1.0, "point": [1]}, "are for a search"),
    ],
)
def test_bad_steps_lose_no_state(kind, first, bad, cause):
    monitor = ssc.Monitor(kind=kind)
    monitor.update(first)
    before = monitor.state_dict()
    with pytest.raises((TypeError, ValueError), match=cause):
        monitor.update(**bad)
    assert monitor.state_dict() == before


def test_a_study_that_is_nearing_its_ideal_goes_on():
    """Each 50 trials halve the distance, which soon is nothing beside the range of blind guesses."""
    values = np.r_[np.arange(100, 1200, 100), 0.5 ** (np.arange(300) / 50)]
    told, untold = (ssc.Monitor(kind="trials", budget=400, ideal=ideal) for ideal in (0, None))
    assert any(map(untold.update, values)) and not any(map(told.update, values))
