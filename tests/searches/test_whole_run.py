"""What holds for all five drop-ins and every method, since one record sees every call."""

import gc
import inspect
import pickle
import weakref

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import ssconverge.integrations.scipy as steady
from ssconverge.integrations.scipy import SteadyStateCallback

from ..helpers import Counted, skip_without_hook, through_json

pytestmark = pytest.mark.filterwarnings("ignore:delta_grad == 0.0")  # of trust-constr, on its own too
CENTRE, START, BOX, SIGMA = np.array([1.0, 2.0]), [4.0, 5.0], [(-6, 6)] * 2, 0.1
LOCAL = [
    "Nelder-Mead",
    "Powell",
    "CG",
    "BFGS",
    "L-BFGS-B",
    "TNC",
    "COBYLA",
    "COBYQA",
    "SLSQP",
    "trust-constr",
]
FITS = ["trf", "dogbox", "lm"]
ALL = [*LOCAL, *FITS, "differential_evolution", "basinhopping", "dual_annealing"]


def bowl(x):
    return np.sum((x - CENTRE) ** 2)


def simulation(name, seed=0, sigma=SIGMA, failure=None, share=0.1):
    """The bowl with noise, or for a fit its residuals. A share of the runs give `failure`."""
    rng = np.random.default_rng(seed)

    def fun(x):
        if name in FITS:
            value = np.r_[x - CENTRE, 1.0] + rng.normal(0, sigma / 2, 3)
        else:
            value = bowl(x) + rng.normal(0, sigma)
        return value * 0 + failure if failure is not None and rng.random() < share else value

    return Counted(fun)


def solve(name, fun, limit=None, library=steady, **options):
    if name in FITS:
        skip_without_hook("least_squares")
        return library.least_squares(fun, START, method=name, max_nfev=limit, **options)
    if name in LOCAL:
        key = {"COBYLA": "maxiter", "L-BFGS-B": "maxfun", "TNC": "maxfun"}.get(name, "maxfev")
        return library.minimize(fun, START, method=name, options={key: limit} if limit else None, **options)
    if name == "basinhopping":
        return library.basinhopping(fun, START, 5, rng=0, **options)
    if name == "dual_annealing":
        return library.dual_annealing(fun, BOX, maxiter=100, maxfun=limit or 1e7, rng=0, **options)
    return library.differential_evolution(fun, BOX, rng=0, **options)


def value_of(result):
    return result.get("cost", result.fun)


@pytest.mark.parametrize("sigma", [0, SIGMA])
@pytest.mark.parametrize("name", ALL)
def test_the_result_the_report_the_plot_and_the_last_line_agree(name, sigma, capsys):
    stop, fun = SteadyStateCallback(verbose=True), simulation(name, sigma=sigma)
    result = solve(name, fun, stop=stop)
    report = result.report
    assert result.success and bowl(result.x) < SIGMA and stop.result is result
    assert report == stop.report and report.best_value == value_of(result)
    assert f"best {value_of(result):.6g} at" in capsys.readouterr().err.splitlines()[-1]
    lines = {line.get_label(): line for line in report.plot(Figure().subplots()).lines}
    assert lines["best"].get_ydata() == value_of(result)
    assert lines["objective"].get_ydata()[-1] == pytest.approx(value_of(result), abs=10 * SIGMA)
    if sigma:
        assert report.stopped and result.nfev == fun.calls
    if sigma and name in LOCAL and "nit" in result:
        assert report.n_steps == result.nit
    loaded = SteadyStateCallback()
    loaded.load_state_dict(through_json(stop.state_dict()))
    assert loaded.report == pickle.loads(pickle.dumps(stop)).report == report


@pytest.mark.parametrize("limit", [10, 37, 60, 150])
@pytest.mark.parametrize(
    "name", ["Nelder-Mead", "Powell", "L-BFGS-B", "TNC", "COBYLA", "COBYQA", *FITS, ALL[-1]]
)
def test_under_noise_a_limit_on_evaluations_is_kept(name, limit):
    fun = simulation(name, sigma=1e-3)
    result = solve(name, fun, limit)
    assert result.nfev <= fun.calls <= limit and np.isfinite(value_of(result))


@pytest.mark.parametrize("limit", [20, 40, 60])
@pytest.mark.parametrize("name", ["Nelder-Mead", "Powell", "COBYLA", "COBYQA"])
def test_an_exact_run_ends_at_its_limit_as_scipys_does(name, limit):
    fun = Counted(optimize.rosen)
    ours, theirs = solve(name, fun, limit), solve(name, optimize.rosen, limit, optimize)
    assert fun.calls == ours.nfev <= limit and ours.fun == optimize.rosen(ours.x)
    assert not ours.success and (ours.status == theirs.status or "limit on evaluations" in ours.message)


