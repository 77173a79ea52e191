import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize

import ssconverge as ssc
import ssconverge.integrations.scipy as steady
from ssconverge.integrations.scipy import SteadyStateCallback

from ..helpers import SCIPY, Counted, skip_without_hook, through_json
from ..released.users import After

T = np.linspace(0, 10, 200)
Y = 5 * np.exp(-0.6 * T) + 1 + np.random.default_rng(0).normal(0, 0.1, T.size)
START = [3.0, 1.0, 0.5]
METHODS = [
    *["Nelder-Mead", "Powell", "CG", "BFGS", "Newton-CG", "L-BFGS-B", "TNC", "COBYLA", "COBYQA", "SLSQP"],
    *["trust-constr", "dogleg", "trust-ncg", "trust-exact", "trust-krylov"],
]


def after(n, **options):
    return SteadyStateCallback(detector=After(n), **options)


def residuals(b):
    return b[0] * np.exp(-b[1] * T) + b[2] - Y


def ssd(b):
    return np.sum(residuals(b) ** 2)


def noisy_sphere(offset=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return Counted(lambda x: offset + x @ x + rng.normal(0, 0.1))


def derivatives(method):
    jac = {} if method in ("Nelder-Mead", "Powell", "COBYLA", "COBYQA") else {"jac": optimize.rosen_der}
    second = method.startswith("trust") or method in ("Newton-CG", "dogleg")
    return jac | ({"hess": optimize.rosen_hess} if second else {})


@pytest.mark.parametrize("method", METHODS)
def test_minimize_stops_every_method(method):
    skip_without_hook(method)
    fun, seen = Counted(lambda x, shift: optimize.rosen(x) + shift), []
    extra = {name: lambda x, shift, f=f: f(x) for name, f in derivatives(method).items()}
    result = steady.minimize(
        fun, [-1.2, 1], (7.0,), method, callback=lambda *a: seen.append(a), stop=after(4), **extra
    )
    assert result.success and result.status == 0 and "steady" in result.message
    assert result.report.n_steps == len(seen) >= 4
    assert len(seen[0]) == (2 if method == "trust-constr" else 1)
    assert result.fun == pytest.approx(optimize.rosen(result.x) + 7)
    assert fun.calls == result.nfev


@pytest.mark.parametrize("method", METHODS)
def test_minimize_reaches_what_scipy_reaches(method):
    ours = steady.minimize(optimize.rosen, [-1.2, 1], method=method, **derivatives(method))
    theirs = optimize.minimize(optimize.rosen, [-1.2, 1], method=method, **derivatives(method))
    assert ours.fun <= theirs.fun + 1e-3
    assert ours.success and ours.fun_stderr == 0
    # COBYLA gives up at its own limit, and we go on from there.
    assert ours.nfev <= theirs.nfev + (40 if theirs.success else 150)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "TNC"])
def test_callback_in_scipys_own_minimize(method):
    skip_without_hook("SLSQP's own callback" if method == "SLSQP" else method)
    stop = after(4)
    for _ in range(2):  # the second run must start afresh
        optimize.minimize(optimize.rosen, [-1.2, 1], method=method, callback=stop, **derivatives(method))
        assert stop.report.stopped and 4 <= stop.report.n_steps < 12


@pytest.mark.skipif(SCIPY >= (1, 16), reason="this scipy has the hooks")
def test_an_old_scipy_is_named(capfd):
    with pytest.raises(NotImplementedError, match=r"least_squares needs .* scipy 1\.16"):
        steady.least_squares(residuals, START)
    ours = steady.minimize(ssd, START, method="COBYLA", stop=after(4))
    assert ours.report.stopped and ours.nfev < optimize.minimize(ssd, START, method="COBYLA").nfev
    assert capfd.readouterr() == ("", "")


def test_callback_names_the_remedy_for_tnc():
    with pytest.raises(TypeError, match=r"ssconverge\.integrations\.scipy\.minimize"):
        optimize.minimize(optimize.rosen, [-1.2, 1], method="TNC", callback=SteadyStateCallback())


@pytest.mark.parametrize("method", ["TNC", "L-BFGS-B", "SLSQP"])
def test_fixed_variables(method, capsys):
    bounds = [(None, None), (0.5, 0.5), (None, None), (-3, 3)]
    result = steady.minimize(optimize.rosen, [-1.2, 0.5, 2, 2], method=method, bounds=bounds, stop=after(3))
    assert result.report.stopped and result.x[1] == 0.5
    assert result.fun == pytest.approx(optimize.rosen(result.x))
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("method", ["TNC", "BFGS"])
def test_the_users_callback_can_stop_the_run(method):
    def user(intermediate_result):
        assert intermediate_result.fun == pytest.approx(optimize.rosen(intermediate_result.x))
        raise StopIteration

    def both(x):
        return optimize.rosen(x), optimize.rosen_der(x)

    result = steady.minimize(both, [-1.2, 1], jac=True, method=method, callback=user)
    assert not result.success and not result.report.stopped and result.nit == 1


