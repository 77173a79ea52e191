import numpy as np
import pytest

from ssconverge._search import Front, Leaderboard


@pytest.mark.parametrize("n_objectives", [2, 3, 4])
def test_hypervolume_matches_a_count_of_dominated_points(n_objectives):
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(30, n_objectives))
    points[0], points[1, :] = 1.0, np.eye(n_objectives)[0]
    points[2] = 1 - points[1]
    front = Front(points[:10].tolist())
    volume = [front.add(point) for point in points[10:]][-1]
    probes = rng.uniform(0, 1.1, size=(100_000, 1, n_objectives))
    counted = (probes >= points).all(axis=2).any(axis=1).mean() * 1.1**n_objectives
    assert volume == pytest.approx(counted, rel=0.03)


def test_penalties_do_not_inflate_a_searchs_noise():
    board = Leaderboard()
    for loss in [1e10, 3.0, 1e10, 1e10 + 1, 2.0, 1e10, 1e9, 1.0, 1e10 + 2, 1e10]:
        step = board.observe(loss, 2)
    assert step.level == 1.0 and 0 < step.noise <= 20
