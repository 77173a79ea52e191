"""Our evaluations go through `workers`: a real process pool, threads, or a real local Dask cluster."""

import os
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import cycle

import numpy as np
import pytest

import ssconverge.integrations.scipy as steady
from ssconverge.integrations.scipy import SteadyStateCallback

from ..helpers import Counted, skip_without_hook

CENTRE, START, BOX = np.array([1.0, 2.0]), [4.0, 5.0], [(-6, 6)] * 2
NAMES = ["minimize", "least_squares", "differential_evolution", "basinhopping", "dual_annealing"]
SHARED = np.random.default_rng(0)


def bowl(x):
    return np.sum((x - CENTRE) ** 2)


def noisy_bowl(x):
    """Its noise has no seed, as the manual advises. So the tests that use it allow for much."""
    return bowl(x) + np.random.default_rng().normal(0, 0.01)


def with_generator(x, rng):
    return bowl(x) + rng.normal(0, 0.01)


def with_global_generator(x):
    return with_generator(x, SHARED)


def dying_in_a_worker(x, parent):
    if os.getpid() != parent:
        os._exit(1)
    return noisy_bowl(x)


def solve(name, fun, **options):
    if name == "least_squares":
        skip_without_hook(name)
    where = BOX if name in ("differential_evolution", "dual_annealing") else START
    usual = {
        "differential_evolution": {"updating": "deferred", "rng": 0},
        "basinhopping": {"niter": 10, "rng": 0},  # two hops may leave too few calls for our steps
        "dual_annealing": {"maxiter": 10, "rng": 0},
    }
    return getattr(steady, name)(fun, where, **usual.get(name, {}), **options)


@pytest.mark.parametrize("name", NAMES)
def test_our_evaluations_go_through_a_map_in_batches(name):
    rng = np.random.default_rng(0)
    sizes = []

    def counting_map(function, items):
        sizes.append(len(items))
        return map(function, items)

    if name == "least_squares":
        fun = Counted(lambda x: np.r_[x - CENTRE, 1] + rng.normal(0, 0.01, 3))
    else:
        fun = Counted(lambda x: with_generator(x, rng))
    result = solve(name, fun, workers=counting_map)
    assert bowl(result.x) < 0.01 and result.nfev == fun.calls
    assert sum(sizes) > 80 and np.mean(sizes) > 5


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", [name for name in NAMES if name != "least_squares"])
def test_a_pool_of_processes(name):
    assert bowl(solve(name, noisy_bowl, workers=2).x) < 0.1


def test_an_executor_serves_as_it_is():
    with ThreadPoolExecutor(4) as pool:
        assert bowl(steady.minimize(lambda x: noisy_bowl(x), START, workers=pool).x) < 0.1


def test_eight_workers_take_few_rounds():
    rng = np.random.default_rng(0)
    saved = []

    def eight_at_a_time(function, items):
        saved.append(len(items) - np.ceil(len(items) / 8))
        return map(function, items)

    call = {"fun": with_generator, "x0": START, "args": (rng,), "method": "Nelder-Mead"}
    serial, parallel = steady.minimize(**call), steady.minimize(**call, workers=eight_at_a_time)
    assert parallel.success and parallel.nfev - sum(saved) < 0.3 * serial.nfev


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_dask_cluster():
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        result = steady.minimize(noisy_bowl, START, workers=client.get_executor().map)
        assert bowl(result.x) < 0.1 and 0.0005 < result.fun_stderr < 0.005  # no repeat came from a cache
        with pytest.raises(ValueError, match="get_executor"):
            steady.minimize(noisy_bowl, START, workers=client.map)


@pytest.fixture
def processes_in_turn():
    """A map over four processes. A pool would share out the calls by the machine's load."""
    with ExitStack() as stack:
        processes = [stack.enter_context(ProcessPoolExecutor(1)) for _ in range(4)]

        def map_in_turn(function, items):
            futures = [process.submit(function, item) for process, item in zip(cycle(processes), items)]
            return [future.result() for future in futures]

        yield map_in_turn


@pytest.mark.parametrize("name", ["minimize", "differential_evolution"])
def test_workers_that_get_copies_of_a_generator_are_noticed(name):
    with pytest.warns(RuntimeWarning, match="repeat each other's noise"):
        result = solve(name, with_generator, args=(np.random.default_rng(0),), workers=4)
    assert bowl(result.x) < 0.02 and 0.001 < result.fun_stderr < 0.004


@pytest.mark.parametrize("name", ["minimize", "differential_evolution"])
def test_workers_that_inherit_a_global_generator_are_noticed(name, processes_in_turn):
    SHARED.bit_generator.state = np.random.default_rng(0).bit_generator.state
    with pytest.warns(RuntimeWarning, match="repeat each other's noise"):
        result = solve(name, with_global_generator, workers=processes_in_turn)
    assert bowl(result.x) < 0.02 and 0.001 < result.fun_stderr < 0.004


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(5))
def test_counts_that_tie_by_chance_are_no_shared_noise(seed):
    rng = np.random.default_rng(seed)
    result = steady.minimize(lambda x: float(rng.poisson(3 + 5 * bowl(x))), START, workers=map)
    assert bowl(result.x) < 0.5


@pytest.mark.parametrize("name", NAMES)
def test_a_function_that_cannot_be_pickled_is_refused_before_any_call(name):
    calls = []
    lock = threading.Lock()
    with pytest.raises(TypeError, match="pickled, which fails"):
        solve(name, lambda x: calls.append((x, lock)), workers=2)
    assert not calls


def test_a_script_with_no_main_guard_can_send_a_lambda(tmp_path):
    script = tmp_path / "fit.py"
    script.write_text(
        "from ssconverge.integrations.scipy import minimize\n"
        "print(minimize(lambda x: (x[0] - 2) ** 2 + 1, [5.0], workers=2).x.round(3))\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True, timeout=300)
    assert done.stdout == "[2.]\n"


def test_a_worker_that_dies_ends_the_run_and_the_best_point_is_kept():
    stop = SteadyStateCallback()
    with pytest.raises(BrokenExecutor):
        steady.minimize(dying_in_a_worker, START, (os.getpid(),), "Nelder-Mead", workers=2, stop=stop)
    assert stop.result.fun < bowl(np.array(START)) + 0.1


@pytest.mark.parametrize("workers", [0, -2, 1.5, "many"])
def test_bad_workers_are_refused(workers):
    with pytest.raises((TypeError, ValueError), match="workers"):
        steady.minimize(bowl, START, workers=workers)


@pytest.mark.parametrize("method", ["TNC", "L-BFGS-B"])
@pytest.mark.parametrize("limit", [40, 90])
def test_a_limit_is_kept_with_workers(method, limit):
    result = steady.minimize(noisy_bowl, START, method=method, options={"maxfun": limit}, workers=2)
    assert result.nfev <= limit and result.fun_stderr > 0


def failing_in_a_worker(x, parent):
    if os.getpid() != parent:
        raise RuntimeError("no licence")
    return bowl(x)


def test_an_error_that_only_workers_have_reaches_the_caller():
    with pytest.raises(RuntimeError, match="licence"):
        steady.minimize(failing_in_a_worker, START, (os.getpid(),), "Nelder-Mead", workers=2)