def test_subset_signal_ends_a_fit_that_would_grind_on():
    options = {"xatol": 0, "fatol": 0, "maxiter": 5000}
    counted = Counted(residuals)
    stop = SteadyStateCallback(signal=ssc.RandomSubsetSSD(counted))
    result = optimize.minimize(ssd, START, method="Nelder-Mead", callback=stop, options=options)
    assert stop.report.reason is ssc.Reason.STEADY and result.nit < 250
    assert result.fun == pytest.approx(2 * optimize.least_squares(residuals, START).cost, rel=1e-3)
    assert stop.report.best_value == pytest.approx(result.fun)
    assert stop.report.extra_evals == counted.calls > 0


@pytest.mark.parametrize("method", ["SLSQP", "COBYLA", "COBYQA", "trust-constr"])
def test_no_success_outside_the_constraints(method):
    circle = optimize.NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5)
    result = steady.minimize(optimize.rosen, [3.0, 3.0], method=method, constraints=circle, stop=after(1))
    assert result.success and result.x @ result.x <= 0.5 + 1e-6
    impossible = [{"type": "ineq", "fun": lambda x, gap: -gap - x @ x, "args": (1,)}]
    result = steady.minimize(
        optimize.rosen,
        [3.0, 3.0],
        method=method,
        constraints=impossible,
        stop=after(1),
        options={"maxiter": 30},
    )
    assert not result.success and result.report.best_value is None


def test_no_success_when_the_method_ignores_the_constraints():
    with pytest.warns(RuntimeWarning):
        result = steady.minimize(
            lambda x: x @ x, [3.0], method="BFGS", constraints=optimize.LinearConstraint([[1]], 1, 2)
        )
    assert not result.success and "breaks the constraints" in result.message


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("method", ["trf", "dogbox"])
def test_least_squares(method, loss):
    skip_without_hook("least_squares")
    fun, seen = Counted(lambda b, scale, *, shift: scale * residuals(b) + shift), []
    options = {"args": (2,), "kwargs": {"shift": 0}, "method": method, "loss": loss}
    result = steady.least_squares(fun, START, callback=seen.append, stop=after(3), **options)
    assert result.success and result.status > 0 and len(seen) == 3
    assert result.report.best_value == result.cost
    assert fun.calls == result.nfev + 3 * result.njev


def test_least_squares_runs_lm_to_its_own_end():
    skip_without_hook("least_squares")
    ours, theirs = (library.least_squares(residuals, START, method="lm") for library in (steady, optimize))
    assert ours.success and ours.cost == theirs.cost and not ours.fun_stderr.any()


@pytest.mark.parametrize("signal", [False, True])
def test_differential_evolution_is_not_preempted_by_an_offset(signal):
    steps = []
    for offset in (0, 1000):
        fun = noisy_sphere(offset)
        stop = SteadyStateCallback(signal=ssc.WorstOfN(fun) if signal else None)
        result = steady.differential_evolution(fun, [(-5, 5)] * 3, rng=0, polish=False, stop=stop)
        assert result.success and result.nit < 100 and result.x @ result.x < 0.2
        assert fun.calls == result.nfev + result.report.extra_evals
        assert result.report.extra_evals == (3 * result.nit if signal else 0)
        steps.append(result.nit)
    assert steps[0] == steps[1]
    with pytest.warns(RuntimeWarning, match="Nothing has shown"):
        assert steady.differential_evolution(fun, [(-5, 5)] * 3, rng=0, tol=0.01, polish=False).nit < 5


@pytest.mark.parametrize("penalty", [1e9, np.inf])
def test_differential_evolution_searches_through_a_penalty(penalty):
    def needle(x):
        return x @ x if x @ x < 0.02 else penalty

    result = steady.differential_evolution(needle, [(-5, 5)] * 2, popsize=5, rng=1, polish=False)
    assert result.success and result.fun < 1e-3


def test_differential_evolution_with_constraints_and_an_old_style_callback():
    seen = []
    result = steady.differential_evolution(
        noisy_sphere(),
        [(-5, 5)] * 2,
        constraints=optimize.LinearConstraint([[1, 1]], 9, np.inf),
        callback=lambda xk, convergence: seen.append(convergence),
        polish=False,
        rng=0,
    )
    assert result.success and result.x.sum() >= 9 and len(seen) == result.nit


def rastrigin(x, height=10):
    return np.sum(x**2 + height * (1 - np.cos(2 * np.pi * x)))