def dying(fun, calls, error):
    def wrapped(x):
        if fun.calls >= calls:
            raise error
        return fun(x)

    return wrapped


@pytest.mark.parametrize("error", [KeyboardInterrupt(), RuntimeError("licence lost")])
@pytest.mark.parametrize("n_short", [10, 50])
@pytest.mark.parametrize("name", ALL)
def test_an_error_reaches_the_caller_and_leaves_the_best_point(name, n_short, error):
    n_calls = solve(name, simulation(name)).nfev - n_short
    stop = SteadyStateCallback()
    with pytest.raises(type(error)) as caught:
        solve(name, dying(simulation(name), n_calls, error), stop=stop)
    result = stop.result
    assert caught.value is error and not result.success and not result.report.stopped
    assert bowl(result.x) < 1 and n_calls < result.nfev < n_calls + 40
    assert result.report.best_value == value_of(result) and repr(error) in result.message


@pytest.mark.parametrize("failure", [np.nan, 1000.0])
@pytest.mark.parametrize("sigma", [0, SIGMA])
@pytest.mark.parametrize("name", ALL)
def test_runs_that_fail_at_random_do_not_spoil_the_answer(name, sigma, failure):
    for seed in range(3):
        result = solve(name, simulation(name, seed, sigma, failure))
        assert result.success and bowl(result.x) < (SIGMA if sigma else 1e-4)
        lowest = 0.5 if name in FITS else 0
        assert value_of(result) == pytest.approx(lowest, abs=2 * SIGMA) and np.all(result.fun_stderr < SIGMA)


@pytest.mark.parametrize("name", ["Nelder-Mead", "Powell", "L-BFGS-B"])
@pytest.mark.parametrize(
    ("start", "bounds"), [([1, 1], [(-5, 5), (0, 1e5)]), ([1, 0], [(0, 2), (-1e6, 1e6)])]
)
def test_a_variable_is_explored_at_the_scale_of_its_bounds(name, start, bounds):
    def true(x):
        return (x[0] - 0.5) ** 2 + (x[1] / 3e4 - 1) ** 2

    for seed in range(5):
        noise = np.random.default_rng(seed).normal
        result = steady.minimize(lambda x, n=noise: true(x) + n(0, 0.02), start, method=name, bounds=bounds)
        assert result.success and true(result.x) < 0.02


def test_a_huge_first_value_does_not_hide_the_noise():
    def true(x):
        return np.sum((np.exp(x) - [2, 3, 4]) ** 2)

    for seed in range(3):
        noise = np.random.default_rng(seed).normal
        result = steady.minimize(lambda x, n=noise: true(x) + n(0, 0.05), [10] * 3, method="L-BFGS-B")
        assert true(result.x) < 0.5 or not result.success


@pytest.mark.parametrize("name", ALL)
def test_under_noise_every_field_is_there_and_none_is_stale(name):
    ours, theirs = (solve(name, simulation(name), library=library) for library in (steady, optimize))
    assert ours.keys() >= theirs.keys() - ({"jac"} if name == "differential_evolution" else set())
    for field in ours.keys() & {"grad", "hess_inv", "direc", "optimality", *["jac"] * (name in LOCAL)}:
        entries = ours[field].todense() if hasattr(ours[field], "todense") else ours[field]
        assert np.isnan(entries).all()
    if "population" in ours:
        assert np.array_equal(ours.population[0], ours.x)


def test_a_noisy_fits_jacobian_gives_the_right_error_bars():
    skip_without_hook("least_squares")
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 30)
    y = 3 * np.exp(-1.2 * t) + 0.5 + rng.normal(0, 0.1, t.size)

    def residuals(b, sigma):
        return b[0] * np.exp(-b[1] * t) + b[2] + rng.normal(0, sigma, t.size) - y

    def error_bars(fit):
        return np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (t.size - 3))

    exact = optimize.least_squares(residuals, [2.0, 2.0, 1.0], args=(0.0,))
    ours = steady.least_squares(residuals, [2.0, 2.0, 1.0], args=(0.02,))
    assert error_bars(ours) == pytest.approx(error_bars(exact), rel=0.25)


@pytest.mark.parametrize("name", sorted(set(steady.__all__[1:]) - {"curve_fit"}))  # It has its own test.
def test_the_signature_is_scipys_and_stop(name):
    ours, theirs = (inspect.signature(getattr(library, name)).parameters for library in (steady, optimize))
    assert list(ours.values())[: len(theirs)] == list(theirs.values()) and "stop" in ours
    assert "signal" in inspect.signature(SteadyStateCallback).parameters


