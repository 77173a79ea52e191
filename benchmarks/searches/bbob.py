"""The global drop-ins beside their namesakes, live, on COCO's 24 BBOB functions."""

import cocoex
import numpy as np
from scipy import optimize

import ssconverge.integrations.scipy as steady

from ..stopping.runs import seed_of

SOLVERS = ("differential_evolution", "basinhopping", "dual_annealing")
GENERATIONS = 300


def problems(sizes):
    """Each function in each size. The five instances take turns."""
    return [(f, size, 1 + (f + 2 * row) % 5) for f in range(1, 25) for row, size in enumerate(sizes)]


def exact(library, solver, problem):
    """Success, value and work, with no option set. Half the problems keep BBOB's offset, and half have 0."""
    fun, size, seed = cocoex.BareProblem("bbob", *problem), problem[1], seed_of(solver, *problem)
    offset = fun.best_value() * (seed % 2)
    where = np.random.default_rng(seed).uniform(-4, 4, size) if solver == "basinhopping" else [(-5, 5)] * size
    result = getattr(steady if library == "ours" else optimize, solver)(
        lambda x: fun(x) - offset, where, rng=seed
    )
    return result.success, result.fun, result.nfev


def noisy(rule, problem, sigma, heavy):
    """The true loss and the error of ``fun``, both in noise deviations, and the work."""
    fun, seed = cocoex.BareProblem("bbob", *problem), seed_of(sigma, *problem)
    rng, least = np.random.default_rng(seed), fun.best_value()

    def objective(x):
        return fun(x) - least + sigma * (rng.standard_t(3) / np.sqrt(3) if heavy else rng.standard_normal())

    bests = []

    def patience(intermediate_result):
        bests.append(intermediate_result.fun)
        return rule == "patience 30" and len(bests) > 30 and bests[-31] == bests[-1]

    call = {"func": objective, "bounds": [(-5, 5)] * problem[1], "maxiter": GENERATIONS, "rng": seed}
    if rule == "ssconverge":
        result = steady.differential_evolution(**call)
    else:
        result = optimize.differential_evolution(**call, tol=0, polish=False, callback=patience)
    true = fun(result.x) - least
    return true / sigma, abs(result.fun - true) / sigma, result.nfev


def exact_rows(measure, quick):
    cases = problems((2, 3, 5, 8))[:: 24 if quick else 1]
    for solver in SOLVERS:
        ours, theirs = (
            np.array(measure(exact, [(who, solver, p) for p in cases])) for who in ("ours", "scipy")
        )
        gap, success = ours[:, 1] - theirs[:, 1], ours[:, 0] == 1
        shares = success & (gap > 0.01), gap < -0.01, ~success & (theirs[:, 0] == 1)
        ratio = ours[:, 2] / theirs[:, 2]
        yield [
            f"`{solver}`",
            len(cases),
            *(f"{s.mean():.1%}" for s in shares),
            f"{np.median(ratio):.2f}",
            f"{ours[:, 2].sum() / theirs[:, 2].sum():.2f}",
        ]


def noisy_rows(measure, quick):
    cases = [(p, sigma) for p in problems((2, 3, 5)) for sigma in (0.03, 1.0)][:: 36 if quick else 1]
    cases = [(*case, (index + index // 6) % 3 == 0) for index, case in enumerate(cases)]
    found = {
        rule: np.array(measure(noisy, [(rule, *case) for case in cases]))
        for rule in ("full run", "patience 30", "ssconverge")
    }
    full = found["full run"]
    for rule, (true, error, work) in ((rule, rows.T) for rule, rows in found.items()):
        shares = np.mean(true > full[:, 0] + 2), np.mean(true < full[:, 0])
        cells = f"{np.mean(work / full[:, 2]):.2f}", *(f"{share:.1%}" for share in shares)
        yield [rule, *cells, f"{np.median(true):.2f}", f"{np.median(error):.2f}"]
