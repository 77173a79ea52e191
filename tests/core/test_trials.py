"""The monitor on searches, with no adapter."""

import pickle

import numpy as np
import pytest
from scipy import optimize

import ssconverge as ssc
from ssconverge._rules.leaderboard import Leaderboard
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
    assert step.level == 1.0 and 0 < step.noise <= 20


def generations(n=400):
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
    "hops": lambda: [(value, {}) for value, _ in trials()],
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
