import itertools
import pickle

import numpy as np
import pytest

import ssconverge as ssc

from ..helpers import Counted, replay, through_json

DATA = np.array([0.5, -1.0, 2.0, 3.0, -4.0, 0.1])


def residuals(x):
    return DATA - x


def test_level_and_noise_match_all_possible_subsets():
    draws = [2 * sum(r * r for r in subset) for subset in itertools.combinations(DATA, 3)]
    signal = ssc.RandomSubsetSSD(residuals)
    seen = [signal(0.0) for _ in range(400)]
    assert seen[0].level == pytest.approx(np.mean(draws))
    assert seen[0].noise == pytest.approx(np.std(draws))
    assert {round(o.value, 9) for o in seen} == {round(d, 9) for d in draws}


def test_subset_loss_is_a_mean():
    draws = [np.mean(subset) for subset in itertools.combinations(DATA, 2)]
    seen = ssc.RandomSubsetLoss(residuals, fraction=1 / 3)(0.0)
    assert (seen.level, seen.noise) == pytest.approx((DATA.mean(), np.std(draws)))


@pytest.mark.parametrize("make", [ssc.RandomSubsetSSD, ssc.RandomSubsetLoss])
def test_subsets_come_from_the_signals_own_generator(make):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    signal, loaded = make(residuals, rng=None), make(residuals, rng=np.random.default_rng(5))
    signal(0.0)
    loaded.load_state_dict(through_json(signal.state_dict()))
    unpickled = pickle.loads(pickle.dumps(signal))
    runs = [[each(0.0) for _ in range(9)] for each in (signal, loaded, unpickled)]
    assert runs[0] == runs[1] == runs[2]
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize(("mode", "worst"), [("min", 3.0), ("max", 1.0)])
def test_worst_follows_the_direction(mode, worst):
    fun = Counted(lambda x, draws=itertools.cycle([2, 3, 1]): next(draws))  # noqa: B008
    signal = ssc.WorstOfN(fun)
    report = replay([signal(None), signal(None)], mode=mode)
    assert report.best_value == worst
    assert report.extra_evals == fun.calls == 6
    assert "6 extra evaluations" in str(report)


@pytest.mark.filterwarnings("error")
def test_a_non_finite_sample_spoils_only_its_step():
    steps = [
        ssc.RandomSubsetSSD(lambda x: np.r_[DATA, np.inf])(0),
        ssc.WorstOfN(lambda x, draws=iter([1.0, np.nan, 2.0]): next(draws))(0),  # noqa: B008
    ]
    assert replay(steps).best_value is None


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ssc.RandomSubsetSSD(DATA), "residuals must be callable"),
        (lambda: ssc.RandomSubsetSSD(residuals, fraction=1), "fraction must be above 0 and below 1"),
        (lambda: ssc.RandomSubsetSSD(residuals, rng="a"), "rng must be"),
        (lambda: ssc.RandomSubsetLoss(lambda x: 0.3)(0), "one value a sample"),
        (lambda: ssc.WorstOfN(abs, n=0), "n must be at least 1"),
        (lambda: ssc.WorstOfN(residuals)(0), "must be one number"),
        (lambda: ssc.Observation(1.0, noise=-1), "noise must be at least 0"),
    ],
)
def test_bad_input(build, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        build()
