"""Our own steps under noise reach the minimum, and obey all that the solver's steps do."""

import numpy as np
import pytest
from scipy import optimize, special

import ssconverge.integrations.scipy as steady

from ..helpers import Counted

METHODS = ["Nelder-Mead", "Powell", "L-BFGS-B", "SLSQP"]
SIGMA = 0.1


def bowl(x):
    return np.sum((x - 1) ** 2 * np.arange(1, len(x) + 1))


def noisy(true, seed=0, sigma=SIGMA):
    rng = np.random.default_rng(seed)
    return Counted(lambda x: true(x) + rng.normal(0, sigma))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("high", "lowest"), [(None, 0), (50, 0), (0.5, 1.5)])
def test_bounds_do_no_harm_and_are_kept(method, high, lowest):
    def inside(x):
        assert high is None or x.max() <= high
        reached.append(x.max())
        return bowl(x)

    reached, fun = [], noisy(inside)
    result = steady.minimize(fun, [-2.0] * 3, method=method, bounds=[(-50, high)] * 3)
    assert result.success and bowl(result.x) - lowest < SIGMA
    assert result.nfev == fun.calls == len(reached) < 900


@pytest.mark.parametrize("method", METHODS)
def test_a_shallow_well_is_descended(method):
    def well(x):
        return -20 * SIGMA * np.exp(-np.sum((x - 1) ** 2) / 4)

    result = steady.minimize(noisy(well), [-0.5, 0.0], method=method)
    assert well(result.x) < -19 * SIGMA


def test_the_callback_hears_of_our_steps_and_can_end_them():
    call = {"x0": [-1.0] * 3, "method": "L-BFGS-B"}
    solvers_own, fun, heard = optimize.minimize(noisy(optimize.rosen), **call).nfev, noisy(optimize.rosen), []

    def deadline(x):
        heard.append(fun.calls)
        if fun.calls > solvers_own + 50:
            raise StopIteration

    result = steady.minimize(fun, callback=deadline, **call)
    assert not result.success and "callback" in result.message
    assert heard[-1] > solvers_own + 50 and fun.calls - heard[-1] <= 24  # those give the answer's value


@pytest.mark.parametrize("method", ["Nelder-Mead", "Powell"])
@pytest.mark.parametrize("most", [30, 100, 200])
def test_a_limit_on_evaluations_is_kept(method, most):
    fun = noisy(optimize.rosen)
    steady.minimize(fun, [-1.0] * 4, method=method, options={"maxfev": most})
    assert fun.calls <= most


def test_our_steps_count_towards_maxiter():
    points = []
    call = {"method": "L-BFGS-B", "options": {"maxiter": 5}, "callback": points.append}
    result = steady.minimize(noisy(optimize.rosen), [-1.0] * 4, **call)
    assert result.nit == len(points) == 5 and not result.success


@pytest.mark.parametrize("raises", [False, True])
def test_a_point_of_ours_outside_the_domain_loses_nothing(raises):
    def edged(x):
        if x.max() <= 1.1:
            return bowl(x)
        if raises:
            raise ValueError("outside the domain")
        return np.nan

    result = steady.minimize(noisy(edged), [0.0, 0.0], method="Nelder-Mead", options={"fatol": 1, "xatol": 1})
    assert result.x.max() <= 1.1 and bowl(result.x) < 3 * SIGMA
    assert result.fun == pytest.approx(bowl(result.x), abs=SIGMA)


def test_rounding_jitter_costs_next_to_nothing():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(300, 40)).astype("f4")
    labels = (rng.random(300) < special.expit(inputs[:, 0])).astype("f4")

    def loss(w):
        z = inputs @ w.astype("f4")
        terms = np.logaddexp(0, z) - labels * z
        return float(rng.permutation(terms).sum()), (inputs.T @ (special.expit(z) - labels)).astype(float)

    call = {"fun": loss, "x0": np.zeros(40), "jac": True, "method": "L-BFGS-B"}
    theirs, ours = optimize.minimize(**call), steady.minimize(**call)
    assert ours.nfev < theirs.nfev + 70 and ours.fun == pytest.approx(theirs.fun, rel=1e-5)


def test_a_gradient_saves_evaluations():
    rng = np.random.default_rng(1)

    def gradient(x):
        return 2 * (x - 1) * np.arange(1, 13) + rng.normal(0, SIGMA, 12)

    call = {"x0": np.zeros(12), "method": "L-BFGS-B"}
    without, given = (steady.minimize(noisy(bowl), jac=jac, **call) for jac in (None, gradient))
    assert given.success and bowl(given.x) < SIGMA and given.nfev < without.nfev / 2


def test_many_variables_get_a_smaller_model_and_the_result_says_so():
    result = steady.minimize(noisy(bowl), np.zeros(30), method="L-BFGS-B")
    assert bowl(result.x) < 3 * SIGMA and "no pair" in result.message


@pytest.mark.parametrize("seed", range(3))
def test_a_coin_is_not_taken_for_exact(seed):
    rng = np.random.default_rng(seed)
    result = steady.minimize(
        lambda x: float(rng.random() < 0.5 + 0.3 * np.tanh(bowl(x))), [0.0, 0.0], method="Nelder-Mead"
    )
    assert result.fun_stderr > 0.05


def test_a_minimum_far_beyond_the_size_of_the_start_is_a_success():
    result = steady.minimize(noisy(lambda x: np.sum((x / 1000 - 3) ** 2)), [0.0, 0.0], method="Nelder-Mead")
    assert result.success and result.x == pytest.approx(3000, abs=150)


def test_luck_among_rare_counts_is_no_minimum():
    rng = np.random.default_rng(5)
    result = steady.minimize(
        lambda x: rng.poisson(0.155 - 0.15 * np.exp(-np.sum((x - 1) ** 2))), [2.0, 2.0], method="Nelder-Mead"
    )
    assert not result.success or np.abs(result.x - 1).max() < 1


@pytest.mark.parametrize("bounds", [None, [(-5, 5), (0, 300)]])
def test_a_large_variable_that_starts_at_zero_is_not_taken_for_flat(bounds):
    def loss(x):
        return x[0] ** 2 + (x[1] / 100 - 1) ** 2

    for seed in range(10):
        noise = np.random.default_rng(seed).normal
        result = steady.minimize(
            lambda x, noise=noise: loss(x) + noise(0, 0.05), [1.0, 0], method="Nelder-Mead", bounds=bounds
        )
        assert loss(result.x) < 0.15
