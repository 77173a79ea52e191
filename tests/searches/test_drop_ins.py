"""The drop-ins beside their namesakes: the same calls, an answer as good, and the truth about noise."""

import warnings

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import ssconverge as ssc
import ssconverge.integrations.scipy as steady
from ssconverge.integrations.scipy import SteadyStateCallback

from ..helpers import Counted, skip_without_hook
from .test_scipy import START, rastrigin, residuals

BOX = [(-5, 5)] * 2
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


def with_gradient(x):
    return rosen(x), rosen_der(x)


def spoiling(x):
    value, x[:] = rosen(x), 0
    return value


def own_method(fun, x0, callback, **_):
    for share in np.linspace(0, 1, 5):
        x = x0 + share * (1 - x0)
        callback(x, share, extra=fun(x))
    return optimize.OptimizeResult(x=x, fun=fun(x), success=True, nfev=6)


# solver: each call, made anew since some hold iterators
CALLS = {
    "minimize": [
        lambda: {"bounds": zip([-1, -1], [2, 2])},
        lambda: {"bounds": [(None, np.array([2.0])), (0, None)]},
        lambda: {"bounds": Bounds(-2, 0.5), "method": "Powell"},
        lambda: {
            "bounds": [(-2, 2)],
            "method": "Nelder-Mead",
            "options": {"adaptive": True, "return_all": True},
        },
        lambda: {"bounds": [(1, 1), (2, 2)]},
        lambda: {"bounds": [(-2, 2), (1, 1)], "options": {"workers": 2}},
        lambda: {"method": "TNC", "options": {"workers": 2}},
        lambda: {"method": "BFGS", "options": {"workers": map, "maxiter": None}},
        lambda: {"method": "TNC", "jac": "cs"},
        lambda: {"fun": with_gradient, "jac": True, "method": "TNC"},
        lambda: {"fun": with_gradient, "jac": True},
        lambda: {"fun": lambda x, a: np.array([rosen(x) + a]), "args": 3.0},
        lambda: {"fun": spoiling, "method": "Nelder-Mead"},
        lambda: {"fun": lambda x: (x[0] - 2) ** 2, "x0": 1},
        lambda: {"fun": lambda x: np.nan, "method": "Nelder-Mead"},
        lambda: {"x0": np.float32([0, 1]), "method": "Nelder-Mead"},
        lambda: {"method": "Nelder-Mead", "options": {"maxfev": 20}},
        lambda: {"method": "COBYQA", "options": {"f_target": 1.0}},
        lambda: {"method": own_method, "callback": lambda x, share, extra: None},
        lambda: {"method": "trust-constr", "callback": lambda x, state: state.nit > 3},
        lambda: {"constraints": iter([DISC])},
        lambda: {"constraints": None, "method": "SLSQP"},
        lambda: {"constraints": {**DISC, "type": "eq"}, "x0": [2.0, 2.0], "options": {"ftol": 1e-3}},
        lambda: {
            "constraints": DISC,
            "fun": sum,
            "method": "COBYLA",
            "options": {"catol": 1e-2, "tol": 1e-2},
        },
        lambda: {"constraints": LinearConstraint(sparse.eye(2).tocsr(), -1, 0.5), "method": "trust-constr"},
    ],
    "least_squares": [
        lambda: {"bounds": (0, [4, 9, 9]), "x_scale": "jac", "loss": "huber", "f_scale": 0.1},
        lambda: {"bounds": Bounds([0] * 3, [9] * 3), "method": "dogbox", "max_nfev": 3},
        lambda: {"loss": lambda z: np.array([z, np.ones_like(z), 0 * z]), "workers": 2},
        lambda: {"fun": lambda x, *, a: x[0] - a, "x0": 1.0, "kwargs": {"a": 3}},
        *(lambda loss=loss: {"loss": loss, "f_scale": 0.2} for loss in ("soft_l1", "cauchy", "arctan")),
    ],
    "differential_evolution": [
        lambda: {"func": lambda x: 1000 + rosen(x), "maxiter": 5},
        lambda: {"func": lambda x: max(0.0, x @ x - 49), "maxiter": 400},
        lambda: {"func": lambda x: 7.0, "maxiter": 20},
        lambda: {"vectorized": True, "updating": "deferred", "bounds": Bounds([-5, -5], [5, 5])},
        lambda: {"workers": 2, "updating": "deferred", "maxiter": 30},
        lambda: {"workers": map, "updating": "deferred", "init": "sobol", "x0": [0, 0]},
        lambda: {"integrality": [True, False], "func": rastrigin, "args": (3,), "atol": 0.1},
        lambda: {"constraints": NonlinearConstraint(lambda x: x @ x, 0, 1), "polish": False},
        lambda: {"constraints": LinearConstraint([[1, 1]], 20, 30), "maxiter": 5, "polish": False},
        lambda: {"callback": lambda x, convergence: convergence > 0.01},
        lambda: {"polish": lambda f, x, **_: optimize.minimize(f, x), "func": lambda x: 9 + rosen(x)},
        lambda: {"maxiter": 0},
        lambda: {"maxiter": None, "bounds": [(1, 1), (-5, 5)]},
    ],
    "basinhopping": [
        lambda: {"func": with_gradient, "minimizer_kwargs": {"jac": True, "bounds": BOX}, "niter_success": 2},
        lambda: {"accept_test": lambda x_new, **_: bool(x_new[0] < 0.5), "func": rastrigin},
        lambda: {"minimizer_kwargs": {"options": {"maxiter": 1}}},
        lambda: {"callback": lambda x, f, accept: True},
    ],
    "dual_annealing": [
        lambda: {"bounds": Bounds([-5, -5], [5, 5]), "x0": [0, 0], "maxfun": 50},
        lambda: {"no_local_search": True},
        lambda: {"minimizer_kwargs": {"method": "L-BFGS-B", "bounds": BOX, "options": {"workers": 2}}},
        lambda: {"minimizer_kwargs": {"method": "BFGS", "jac": "cs"}},
        lambda: {"callback": lambda x, f, context: True},
    ],
}
USUAL = {
    "minimize": {"fun": rosen, "x0": [0.0, 1.0]},
    "least_squares": {"fun": residuals, "x0": START},
    "differential_evolution": {"func": rosen, "bounds": BOX, "rng": 0},
    "basinhopping": {"func": rosen, "x0": [0.0, 1.0], "niter": 5, "rng": 0},
    "dual_annealing": {"func": rosen, "bounds": BOX, "maxiter": 30, "rng": 0},
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
@pytest.mark.parametrize(("solver", "index"), [(name, i) for name in CALLS for i in range(len(CALLS[name]))])
@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")  # of scipy's own pools
def test_a_call_that_scipy_accepts_ends_as_well(solver, index):
    skip_without_hook(solver)
    ours, theirs = (
        getattr(library, solver)(**USUAL[solver] | CALLS[solver][index]()) for library in (steady, optimize)
    )
    value = "cost" if solver == "least_squares" else "fun"
    has_gone_on = ours.success and ours[value] < theirs[value] - 1e-3
    assert ours.success == theirs.success or has_gone_on
    assert not ours[value] > theirs[value] + 1e-3
    assert not np.any(ours.fun_stderr > 0)


def test_a_positional_seed_gives_scipys_stream():
    call = rosen, BOX, (), "best1bin", 3, 15, 0.01, (0.5, 1), 0.7, 5, None, False, False
    assert steady.differential_evolution(*call).fun == optimize.differential_evolution(*call).fun


@pytest.mark.parametrize("seed", range(2))
def test_a_rugged_exact_objective_is_searched_as_well_as_by_scipy(seed):
    call = {"bounds": [(-5.12, 5.12)] * 5, "rng": seed, "polish": False}
    fun, theirs = Counted(rastrigin), optimize.differential_evolution(rastrigin, **call)
    ours = steady.differential_evolution(fun, **call)
    assert ours.success and ours.fun < theirs.fun + 0.01
    n_checking = ours.nfev - 75 * (ours.nit + 1)
    assert fun.calls == ours.nfev and 2 < n_checking <= 2 + 25


def test_a_flat_minimum_ends_the_search_at_once():
    assert steady.differential_evolution(lambda x: max(0.0, x @ x - 1), [(-1, 1)] * 2, rng=0).nit < 10


def noisy(fun, seed=0, sigma=lambda level: 0.1):
    rng = np.random.default_rng(seed)
    return Counted(lambda x: (level := fun(x)) + sigma(level) * rng.normal(size=np.shape(level)))


def bowl(x):
    return np.sum((np.asarray(x) - 2) ** 2, axis=0)


NOISY = {
    **{
        m: lambda f, m=m, **k: steady.minimize(f, [0, 0, 0], method=m, **k) for m in ("Nelder-Mead", "Powell")
    },
    "L-BFGS-B": lambda f, **k: steady.minimize(f, [1, 1, 1], bounds=[(0, 9)] * 3, **k),
    "evolution": lambda f, **k: steady.differential_evolution(f, [(-5, 5)] * 3, rng=0, **k),
    "unpolished": lambda f, **k: steady.differential_evolution(f, [(-5, 5)] * 3, rng=0, polish=False, **k),
    "vectorized": lambda f, **k: steady.differential_evolution(
        f, [(-5, 5)] * 3, rng=0, vectorized=True, updating="deferred", **k
    ),
    "hopping": lambda f, **k: steady.basinhopping(f, [0, 0, 0], 20, rng=0, **k),
    "annealing": lambda f, **k: steady.dual_annealing(f, [(-5, 5)] * 3, rng=0, **k),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", NOISY)
def test_under_noise_the_answer_is_the_minimum_and_fun_is_its_value(name, seed):
    result = NOISY[name](fun := noisy(bowl, seed))
    assert result.success and bowl(result.x) < 0.1 and fun.calls == result.nfev
    assert result.fun_stderr == pytest.approx(0.1 / 24**0.5, rel=0.5)
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_stderr


@pytest.mark.parametrize("name", NOISY)
def test_without_confirm_only_the_solver_evaluates(name, monkeypatch):
    monkeypatch.delattr("ssconverge.integrations.scipy._objective.Objective._try")
    result = NOISY[name](fun := noisy(bowl), stop=SteadyStateCallback(confirm=False))
    assert fun.calls == result.nfev and np.isnan(result.fun_stderr)


@pytest.mark.parametrize("confirm", [True, False])
def test_a_stalled_simplex_is_no_success(confirm):
    for seed in range(20):
        stop = SteadyStateCallback(confirm=confirm)
        result = steady.minimize(noisy(bowl, seed), [1.0, 1.0, 1.0], method="Nelder-Mead", stop=stop)
        assert result.success == confirm and (bowl(result.x) < 1 or not confirm)


@pytest.mark.filterwarnings("ignore:The residuals show")  # where scipy, too, ends on the plateau
def test_an_exact_solver_goes_on_from_a_stall():
    x, y = np.array([1, 2, 3, 5, 7, 10]), np.array([110, 150, 150, 190, 215, 225])

    def deviations(b):
        return b[0] * (1 - np.exp(-b[1] * x)) - y

    call = {"fun": lambda b: np.sum(deviations(b) ** 2), "method": "Nelder-Mead"}
    for start in np.random.default_rng(0).uniform(0.8, 1.2, (10, 2)):
        stop = SteadyStateCallback(signal=ssc.RandomSubsetSSD(deviations))
        assert (
            steady.minimize(x0=start, stop=stop, **call).fun < 1.01 * optimize.minimize(x0=start, **call).fun
        )


def test_noise_that_falls_with_the_level_is_measured_again():
    result = NOISY["unpolished"](noisy(bowl, sigma=lambda level: 1e-6 + 0.1 * level))
    assert result.success and bowl(result.x) < 1e-5


def test_the_race_keeps_to_bounds_constraints_and_whole_numbers():
    def guarded(x):
        assert x[0] == round(x[0]) and x[1] <= 1.5 and not 0.5 < x[2] < 3.5
        return bowl(x)

    outside = NonlinearConstraint(lambda x: abs(x[2] - 2), 1.5, np.inf)
    call = {"integrality": [True, False, False], "constraints": outside, "rng": 0}
    result = steady.differential_evolution(noisy(guarded), [(-5, 5), (-5, 1.5), (-5, 5)], **call)
    assert result.success and guarded(result.x) < 2.5 + 0.2


def test_a_limit_on_evaluations_is_kept():
    result = steady.minimize(fun := noisy(bowl), [0, 0, 0], method="Nelder-Mead", options={"maxfev": 50})
    assert not result.success and fun.calls == result.nfev <= 50


def test_a_stall_that_cannot_be_mended_is_told():
    def valley(seed):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            call = {"method": "Powell", "options": {"maxfev": 200}}
            result = steady.minimize(noisy(rosen, seed), [-1.2, 1], **call)
        return rosen(result.x) < 1 or not result.success or "stalled" in str(caught[0].message)

    assert all(map(valley, range(5)))


def test_noisy_least_squares():
    skip_without_hook("least_squares")
    result = steady.least_squares(noisy(residuals, sigma=lambda level: 0.02), START)
    assert result.x == pytest.approx(optimize.least_squares(residuals, START).x, rel=0.05)
    assert result.fun_stderr.mean() == pytest.approx(0.02 / 24**0.5, rel=0.1)
    assert result.cost == pytest.approx(np.sum(result.fun**2) / 2)


@pytest.mark.parametrize(
    "args", [(np.zeros(3), 1, np.ones(50)), ({"a": 1}, 1.0, 0), ({"x": 1, "fun": 1},), ()]
)
def test_an_unknown_protocol_is_refused(args):
    with pytest.raises(TypeError, match=r"ssconverge\.Monitor"):
        SteadyStateCallback()(*args)
