"""Objectives that repeat exactly but are rough, noise that vanishes, and noise with active constraints."""

import math
import zlib

import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import ssconverge.integrations.scipy as steady
from ssconverge.integrations.scipy import SteadyStateCallback

from ..helpers import Counted, skip_without_hook, through_json

pytestmark = pytest.mark.filterwarnings("ignore:delta_grad == 0.0")  # of trust-constr, on its own too
CENTRE, START = np.array([1.0, 2.0, -1.5]), [4.0, 5.0, 2.0]
METHODS = ["Nelder-Mead", "Powell", "BFGS", "L-BFGS-B", "SLSQP"]


def bowl(x):
    return np.sum((x - CENTRE) ** 2)


def chaotic(x):
    return bowl(x) + np.random.default_rng(zlib.crc32(x.tobytes())).normal(0, 0.1)


ROUGH = {
    "rounded value": lambda x: round(bowl(x), 1),
    "rounded point": lambda x: bowl(np.round(x * 5) / 5),
    "chaotic": chaotic,
}


def shares_under_limits(x):
    """Less those of a normal distribution with mean 10 and standard deviation 2."""
    sample = x[0] + x[1] * np.random.default_rng(1).normal(size=(4000, 1))
    return (sample < [7.437, 10, 12.563]).mean(axis=0) - [0.1, 0.5, 0.9]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ROUGH)
def test_roughness_is_treated_as_noise(kind, method):
    result = steady.minimize(ROUGH[kind], START, method=method, stop=SteadyStateCallback(noisy=True))
    assert result.success and bowl(result.x) < 0.06
    assert result.fun == ROUGH[kind](result.x) == result.report.best_value
    assert 0 < result.fun_stderr < 1


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP"])
def test_a_fixed_seed_is_noticed_with_no_option(method):
    def misfit(x):
        return np.sum(shares_under_limits(x) ** 2)

    theirs = optimize.minimize(misfit, [8.0, 3.0], method=method)
    assert theirs.success and theirs.x.tolist() == [8, 3]
    ours = steady.minimize(misfit, [8.0, 3.0], method=method)
    assert ours.success and ours.x == pytest.approx([10, 2], abs=0.15)


@pytest.mark.parametrize("noisy", [False, True])
def test_a_fit_with_a_fixed_seed(noisy):
    skip_without_hook("least_squares")
    result = steady.least_squares(shares_under_limits, [8.0, 3.0], stop=SteadyStateCallback(noisy=noisy))
    assert result.x == pytest.approx([10, 2], abs=0.15)
    assert result.fun.tolist() == shares_under_limits(result.x).tolist()


@pytest.mark.parametrize("name", ["differential_evolution", "basinhopping", "dual_annealing"])
def test_a_global_search_takes_roughness_as_noise(name):
    where, options = (START, {"niter": 5}) if name == "basinhopping" else ([(-6, 6)] * 3, {"maxiter": 100})
    result = getattr(steady, name)(chaotic, where, rng=0, stop=SteadyStateCallback(noisy=True), **options)
    assert bowl(result.x) < 0.03


def test_an_ode_solvers_jitter():
    times = np.linspace(0, 10, 11)

    def misfit(x):
        found = integrate.solve_ivp(
            lambda t, y: [y[1], -x[0] * y[0] - x[1] * y[1]], (0, 10), [1, 0], t_eval=times, rtol=0.01
        )
        frequency = np.sqrt(1 - 0.15**2)
        exact = np.exp(-0.15 * times) * (
            np.cos(frequency * times) + 0.15 / frequency * np.sin(frequency * times)
        )
        return np.sum((found.y[0] - exact) ** 2)

    result = steady.minimize(misfit, [1.3, 0.6], stop=SteadyStateCallback(noisy=True))
    assert result.x == pytest.approx([1, 0.3], abs=0.02)


def test_calling_a_smooth_function_noisy_does_no_harm():
    result = steady.minimize(optimize.rosen, [-1.2, 1.0], stop=SteadyStateCallback(noisy=True))
    assert result.x == pytest.approx([1, 1], abs=1e-3)


