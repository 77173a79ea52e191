"""A seeded generator of easy fits, each under a disguise or two that should not change its answer."""

import warnings
import zlib
from typing import NamedTuple

import numpy as np
from scipy import optimize

import ssconverge.integrations.scipy as steady

from . import fit_models

METHODS = (
    *("Nelder-Mead", "Powell", "CG", "BFGS", "L-BFGS-B", "TNC", "COBYLA", "SLSQP", "trust-constr"),
    *("trf", "lm"),
)
LEAST_SQUARES = "trf", "lm"
DISGUISES = (
    *("variables' units", "value's units", "offset", "float32", "rounded output", "jitter", "fixed seed"),
    *("robust loss", "fixed variable", "failing region"),
)
TAKE_A_FIXED_VARIABLE = "Nelder-Mead", "Powell", "L-BFGS-B", "TNC", "COBYLA", "SLSQP"
# A run is solved if it ends within this share of the least misfit.
SOLVED_SHARE = 0.05


class Outcome(NamedTuple):
    is_solved: bool
    is_success: bool
    has_warned: bool
    n_calls: int

    @property
    def is_silently_wrong(self):
        return self.is_success and not self.has_warned and not self.is_solved


def fits_method(disguise, method):
    """Return whether scipy can pose this disguise to this method."""
    if disguise == "fixed variable":
        return method in TAKE_A_FIXED_VARIABLE
    return disguise != "offset" or method not in LEAST_SQUARES


def generate(seed, models, n_disguises=None, methods=METHODS):
    """Return the problem of this seed. By default it has one disguise or two."""
    rng = np.random.default_rng([seed, 40])
    model = str(rng.choice(list(models)))
    method = str(rng.choice(methods))
    possible = [disguise for disguise in DISGUISES if fits_method(disguise, method)]
    count = rng.integers(1, 3) if n_disguises is None else n_disguises
    return Problem(model, method, tuple(map(str, rng.choice(possible, count, replace=False))), seed)