def test_differential_evolution_takes_an_array_as_args():
    call = {"func": lambda x, a, b: (x[0] - a) ** 2 + b, "bounds": [(-1, 1)], "args": np.array([0.5, 1.0])}
    assert steady.differential_evolution(**call, rng=0).x == pytest.approx([0.5], abs=1e-4)


@pytest.mark.parametrize("library", [optimize, steady])
def test_a_callback_keeps_nothing_of_a_finished_solver_alive(library):
    stop, data = SteadyStateCallback(), np.ones(1000)
    library.minimize(lambda x, d: bowl(x) + d[0], START, args=(data,), method="Nelder-Mead", callback=stop)
    alive = weakref.ref(data)
    del data
    gc.collect()
    assert alive() is None and stop.report.n_steps > 0


def with_noise(true, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: true(x) + rng.normal(0, SIGMA)


@pytest.mark.parametrize("method", ["Nelder-Mead", "Powell", "BFGS"])
@pytest.mark.parametrize(
    ("term", "start"),
    [
        (lambda y: (y / 1e-3 - 3) ** 2, 0),
        (lambda y: (y / 1e-7 - 3) ** 2, 0),
        (lambda y: 5 - 5 * np.exp(-((y - 10_003) ** 2) / 4), 10_000),
    ],
)
def test_a_scale_far_under_a_variables_size_is_found(term, start, method):
    def true(x):
        return (x[0] - 1) ** 2 + term(x[1])

    result = steady.minimize(with_noise(true), [0, start], method=method)
    assert result.success and true(result.x) < SIGMA


def test_a_variable_that_made_no_difference_is_named():
    result = steady.minimize(with_noise(lambda x: (x[0] - 1) ** 2 + (x[1] / 1e15 - 3) ** 2), [0, 0])
    assert "did not change with x[1]" in result.message


@pytest.mark.parametrize("penalty", [1000.0, 999.9])
@pytest.mark.parametrize("seed", range(6))
def test_penalties_do_not_make_an_exact_function_noisy(penalty, seed):
    result = solve("SLSQP", simulation("SLSQP", seed, sigma=0, failure=penalty))
    assert result.fun_stderr == 0 and bowl(result.x) < 1e-6


def test_a_global_search_that_nothing_has_checked_gives_a_warning():
    with pytest.warns(RuntimeWarning, match="Nothing has shown"):
        steady.dual_annealing(with_noise(bowl), BOX, maxiter=3, no_local_search=True, rng=1)
    with pytest.warns(RuntimeWarning, match="Nothing has shown"):
        steady.differential_evolution(with_noise(lambda x: bowl(x) + 1e6), BOX, tol=0.01, polish=False, rng=1)


def test_an_objective_that_stops_giving_values_is_no_success():
    fun = Counted(lambda x: np.nan if fun.calls > 20 else bowl(x))
    result = steady.dual_annealing(fun, BOX, maxiter=30, rng=0)
    assert not result.success and "stopped giving values" in result.message[0]


def test_an_error_in_the_last_few_calls_reaches_the_caller():
    n_calls = solve("Nelder-Mead", simulation("Nelder-Mead")).nfev
    working = simulation("Nelder-Mead")

    def dying(x):
        if working.calls >= n_calls - 3:
            raise RuntimeError("the licence has run out")
        return working(x)

    with pytest.raises(RuntimeError, match="licence"):
        solve("Nelder-Mead", dying)


def test_a_small_limit_is_left_to_the_solver():
    losses = [bowl(solve("Nelder-Mead", simulation("Nelder-Mead", seed), limit=60).x) for seed in range(5)]
    assert np.median(losses) < 2 * SIGMA


def test_no_step_is_taken_with_a_maxiter_of_0():
    result = steady.minimize(with_noise(bowl), START, options={"maxiter": 0})
    assert not result.success and result.nit == 0


@pytest.mark.parametrize("is_separate", [False, True])
def test_a_function_may_keep_its_gradient_in_one_array(is_separate):
    gradient = np.empty(2)
    noisy = with_noise(bowl)

    def fun(x):
        gradient[:] = 2 * (x - CENTRE)
        return noisy(x) if is_separate else (noisy(x), gradient)

    result = steady.minimize(fun, START, jac=(lambda x: gradient) if is_separate else True)
    assert result.success and bowl(result.x) < SIGMA


@pytest.mark.parametrize("last_call", range(40, 100, 7))
def test_an_interrupted_run_keeps_our_best_sample(last_call):
    noisy = with_noise(bowl)
    values = []

    def fun(x):
        if len(values) == last_call:
            raise KeyboardInterrupt
        values.append(noisy(x))
        return values[-1]

    stop = SteadyStateCallback()
    with pytest.raises(KeyboardInterrupt):
        steady.minimize(fun, START, stop=stop)
    assert stop.result.fun < min(values) + 10 * SIGMA
