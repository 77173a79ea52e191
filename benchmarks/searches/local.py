"""The drop-in for Nelder-Mead beside its namesake, live: on noisy bowls, and on NIST's fits."""

import numpy as np
from scipy import optimize

import ssconverge as ssc
import ssconverge.integrations.scipy as steady

from ..stopping import regression

SIGMA = 0.1
TIGHT = {"xatol": 1e-12, "fatol": 1e-12, "maxiter": 20000, "maxfev": 20000}


def bowl(library, size, seed):
    """A bowl, turned and stretched up to tenfold. Success, the true loss in deviations, and the work."""
    rng = np.random.default_rng([size, seed])
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(0, 1, size)
    centre, start = rng.uniform(-2, 2, (2, size))

    def true(x):
        return np.sum(((x - centre) @ axes) ** 2)

    solve = (steady if library == "ours" else optimize).minimize
    result = solve(lambda x: true(x) + rng.normal(0, SIGMA), start, method="Nelder-Mead")
    return result.success, true(result.x) / SIGMA, result.nfev


def fit(library, path, start, shake, is_tight, signal):
    """The sum of squares and the work."""
    residuals, first = regression.nist_problem(path, start, shake)
    call = {"fun": lambda b: np.sum(residuals(b) ** 2), "x0": first, "method": "Nelder-Mead"}
    call["options"] = TIGHT if is_tight else None
    stop = steady.SteadyStateCallback(signal=ssc.RandomSubsetSSD(residuals) if signal else None)
    result = steady.minimize(**call, stop=stop) if library == "ours" else optimize.minimize(**call)
    return result.fun, result.nfev + stop.report.extra_evals


def bowl_rows(measure, quick):
    cases = [(size, seed) for size in (2, 3, 5, 8) for seed in range(1 if quick else 25)]
    for library, name in (("scipy", "scipy"), ("ours", "ssconverge")):
        success, true, work = np.array(measure(bowl, [(library, *case) for case in cases])).T
        shares = success.mean(), np.mean(success * (true > 10))
        yield [name, *(f"{share:.0%}" for share in shares), f"{np.median(true):.2f}", f"{work.mean():.0f}"]


def fit_rows(measure, data, quick):
    paths = [data / "nist" / f"{name}.dat" for name in regression.NIST][:: 8 if quick else 1]
    fits = [(path, start, shake) for path in paths for start in (0, 1) for shake in range(1, 7)]
    for signal, is_tight in ((False, False), (True, False), (True, True)):
        theirs = np.array(measure(fit, [("scipy", *case, is_tight, False) for case in fits]))
        ours = np.array(measure(fit, [("ours", *case, is_tight, signal) for case in fits]))
        early, work = np.mean(ours[:, 0] > 1.01 * theirs[:, 0]), np.mean(ours[:, 1] / theirs[:, 1])
        total = ours[:, 1].sum() / theirs[:, 1].sum()
        is_better = ours[:, 0] < theirs[:, 0] / 1.01
        elsewhere = np.mean((ours[:, 1] / theirs[:, 1])[~is_better])
        setting = "`RandomSubsetSSD`" if signal else "none", "1e-12" if is_tight else "scipy's"
        yield [
            *setting,
            f"{early:.1%}",
            f"{work:.2f}",
            f"{total:.2f}",
            f"{is_better.mean():.0%}",
            f"{elsewhere:.2f}",
        ]