def test_basinhopping():
    seen = []
    local = {"args": (10,), "method": "L-BFGS-B"}
    result = steady.basinhopping(
        rastrigin, [2.0, -1.0], 2000, 1.0, 1.0, local, callback=lambda *a: seen.append(a), rng=0
    )
    assert result.success and result.report.stopped and result.fun < 1e-6
    assert len(seen) == result.nit + 1 < 1000
    stop = after(5)
    assert optimize.basinhopping(rastrigin, [2.0, -1.0], callback=stop, rng=0).nit < 10


def test_dual_annealing():
    fun, seen, call = (
        Counted(rastrigin),
        [],
        {"bounds": [(-5, 5)] * 4, "args": (10,), "maxiter": 3000, "rng": 0},
    )
    result = steady.dual_annealing(fun, callback=lambda *a: seen.append(a), **call)
    theirs = optimize.dual_annealing(rastrigin, **call)
    assert result.success and result.report.stopped and seen and result.keys() >= theirs.keys()
    assert result.fun == rastrigin(result.x) < 1e-6
    assert fun.calls == result.nfev < 0.8 * theirs.nfev and result.njev > 0
    stop = after(2)
    optimize.dual_annealing(rastrigin, [(-5, 5)] * 4, callback=stop, rng=0)
    assert stop.report.stopped


def test_saving_in_mid_run_gives_the_same_stop():
    def build():
        return SteadyStateCallback(signal=ssc.RandomSubsetSSD(residuals), detector=ssc.RFilter())

    def reloading(intermediate_result):
        state, holder[0] = through_json(holder[0].state_dict()), build()
        holder[0].load_state_dict(state)
        holder[0] = pickle.loads(pickle.dumps(holder[0]))
        holder[0](intermediate_result)

    holder, plain = [build()], build()
    for callback in (plain, reloading):
        optimize.minimize(ssd, START, method="Nelder-Mead", callback=callback, tol=1e-14)
    assert plain.report.stopped and holder[0].report == plain.report


def test_bad_arguments():
    with pytest.raises(TypeError, match="stop must be"):
        steady.minimize(ssd, START, stop=ssc.Monitor())
    with pytest.raises(TypeError, match="signal must be callable"):
        SteadyStateCallback(signal=3)
    with pytest.raises(TypeError, match="metod"):
        steady.minimize(ssd, START, metod="BFGS")


def test_a_callback_starts_afresh_in_each_run_unless_it_was_loaded():
    stop, resumed, options = SteadyStateCallback(), SteadyStateCallback(), {"maxiter": 21}
    for _ in range(2):
        optimize.minimize(ssd, START, method="Nelder-Mead", callback=stop, options=options)
        assert stop.report.n_steps == 20
    resumed.load_state_dict(stop.state_dict())
    for steps in (40, 20):
        assert (
            steady.minimize(ssd, START, method="Nelder-Mead", stop=resumed, options=options).report.n_steps
            == steps
        )


@pytest.mark.parametrize("drop_in", [True, False])
def test_solvers_that_share_a_stopper_are_kept_apart(drop_in):
    def slow(x):
        time.sleep(1e-5)
        return optimize.rosen(x)

    def solve(stop, start):
        run = steady.minimize if drop_in else optimize.minimize
        return run(slow, [-start, start], method="Nelder-Mead", callback=stop).nit

    shared = after(20)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, [shared] * 4, range(1, 5))) == [solve(after(20), i) for i in range(1, 5)]


def test_a_solver_inside_another_does_not_disturb_it():
    stop = after(6)

    def outer(x):
        optimize.minimize(ssd, START, method="Nelder-Mead", callback=stop)
        return optimize.rosen(x)

    plain = optimize.minimize(optimize.rosen, [-1.2, 1], method="Nelder-Mead", callback=after(6))
    assert optimize.minimize(outer, [-1.2, 1], method="Nelder-Mead", callback=stop).nit == plain.nit


@pytest.mark.parametrize("other", ["stopped", "size"])
def test_loaded_state_of_another_run_is_not_taken_up(other):
    saved, loaded = SteadyStateCallback(), SteadyStateCallback()
    options = {"maxiter": 21} if other == "size" else {"xatol": 0, "fatol": 0}
    steady.minimize(ssd, START, method="Nelder-Mead", stop=saved, options=options)
    assert saved.report.stopped == (other == "stopped")
    loaded.load_state_dict(saved.state_dict())
    start = [-1.2, 1] if other == "size" else [-1.2, 1, 1]
    expected = steady.minimize(optimize.rosen, start, method="Nelder-Mead").report
    assert steady.minimize(optimize.rosen, start, method="Nelder-Mead", stop=loaded).report == expected