SMOOTH = {
    "valley": (optimize.rosen, [-1.2, 1.0, 0.5], {}),
    "many variables": (lambda x: np.sum((x - 0.5) ** 2), np.linspace(1.1, 2, 30), {}),
    "many minima": (lambda x: np.sum(x**2 - 10 * np.cos(2 * np.pi * x)), [3.3, -4.1], {}),
    "kinks": (lambda x: np.abs(x - CENTRE).sum() + abs(x[0] + x[1]), [4.1, 5.2, 2.3], {}),
    "unused variables": (lambda x: (x[0] - 1) ** 4, [3.0, 1.0, 1.0, 1.0, 1.0], {}),
    "corner": (lambda x: -x @ x, [0.3, -0.4, 0.5], {"bounds": [(-2, 2)] * 3}),
    "large offset": (lambda x: 1e7 + bowl(x), [4.1, 5.2, 2.3], {}),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["Powell", "L-BFGS-B", "SLSQP"])
@pytest.mark.parametrize("kind", SMOOTH)
def test_an_exact_function_gets_scipys_answer_or_a_lower_one(kind, method):
    fun, start, options = SMOOTH[kind]
    theirs, ours = (library.minimize(fun, start, method=method, **options) for library in (optimize, steady))
    assert (ours.success, ours.fun_stderr) == (theirs.success, 0)
    assert ours.x.tolist() == theirs.x.tolist() or ours.fun < theirs.fun
    if kind == "unused variables":
        assert ours.x[1:] == pytest.approx(theirs.x[1:])
    if kind in ("many minima", "corner", "many variables"):  # These pass the first check.
        assert ours.x.tolist() == theirs.x.tolist() and ours.nfev <= theirs.nfev + 2 * len(start) + 8


def test_no_check_is_made_without_confirm():
    call = {"fun": optimize.rosen, "x0": [-1.2, 1.0]}
    assert (
        steady.minimize(**call, stop=SteadyStateCallback(confirm=False)).nfev
        == optimize.minimize(**call).nfev
    )


def test_noisy_is_checked_and_saved():
    with pytest.raises(ValueError, match="confirm=False"):
        SteadyStateCallback(noisy=True, confirm=False)
    loaded = SteadyStateCallback()
    loaded.load_state_dict(through_json(SteadyStateCallback(noisy=True).state_dict()))
    assert loaded.noisy


@pytest.mark.parametrize("method", ["Nelder-Mead", "BFGS"])
@pytest.mark.parametrize("seed", range(3))
def test_noise_that_vanishes_at_the_minimum_ends_in_success(method, seed):
    rng = np.random.default_rng(seed)
    result = steady.minimize(lambda x: bowl(x) * (1 + 0.05 * rng.normal()), START, method=method)
    assert result.success and bowl(result.x) < 1e-6 and result.nfev < 1000


# Each has the lowest point of the bowl within it, from Lagrange's condition.
CONSTRAINTS = {
    "sum": ({"type": "eq", "fun": lambda x: x.sum() - 6}, CENTRE + 1.5),
    "budget": (LinearConstraint([[1, 1, 1]], -np.inf, -1.5), CENTRE - 1),
    "ball": (NonlinearConstraint(lambda x: x @ x, 0, 1), CENTRE / np.linalg.norm(CENTRE)),
    "sphere": (NonlinearConstraint(lambda x: x @ x, 16, 16), 4 * CENTRE / np.linalg.norm(CENTRE)),
}


@pytest.mark.parametrize("method", ["SLSQP", "COBYLA", "trust-constr"])
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_our_steps_follow_an_active_constraint(kind, method):
    constraint, lowest = CONSTRAINTS[kind]
    if method == "COBYLA" and kind in ("sum", "sphere"):
        skip_without_hook("COBYLA")
    rng = np.random.default_rng(0)
    fun = Counted(lambda x: bowl(x) + rng.normal(0, 0.1))
    result = steady.minimize(fun, [0.3, 0.1, 0.2], method=method, constraints=constraint)
    assert result.success and abs(bowl(result.x) - bowl(lowest)) < 0.03


