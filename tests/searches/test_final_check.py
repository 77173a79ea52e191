"""A drop-in's success is shown by a check, in any units."""

import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import optimize

import ssconverge.integrations.scipy as steady
from benchmarks.searches import disguises, fit_models
from ssconverge.integrations.scipy import SteadyStateCallback

from ..helpers import skip_without_hook

TIMES = np.linspace(0, 4, 80)
DATA = 2 * np.exp(-0.7 * TIMES) + np.random.default_rng(1).normal(0, 0.05, 80)
BEST = optimize.least_squares(lambda b: b[0] * np.exp(-b[1] * TIMES) - DATA, [2, 1]).x


def misfit(b):
    return np.sum((b[0] * np.exp(-b[1] * TIMES) - DATA) ** 2)


def noisy(function, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: function(x) + rng.normal(0, 0.1)


def test_generated_fits_are_solved_and_no_good_answer_is_lost():
    problems = [
        disguises.generate(seed, fit_models.TUNING, methods=disguises.METHODS[:9]) for seed in range(40)
    ]
    theirs = [problem.solve(optimize) for problem in problems]
    ours = [problem.solve(steady) for problem in problems]
    assert sum(outcome.is_silently_wrong for outcome in theirs) >= 8
    wrong = [problem.name for problem, outcome in zip(problems, ours) if outcome.is_silently_wrong]
    # The COBYLA of scipy 1.15 leaps to a plateau in one of them, where no local check can gain.
    assert len(wrong) <= 1 and all("COBYLA" in name for name in wrong)
    assert sum(outcome.is_solved and outcome.is_success for outcome in ours) >= 38
    assert all(our.is_success for our, their in zip(ours, theirs) if their.is_solved and their.is_success)


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "Nelder-Mead", "SLSQP", "TNC"])
@pytest.mark.parametrize(
    ("units", "unit", "offset"), [([1e-9, 1], 1e-18, 0), ([1e7, 1e5], 1, 0), ([1, 1], 1, 1e7)]
)
def test_the_answer_and_the_callback_are_in_the_users_units(method, units, unit, offset):
    seen = []
    result = steady.minimize(
        lambda x: unit * misfit(x / units) + offset,
        np.array([1.0, 2]) * units,
        method=method,
        callback=lambda x: seen.append(x / units),
    )
    assert result.success and misfit(result.x / units) < 1.01 * misfit(BEST)
    assert result.fun == unit * misfit(result.x / units) + offset
    assert misfit(seen[-1]) < 1.05 * misfit(BEST)


def test_a_second_run_keeps_to_bounds_and_constraints():
    def cost(x):
        return 1e-14 * np.sum((x - [3, 2, 1]) ** 2)

    call = {"bounds": [(0, 1.5)] * 3, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 3}}
    assert optimize.minimize(cost, [1, 1, 1], **call).x == pytest.approx([1, 1, 1])
    result = steady.minimize(cost, [1, 1, 1], **call)
    assert result.success and result.x == pytest.approx([1.5, 1.25, 0.25], abs=0.01)


def test_a_good_answer_stays_as_scipy_gave_it():
    theirs = optimize.minimize(misfit, [1, 2], method="L-BFGS-B")
    ours = steady.minimize(misfit, [1, 2], method="L-BFGS-B")
    assert (ours.success, ours.message, ours.x.tolist()) == (True, theirs.message, theirs.x.tolist())
    assert ours.jac.tolist() == theirs.jac.tolist() and ours.nfev <= theirs.nfev + 14


def test_a_short_move_to_nearly_0_is_made_if_the_solver_has_not_moved():
    result = steady.minimize(lambda x: 1e-15 * ((x[0] - 1e6 - 100) ** 2 + 1), [1e6])
    assert result.success and result.x == pytest.approx([1e6 + 100], abs=0.2)


def test_a_loose_tolerance_is_respected():
    call = {"fun": optimize.rosen, "x0": [-1.2, 1], "method": "Nelder-Mead", "tol": 0.5}
    theirs, ours = optimize.minimize(**call), steady.minimize(**call)
    assert theirs.fun > 0.1 and ours.x.tolist() == theirs.x.tolist()
    assert ours.success and "your options end the run" in ours.message


@pytest.mark.parametrize(
    "options", [{"stop": SteadyStateCallback(confirm=False)}, {"options": {"maxiter": 2}}]
)
def test_a_point_that_was_not_checked_says_so(options):
    assert "not checked" in steady.minimize(misfit, [1, 2], **options).message


def test_the_check_is_cheap_with_a_gradient_and_many_variables():
    weights = np.linspace(1, 10, 5000)

    def value_and_gradient(x):
        return 1 + weights @ (x - 1) ** 2, 2 * weights * (x - 1)

    call = {"fun": value_and_gradient, "x0": np.zeros(5000), "jac": True, "method": "L-BFGS-B"}
    result = steady.minimize(**call)
    assert result.success and result.nfev <= optimize.minimize(**call).nfev + 20


