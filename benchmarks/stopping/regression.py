"""Least-squares fits: NIST's reference problems, and large fits on which solvers grind on.

Regret is the sum of squares at the stop over the solver's own final one, less 1.
"""

import numpy as np
from numpy import cos, exp, pi, sin
from scipy import optimize

import ssconverge as ssc

from .runs import Job, Run, held_out, seed_of

SOLVERS = ("Nelder-Mead", "Powell", "CG", "BFGS", "L-BFGS-B", "least_squares")


def _peaks(b, x):
    return b[0] * exp(-b[1] * x) + sum(b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _cycles(b, x):
    waves = (12, b[1], b[2]), b[3:6], b[6:9]
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in waves)


NIST = {
    "BoxBOD": _saturation,
    "Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _peaks,
    "Gauss3": _peaks,
    "Hahn1": lambda b, x: np.polyval(b[3::-1], x) / (1 + x * np.polyval(b[:3:-1], x)),
    "Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
}

# name: (model, true parameters, the range of x, noise, residuals, solvers)
LARGE = {
    "growth": (NIST["Rat43"], [700, 5, 0.75, 1.3], 15, 25, 10**5, SOLVERS),
    "million": (NIST["Chwirut2"], [0.17, 0.005, 0.012], 6, 3, 10**6, ("Nelder-Mead", "L-BFGS-B")),
    "peaks": (_peaks, [99, 0.01, 100, 67, 23, 72, 179, 18], 250, 2.5, 10**4, SOLVERS),
    "rates": (NIST["Lanczos3"], [10, 1, 86, 3, 156, 5], 1.2, 1, 10**4, SOLVERS),
    "two decays": (
        NIST["MGH17"],
        [37, 190, -150, 0.013, 0.022],
        320,
        2,
        10**5,
        ("Nelder-Mead", "Powell", "CG"),
    ),
}


def fit(residuals, start, solver, gradient=None):
    calls, work, results, signal = [0], [], [], []
    observe = ssc.RandomSubsetSSD(residuals)

    def counted(b):
        calls[0] += 1
        return residuals(b)

    def callback(intermediate_result):
        x = np.copy(intermediate_result.x)
        work.append(calls[0])
        signal.append(observe(x))
        result = optimize.OptimizeResult(x=x, fun=np.copy(intermediate_result.fun))
        if "cost" in intermediate_result:
            result.cost = intermediate_result.cost
        results.append(result)

    if solver == "least_squares":
        final = 2 * optimize.least_squares(counted, start, callback=callback).cost
    else:
        options = {"method": solver, "jac": gradient, "callback": callback}
        final = optimize.minimize(lambda b: np.sum(counted(b) ** 2), start, **options).fun
    if not work or not np.isfinite(final):
        return None
    watched = np.array([step.level for step in signal])
    regret = np.maximum(watched / final - 1, 0)
    work[-1], regret[-1] = calls[0], 0.0
    return Run("solver", watched, np.array(work), regret, 0.01, results, signal)


def nist(path, start, solver, shake):
    return fit(*nist_problem(path, start, shake), solver)


def nist_problem(path, start, shake):
    """The residuals and the start. A non-zero ``shake`` seeds a move of the official start by up to 20%."""
    lines = path.read_text().splitlines()
    starts = np.array(
        [line.split("=")[1].split()[:2] for line in lines[40:60] if line.lstrip()[:1] == "b"], float
    )
    y, *x = np.loadtxt(lines[60:]).T
    y, x = (np.log(y), x) if path.stem == "Nelson" else (y, x[0])
    rng = np.random.default_rng(seed_of(path.stem, start, shake))
    first = starts[:, start] * (rng.uniform(0.8, 1.2, len(starts)) if shake else 1)
    return lambda b: NIST[path.stem](b, x) - y, first


def large(name, solver):
    model, truth, end, noise, size, _ = LARGE[name]
    rng = np.random.default_rng(seed_of(name))
    x = rng.uniform(0.05 * end, end, size)
    y = model(np.array(truth), x) + rng.normal(0, noise, size)
    return fit(lambda b: model(b, x) - y, truth * rng.uniform(0.8, 1.2, len(truth)), solver)


def network(inputs, hidden):
    """A tanh network with one hidden layer on 10,000 noisy samples, under L-BFGS-B."""
    rng = np.random.default_rng(inputs)
    x = np.c_[rng.uniform(-1, 1, (10**4, inputs)), np.ones(10**4)]
    y = sin(3 * x[:, 0]) * x[:, 1] + x[:, -2] ** 2 + rng.normal(0, 0.1, 10**4)

    def units(b):
        return np.tanh(x @ b[hidden + 1 :].reshape(-1, hidden))

    def residuals(b):
        return units(b) @ b[1 : hidden + 1] + b[0] - y

    def gradient(b):
        h, r = units(b), residuals(b)
        inner = x.T @ (np.outer(r, b[1 : hidden + 1]) * (1 - h * h))
        return 2 * np.r_[r.sum(), h.T @ r, inner.ravel()]

    return fit(residuals, rng.normal(0, 0.5, (inputs + 2) * hidden + 1), "L-BFGS-B", gradient)


def jobs(data):
    for name in NIST if (data / "nist").is_dir() else ():
        path, unseen = data / "nist" / f"{name}.dat", held_out(name, NIST)
        for start in (0, 1):
            for solver in SOLVERS:
                yield Job("NIST, all solvers", name, unseen, nist, (path, start, solver, 0))
            yield Job("NIST, Nelder-Mead", name, unseen, nist, (path, start, "Nelder-Mead", 0))
            for shake in range(1, 7):
                yield Job(
                    "NIST, Nelder-Mead, moved starts", name, unseen, nist, (path, start, "Nelder-Mead", shake)
                )
    networks = {f"network {inputs}": (inputs, hidden) for inputs, hidden in ((2, 8), (3, 12), (5, 10))}
    for name, (*_, solvers) in LARGE.items():
        for solver in solvers:
            yield Job("Large fits", name, held_out(name, LARGE | networks), large, (name, solver))
    for name, shape in networks.items():
        yield Job("Large fits", name, held_out(name, LARGE | networks), network, shape)