@pytest.mark.parametrize("with_gradient", [False, True])
def test_no_point_of_ours_breaks_a_constraint(with_gradient):
    rng = np.random.default_rng(0)
    ours = []

    def fun(x):
        return x @ [1, 2, 2] + rng.normal(0, 0.02)

    def our_map(function, items):
        ours.extend(item[1] for item in items if isinstance(item, tuple))
        return map(function, items)

    result = steady.minimize(
        fun,
        [0.6, 0.0, -0.8],
        jac=(lambda x: rng.normal([1, 2, 2], 0.02)) if with_gradient else None,
        bounds=[(-1, 1), (0, 1), (-1, 1)],
        constraints={"type": "eq", "fun": lambda x: x @ x - 1},
        workers=our_map,
    )
    assert result.success and result.x == pytest.approx([-(0.2**0.5), 0, -(0.8**0.5)], abs=0.06)
    points = np.array(ours)
    assert len(points) > 50 and points[:, 1].min() >= 0
    assert np.abs(np.sum(points**2, axis=1) - 1).max() <= 1e-6


def test_a_constraint_may_raise_an_error_outside_its_domain():
    rng = np.random.default_rng(0)
    constraint = {"type": "ineq", "fun": lambda x: math.log(x[0]) + 3}
    result = steady.minimize(
        lambda x: x[0] + (x[1] - 1) ** 2 + rng.normal(0, 0.02),
        [0.06, 1.5],
        method="SLSQP",
        constraints=constraint,
    )
    assert result.x[0] + (result.x[1] - 1) ** 2 < math.exp(-3) + 0.03


def test_a_fixed_seed_with_a_constraint():
    constraint, lowest = CONSTRAINTS["sum"]
    result = steady.minimize(ROUGH["rounded value"], [6.0, 0, 0], constraints=constraint)
    assert result.success and bowl(result.x) < bowl(lowest) + 0.05
    assert result.x.sum() == pytest.approx(6, abs=1e-6)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("centre", [3e4, 1e5, 3e5])
def test_a_narrow_well_far_from_0_is_no_roughness(centre, noisy):
    stop = SteadyStateCallback(noisy=noisy)
    result = steady.minimize(lambda x: 1 - np.exp(-((x[0] - centre) ** 2)), [centre + 0.5], stop=stop)
    assert result.success and result.fun < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_with_no_option_the_answer_is_never_worse_than_scipys(method):
    def ripples(x):
        return np.sin(50 * x).sum() + 0.01 * np.sum((x - 1000) ** 2)

    theirs, ours = (
        library.minimize(ripples, [1000.3, 1001], method=method) for library in (optimize, steady)
    )
    assert ours.fun <= theirs.fun


@pytest.mark.parametrize(
    ("digits", "start", "bounds"),
    [(0, [4.5, -0.4], None), (1, [0.001, 0.001], [(-5, 5)] * 2), (1, [4, 4], [(-4, 4)] * 2)],
)
def test_steps_are_found_whatever_the_start(digits, start, bounds):
    def rounded(x):
        return round(np.sum((x - [1.234, -0.567]) ** 2), digits)

    result = steady.minimize(rounded, start, bounds=bounds, stop=SteadyStateCallback(noisy=True))
    assert result.success and result.fun == 0


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: (x[0] - 1) ** 2 + round((x[1] - 1) ** 2, 1),
        lambda x: round(np.sum((x - 1) ** 2), 1) + 1e-3 * x @ x,
    ],
)
def test_a_smooth_term_does_not_hide_the_roughness(fun):
    assert steady.minimize(fun, [3.8, 5.0]).fun < 0.01


def test_roughness_stops_no_basin_hopping():
    assert steady.basinhopping(ROUGH["rounded value"], [30, -20, 9], niter=5, rng=0).fun == 0


def test_a_plain_callback_refuses_noisy():
    with pytest.raises(ValueError, match="pass this as stop="):
        optimize.minimize(bowl, START, callback=SteadyStateCallback(noisy=True))


@pytest.mark.parametrize("seed", range(4))
def test_noise_that_grows_with_the_distance_from_the_minimum_ends_in_success(seed):
    rng = np.random.default_rng(seed)
    result = steady.minimize(lambda x: bowl(x) + 0.1 * np.sqrt(bowl(x)) * rng.normal(), START)
    assert result.success and bowl(result.x) < 0.01


def test_annealing_that_ignores_its_constraint_is_no_success():
    local = {"method": "SLSQP", "constraints": CONSTRAINTS["ball"][0]}
    result = steady.dual_annealing(bowl, [(-3, 3)] * 3, maxiter=30, rng=0, minimizer_kwargs=local)
    assert result.success == (result.x @ result.x <= 1 + 1e-6)