def test_a_value_that_never_changed_gets_a_warning_unless_it_is_a_feasibility_problem():
    with pytest.warns(RuntimeWarning, match="same value at every point"):
        steady.minimize(lambda x: 1e20, [1.0, 2])
    with warnings.catch_warnings(action="error"):
        result = steady.minimize(
            lambda x: 0.0, [0, 0], constraints={"type": "eq", "fun": lambda x: x.sum() - 1}
        )
    assert result.success and result.x.sum() == pytest.approx(1)


def test_a_fit_in_float32_is_a_success_with_the_right_jacobian():
    skip_without_hook("least_squares")

    def residuals(b):
        b = b.astype("float32")
        return (b[0] * np.exp(-b[1] * TIMES.astype("float32"))).astype(float) - DATA

    result = steady.least_squares(residuals, [1.0, 2])
    decay = np.exp(-BEST[1] * TIMES)
    assert result.success and result.x == pytest.approx(BEST, rel=1e-3)
    assert result.jac == pytest.approx(np.c_[decay, -BEST[0] * TIMES * decay], abs=0.02)


def test_cobyla_takes_a_fixed_variable():
    result = steady.minimize(lambda x: x @ x, [1, 4, 2], method="COBYLA", bounds=[(-3, 3), (4, 4), (1, 3)])
    assert result.success and result.x == pytest.approx([0, 4, 1], abs=1e-3)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_minus_infinity_does_not_give_way_to_a_higher_point():
    result = steady.minimize(lambda x: -np.inf if x[0] < 1 else x @ x, [4, 2], method="Powell")
    assert result.fun == -np.inf or not result.success


@pytest.mark.parametrize("penalty", [np.inf, 1e4, 1e12, 1e200])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_penalty_of_any_size_is_a_wall_under_noise(penalty, seed):
    bowl = noisy(lambda x: x @ x, seed)
    x = steady.minimize(lambda x: penalty if x[1] < -0.15 else bowl(x), [1.5, 2.5], method="Nelder-Mead").x
    assert x @ x < 0.3


@pytest.mark.parametrize("n_calls", [5, 30, 60, 90])
def test_an_objectives_stop_iteration_reaches_the_caller(n_calls):
    batches = iter(np.random.default_rng(0).normal(0, 0.1, n_calls))
    with pytest.raises((StopIteration, RuntimeError)):
        steady.minimize(lambda x: x @ x + next(batches), [3.0, 1], method="Nelder-Mead")


def test_under_noise_min_gain_ends_our_steps_and_maxfev_extends_them():
    def solve(**options):
        valley = noisy(lambda x: 1e5 * np.sum((x[1:] - np.sin(2 * x[:-1])) ** 2) + (x[0] - 5) ** 2)
        return steady.minimize(valley, [-1.0] * 3, method="Nelder-Mead", **options)

    default = solve()
    assert not default.success and "ran out" in default.message
    assert solve(stop=SteadyStateCallback(min_gain=10)).nfev < default.nfev / 2
    assert solve(options={"maxfev": 2000, "maxiter": 2000}).nfev > default.nfev + 100


def test_a_noisy_fit_holds_few_copies_of_its_residuals():
    skip_without_hook("least_squares")
    rng = np.random.default_rng(0)
    grid = np.linspace(-1, 1, 30_000)
    tracemalloc.start()
    try:
        steady.least_squares(lambda b: b[0] + (b[1] - 2) * grid + rng.normal(0, 0.02, grid.size), [1.0, 4])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100 * grid.nbytes


@pytest.mark.parametrize("kind", ["eq", "ineq"])
@pytest.mark.parametrize("area", [1e-3, 1e-5, 1e-6, 1e-8])
def test_a_constraint_in_small_units_leaves_no_room_to_gain(area, kind):
    side = area**0.5
    call = {"fun": lambda x: x.sum() / side, "x0": [2 * side, side / 2], "bounds": [(side / 100, 1)] * 2}
    call["constraints"] = {"type": kind, "fun": lambda x: x.prod() - area}
    theirs, ours = optimize.minimize(**call), steady.minimize(**call)
    assert ours.x.prod() > 0.999 * min(area, theirs.x.prod()) and ours.fun < 2.01


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B", "SLSQP"])
@pytest.mark.parametrize("mean", [1e5, 1.7e9])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_one_sharp_variable_excuses_no_gain_in_a_likelihood(mean, method):
    sample = np.random.default_rng(2).normal(mean, 50, 400)

    def minus_log_likelihood(p):
        return 400 * np.log(abs(p[1])) + np.sum((sample - p[0]) ** 2) / (2 * p[1] ** 2)

    result = steady.minimize(minus_log_likelihood, [mean + 80, 120], method=method)
    assert result.success and result.fun < minus_log_likelihood([sample.mean(), sample.std()]) + 0.05
