"""Curves to fit to made-up data. Each fit has one minimum near its start."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

N_ROWS = 60


class Model(NamedTuple):
    curve: Callable  # It takes the parameters and the times.
    truth: list
    times: tuple  # These are the first time and the last.


def _bell(t, centre, width):
    return np.exp(-(((t - centre) / width) ** 2) / 2)


# The checks were settled on these.
TUNING = {
    "decay": Model(lambda b, t: b[0] * np.exp(-b[1] * t) + b[2], [3.0, 1.2, 0.5], (0, 5)),
    "line": Model(lambda b, t: b[0] + b[1] * t, [1.5, -0.8], (-2, 3)),
    "peak": Model(lambda b, t: b[0] * _bell(t, b[1], b[2]) + b[3], [2.0, 1.0, 0.9, 0.4], (-3, 5)),
    "saturation": Model(lambda b, t: b[0] * t / (b[1] + t), [2.5, 0.9], (0.05, 6)),
    "logistic": Model(lambda b, t: b[0] / (1 + np.exp(-b[1] * (t - b[2]))), [2.0, 1.5, 2.0], (-2, 6)),
    "rate": Model(lambda b, t: 2 * np.exp(-b[0] * t), [0.8], (0, 5)),
}
HELD_OUT = {
    "power law": Model(lambda b, t: b[0] * t ** b[1], [1.3, 0.7], (0.2, 6)),
    "Lorentzian": Model(lambda b, t: b[0] / (1 + ((t - b[1]) / b[2]) ** 2), [3.0, 1.5, 1.1], (-3, 6)),
    "Gompertz": Model(lambda b, t: b[0] * np.exp(-b[1] * np.exp(-b[2] * t)), [2.5, 3.0, 1.0], (0, 6)),
    "Hill": Model(lambda b, t: b[0] / (1 + (np.abs(b[1]) / t) ** b[2]), [2.0, 1.4, 2.2], (0.1, 6)),
    "ringing": Model(
        lambda b, t: b[0] * np.exp(-b[1] * t) * np.cos(b[2] * t) + b[3], [2.0, 0.7, 1.6, 0.6], (0, 5)
    ),
    "pulse": Model(lambda b, t: b[0] * t * np.exp(-b[1] * t), [3.0, 0.9], (0, 7)),
    "cubic": Model(lambda b, t: np.polyval(b, t), [0.4, -0.9, 0.6, 1.2], (-2, 2)),
    "peak on a slope": Model(
        lambda b, t: b[0] * _bell(t, b[1], b[2]) + b[3] + b[4] * t, [3.0, 1.2, 0.8, 1.0, 0.3], (-3, 5)
    ),
}
MODELS = TUNING | HELD_OUT


class Fit:
    """One model with seeded data and a seeded start. `best` is the solution, from a start at the truth."""

    def __init__(self, name, seed):
        model = MODELS[name]
        rng = np.random.default_rng([list(MODELS).index(name), seed])
        truth = np.array(model.truth)
        self.curve = model.curve
        self.times = np.linspace(*model.times, N_ROWS)
        clean = model.curve(truth, self.times)
        self.noise = np.ptp(clean) * 10 ** rng.uniform(-2.3, -1.3)
        self.data = clean + rng.normal(0, self.noise, N_ROWS)
        self.start = truth * 1.5 ** rng.uniform(-1, 1, len(truth))
        self.best = optimize.least_squares(self.residuals, truth, xtol=1e-14, ftol=1e-14, gtol=1e-14).x

    def residuals(self, parameters):
        return self.curve(parameters, self.times) - self.data

    def ssd(self, parameters):
        return float(np.sum(self.residuals(parameters) ** 2))
