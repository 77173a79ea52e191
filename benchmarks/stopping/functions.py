"""Standard test functions, each with a minimum of about 0, and three kinds of noise."""

import numpy as np
from numpy import cos, exp, pi, sin
from scipy.optimize import rosen


def _index(x):
    return np.arange(1, len(x) + 1)


def _levy(x):
    w = 1 + (x - 1) / 4
    middle = np.sum((w[:-1] - 1) ** 2 * (1 + 10 * sin(pi * w[:-1] + 1) ** 2))
    return sin(pi * w[0]) ** 2 + middle + (w[-1] - 1) ** 2 * (1 + sin(2 * pi * w[-1]) ** 2)


def _zakharov(x):
    tilt = _index(x) @ x / 2
    return x @ x + tilt**2 + tilt**4


def _branin(x):
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * pi**2) + 5 * x[0] / pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(x[0]) + 9.602113


def _camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2 + 1.031629


# name: (function, the range of each variable, the dimensions used)
FUNCTIONS = {
    "absolute": (lambda x: np.abs(x - 1).sum(), (-5, 5), (2, 5, 10)),
    "ackley": (
        lambda x: 20 + np.e - 20 * exp(-0.2 * np.sqrt(np.mean(x * x))) - exp(np.mean(cos(2 * pi * x))),
        (-15, 30),
        (2, 4, 8),
    ),
    "branin": (_branin, (-5, 15), (2,)),
    "camel": (_camel, (-2, 2), (2,)),
    "dixon-price": (
        lambda x: (x[0] - 1) ** 2 + _index(x)[1:] @ (2 * x[1:] ** 2 - x[:-1]) ** 2,
        (-3, 3),
        (2, 5),
    ),
    "ellipsoid": (lambda x: np.logspace(0, 2, len(x)) @ (x * x), (-4, 6), (3, 6, 10)),
    "griewank": (lambda x: 1 + x @ x / 4000 - np.prod(cos(x / np.sqrt(_index(x)))), (-300, 400), (2, 5)),
    "himmelblau": (lambda x: (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2, (-5, 5), (2,)),
    "levy": (_levy, (-10, 10), (2, 4, 8)),
    "rastrigin": (lambda x: np.sum(x * x + 10 - 10 * cos(2 * pi * x)), (-5.12, 5.12), (2, 3, 5)),
    "rosenbrock": (rosen, (-2, 2), (2, 4, 6)),
    "sphere": (lambda x: x @ x, (-4, 6), (2, 5, 10)),
    "styblinski-tang": (lambda x: np.sum(x**4 - 16 * x**2 + 5 * x + 78.33234) / 2, (-5, 5), (2, 4, 6)),
    "zakharov": (_zakharov, (-2, 3), (2, 4)),
}
# Kept out of all tuning.
HELD_OUT = {
    "alpine": (lambda x: np.abs(x * sin(x) + 0.1 * x).sum(), (-10, 10), (2, 4, 6)),
    "beale": (
        lambda x: sum((c - x[0] + x[0] * x[1] ** k) ** 2 for k, c in ((1, 1.5), (2, 2.25), (3, 2.625))),
        (-4.5, 4.5),
        (2,),
    ),
    "bohachevsky": (
        lambda x: x[0] ** 2 + 2 * x[1] ** 2 - 0.3 * cos(3 * pi * x[0]) - 0.4 * cos(4 * pi * x[1]) + 0.7,
        (-3, 5),
        (2,),
    ),
    "largest": (lambda x: np.abs(x - 0.5).max(), (-3, 3), (2, 4, 8)),
    "powers": (lambda x: np.sum(np.abs(x) ** (_index(x) + 1)), (-1, 1.5), (3, 5, 10)),
    "salomon": (lambda x: 1 - cos(2 * pi * np.sqrt(x @ x)) + 0.1 * np.sqrt(x @ x), (-60, 100), (2, 4)),
    "running sums": (lambda x: np.sum(np.cumsum(x) ** 2), (-4, 6), (3, 6, 10)),
}
FUNCTIONS |= HELD_OUT
NOISES = ("gaussian", "heavy-tailed", "level-dependent")


def span(name, size):
    """The function's median over its box, less its minimum."""
    fun, box, _ = FUNCTIONS[name]
    return float(np.median([fun(x) for x in np.random.default_rng(0).uniform(*box, (1000, size))]))


def with_noise(fun, kind, sigma, rng):
    """``sigma`` is the noise's deviation at the minimum."""
    if kind == "heavy-tailed":
        return lambda x: fun(x) + sigma * rng.standard_t(3) / np.sqrt(3)
    if kind == "level-dependent":
        return lambda x: (level := fun(x)) + (sigma + 0.1 * abs(level)) * rng.standard_normal()
    return lambda x: fun(x) + sigma * rng.standard_normal()
