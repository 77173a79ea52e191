"""Finds the answer where noise has stopped a solver: select a start, refine it, and evaluate it afresh."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from .halving import N_LEADERS, successive_halving
from .noise import N_REPEATS, repeat
from .problem import Problem
from .surrogate import MAX_VARIABLES_WITH_CROSS_TERMS
from .trust_region import End, TrustRegion

N_FINAL_DRAWS = 24  # they give the answer's value to a fifth of a standard deviation
MIN_HALVING_EVALUATIONS = 96  # four draws each, in a first round of eight candidates
HALVING_SHARE_OF_RUN = 1 / 12
REFINING_EVALUATIONS_PER_VARIABLE = 400  # This is twice Nelder-Mead's limit. The user's own replaces it.
LUCKY_DIP_SIGMAS = (
    6.0  # a solver finds dips of half this in a rough function, and our point may lie on a peak
)
MIN_EVALUATIONS_PER_VARIABLE = 25  # with fewer, a solver is better left to itself
MAX_VARIABLES = 100
MAX_OVERRUN = 1.25  # times the evaluations that a global search's own limit on iterations allows
SEPARABLE = f"With over {MAX_VARIABLES_WITH_CROSS_TERMS} variables each was checked on its own, and no pair."
NOTES = {
    End.OUT_OF_BUDGET: "The evaluations or iterations that are allowed ran out.",
    End.NO_VALUES: "Most points nearby gave no value.",
}


class Answer(NamedTuple):
    x: Floats
    value: float
    stderr: float = math.nan  # 0 for an exact function, and NaN if that is not known
    is_minimum: bool | None = None  # None if that was not checked
    note: str = ""  # what a user should know of the check
    fields: Mapping[str, Any] = MappingProxyType({})  # These are derivatives, or entries for scipy's result.

    @property
    def is_noisy(self) -> bool:
        return self.stderr > 0

    @property
    def is_exact(self) -> bool:
        return self.stderr == 0


def can_refine(problem: Problem) -> bool:
    """Whether the trust region can take on so many variables, in the evaluations that are left."""
    n = len(problem.region.low)
    return n <= MAX_VARIABLES and problem.n_left >= N_FINAL_DRAWS + MIN_EVALUATIONS_PER_VARIABLE * (n + 1)


class NoisySearch:
    """The phases share the noise, and the evaluations that are left before the final draws."""

    def __init__(
        self,
        problem: Problem,
        start: Floats,
        noise: float,
        n_planned: float = math.inf,
        min_gain: float = 0.0,
    ) -> None:
        """`n_planned` is how many evaluations a global search would have made in all its iterations."""
        self._min_gain = min_gain
        self._problem = problem
        self._start = start
        self._noise = noise
        overrun = MAX_OVERRUN * n_planned + MIN_HALVING_EVALUATIONS
        self._limit = min(problem.n_evaluations + problem.n_left - N_FINAL_DRAWS, overrun)
        self._halving_budget = max(HALVING_SHARE_OF_RUN * problem.n_evaluations, MIN_HALVING_EVALUATIONS)

    @property
    def _n_left(self) -> float:
        return self._limit - self._problem.n_evaluations

    def select(self, candidates: Sequence[Floats]) -> Floats:
        """The best of them. Where repeats tell nothing new, it is the first unless that is clearly worse."""
        if not self._problem.is_rough:
            return successive_halving(
                self._problem, candidates, min(self._halving_budget, self._n_left), self._noise
            )
        values = np.nan_to_num(self._problem.evaluate(candidates), nan=np.inf)
        values[0] -= LUCKY_DIP_SIGMAS * self._noise
        return candidates[int(values.argmin())]

    def refine(
        self,
        found: Answer,
        other_basins: Sequence[Floats],
        max_steps: float,
        should_stop: Callable[[Floats, float], bool],
    ) -> Answer:
        """Run the trust region from the point `found`, and from the first few in `other_basins`."""
        n = len(found.x)
        if n > MAX_VARIABLES:
            return found._replace(note=f"With over {MAX_VARIABLES} variables the solver was left unchecked.")
        regions: list[TrustRegion] = []
        ends = []
        for x in (found.x, *other_basins[: N_LEADERS - 1]):
            n_reserved = self._halving_budget if regions else min(N_REPEATS, self._n_left / 4)
            budget = self._n_left - n_reserved
            if self._problem.n_left == math.inf or other_basins:
                budget = min(REFINING_EVALUATIONS_PER_VARIABLE * n, budget)
            regions.append(TrustRegion(self._problem, x, self._start, self._noise, self._min_gain))
            ends.append(regions[-1].minimize(budget, max_steps, should_stop))
            if ends[-1] is End.CALLBACK:
                return Answer(regions[-1].x, regions[-1].value, is_minimum=False)
        if self._problem.is_rough:
            self._noise = regions[0].noise
        finalists = [region.x for region in regions]
        note = NOTES.get(ends[0], "")
        if ends[0] is not End.MINIMUM or self._problem.is_rough:  # its steps may have gone astray
            finalists.append(found.x)
        if regions[0].is_separable:
            note += f" {SEPARABLE}"
        if flat := ", ".join(f"x[{index}]" for index in regions[0].flat_variables):
            note += (
                f" The value did not change with {flat}; give bounds if a far larger move might change it."
            )
        x = self.select(finalists)
        value = next(
            (region.value for region in regions if region.x is x and region.value < math.inf), found.value
        )
        return Answer(x, value, is_minimum=ends[0] is End.MINIMUM, note=note.strip())

    def evaluate(self, answer: Answer, n_draws: int = N_FINAL_DRAWS) -> Answer:
        """The draws that picked the answer flatter it, so its value comes from new ones."""
        if self._problem.is_rough:  # its one value is off by the roughness
            (value,) = self._problem.evaluate([answer.x])
            return answer._replace(
                value=answer.value if math.isnan(value) else float(value), stderr=self._noise
            )
        draws = repeat(self._problem, answer.x, n_draws)
        if draws.size < 2:
            return answer._replace(stderr=math.inf, is_minimum=False)
        spread = float(draws.std(ddof=1))
        if draws.size < N_REPEATS or spread == 0:  # too few to tell
            spread = max(spread, self._noise)
        return answer._replace(value=float(draws.mean()), stderr=spread / math.sqrt(draws.size))