class Problem:
    """The solver sees the disguised fit. Its answer is judged on the plain one."""

    def __init__(self, model, method, disguises, seed):
        self.name = f"{model}, {method}, {' and '.join(disguises) or 'plain'}, seed {seed}"
        self.method = method
        self.disguises = disguises
        self.fit = fit = fit_models.Fit(model, seed)
        self.n_calls = 0
        rng = np.random.default_rng([seed, 41])
        size = len(fit.start)

        self.units = 10 ** rng.uniform(-8, 6, size) if "variables' units" in disguises else np.ones(size)
        self.unit = 10 ** rng.uniform(-9, 9) if "value's units" in disguises else 1.0
        self.start = fit.start.copy()
        self.bounds = None
        if "fixed variable" in disguises:
            self.start[0] = fit.best[0]
            self.bounds = [(self.start[0] * self.units[0],) * 2, *[(None, None)] * (size - 1)]
        self.best = fit.best
        if "robust loss" in disguises:
            self.best = optimize.least_squares(fit.residuals, fit.best, loss="soft_l1", f_scale=fit.noise).x
        self.least_misfit = self.misfit(self.best)
        self.offset = rng.choice([-1, 1]) * 10 ** rng.uniform(1, 7) * self.least_misfit
        # The region begins a little beyond the start or the answer, in the last variable.
        self.edge = max(abs(self.start[-1]), abs(self.best[-1])) * rng.uniform(1.02, 1.3)
        self.failure = rng.choice([np.nan, np.inf, 1e6, 1e25, 1e150])
        self.phases = rng.uniform(0, 7, (size, len(fit.times)))

    def misfit(self, parameters):
        """Return the plain fit's loss at these parameters."""
        return self._loss(self.fit.residuals(parameters))

    def _loss(self, residuals):
        if "robust loss" in self.disguises:
            return 2 * self.fit.noise**2 * np.sum(np.sqrt(1 + (residuals / self.fit.noise) ** 2) - 1)
        return np.sum(residuals**2)

    def _residuals(self, parameters):
        fit = self.fit
        if "float32" in self.disguises:
            output = fit.curve(parameters.astype("float32"), fit.times.astype("float32")).astype(float)
        else:
            output = fit.curve(parameters, fit.times)
        if "jitter" in self.disguises:  # An integrator's error is smooth between changes of its steps.
            output = output + 0.01 * fit.noise * np.sin(np.floor(3000 * parameters) @ self.phases)
        if "fixed seed" in self.disguises:  # Any change of a parameter gives other random numbers.
            rng = np.random.default_rng(zlib.crc32(parameters.tobytes()))
            output = output + rng.normal(0, 0.02 * fit.noise, len(output))
        if "rounded output" in self.disguises:
            output = np.array([float(f"{value:.4e}") for value in output])
        return output - fit.data

    def _has_failed(self, parameters):
        return "failing region" in self.disguises and abs(parameters[-1]) > self.edge

    def residuals(self, x):
        self.n_calls += 1
        if self._has_failed(x / self.units):
            return np.full(len(self.fit.times), np.sqrt(self.failure * max(self.unit, 1)))
        return np.sqrt(self.unit) * self._residuals(x / self.units)

    def objective(self, x):
        self.n_calls += 1
        if self._has_failed(x / self.units):
            return self.failure * max(self.unit, 1) + ("offset" in self.disguises) * self.unit * abs(
                self.offset
            )
        loss = self._loss(self._residuals(x / self.units))
        return self.unit * (loss + self.offset if "offset" in self.disguises else loss)

    def solve(self, library):
        """Return the outcome under `library`, which is scipy.optimize or our drop-ins."""
        self.n_calls = 0
        start = self.start * self.units
        with warnings.catch_warnings(record=True) as said, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            if self.method not in LEAST_SQUARES:
                result = library.minimize(self.objective, start, method=self.method, bounds=self.bounds)
            elif "robust loss" in self.disguises:  # The method "lm" takes no such loss.
                scale = self.fit.noise * np.sqrt(self.unit)
                result = library.least_squares(self.residuals, start, loss="soft_l1", f_scale=scale)
            else:
                result = library.least_squares(self.residuals, start, method=self.method)
            is_solved = self.misfit(result.x / self.units) <= (1 + SOLVED_SHARE) * self.least_misfit
        self.result = result
        # scipy's own warnings about its arithmetic tell a user nothing of the answer.
        has_warned = any("site-packages/scipy" not in item.filename for item in said)
        return Outcome(bool(is_solved), bool(result.success), has_warned, self.n_calls)


def solve(who, seed, n_disguises):
    """Return the outcome on a problem whose model had no part in the tuning. An error is a failure."""
    problem = generate(seed, fit_models.HELD_OUT, n_disguises)
    try:
        return problem.solve(steady if who == "ours" else optimize)
    except (ValueError, np.linalg.LinAlgError):
        return Outcome(False, False, False, problem.n_calls)


def rows(measure, quick):
    for label, n_disguises, count in (("Disguised", None, 600), ("Plain", 0, 300)):
        seeds = range(10_000, 10_000 + (20 if quick else count))
        theirs, ours = (
            measure(solve, [(who, seed, n_disguises) for seed in seeds]) for who in ("scipy", "ours")
        )
        for solver, outcomes in (("ssconverge", ours), ("scipy", theirs)):
            pairs = list(zip(outcomes, theirs))
            wrong = np.mean([outcome.is_silently_wrong for outcome in outcomes])
            solved = np.mean([outcome.is_solved and outcome.is_success for outcome in outcomes])
            lost = sum(other.is_solved and other.is_success and not one.is_success for one, other in pairs)
            ratios = [one.n_calls / other.n_calls for one, other in pairs]
            yield [
                label,
                solver,
                f"{wrong:.1%}",
                f"{solved:.1%}",
                lost,
                f"{np.mean(ratios):.2f}",
                f"{np.median(ratios):.2f}",
            ]
