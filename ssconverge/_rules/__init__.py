"""One rule for each kind of run: how its values are read, and when they say stop."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._observation import Observation
from . import curve, hops, population, solver, trials
from .base import Facts, Pace, Reader, Verdict
from .blocks import Blocks
from .forecast import objection
from .state import State
from .window import pace_of_best

__all__ = ["RULES", "Blocks", "Facts", "Pace", "Reader", "Verdict", "judge", "pace"]


class Rule(NamedTuple):
    reader: type[Reader]  # the monitor's half, which serves any detector
    judge: Callable[[Blocks, Observation, Facts, float], Verdict]  # Plateau's half
    pace: Callable[[Blocks, Observation, Facts], Pace | None]  # for the forecast


RULES = {
    "curve": Rule(Reader, curve.judge, curve.pace),
    "solver": Rule(Reader, solver.judge, pace_of_best),
    "population": Rule(population.Population, population.judge, population.pace),
    "trials": Rule(trials.Trials, trials.judge, trials.pace),
    "hops": Rule(hops.Hops, hops.judge, lambda *_: None),  # a better basin comes by luck, at no pace
}


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    """The verdict of the run's rule, unless that is a stop which its forecast contradicts."""
    verdict = _rule(step, facts).judge(blocks, step, facts, caution)
    if verdict.state is not State.STEADY or verdict.despite_schedule:
        return verdict
    return objection(pace(blocks, step, facts), blocks, step, facts) or verdict


def pace(blocks: Blocks, step: Observation, facts: Facts) -> Pace | None:
    return _rule(step, facts).pace(blocks, step, facts)


def _rule(step: Observation, facts: Facts) -> Rule:
    """Of runs that were given no kind, only a solver counts its parameters."""
    return RULES[facts.kind or ("solver" if step.n_params else "curve")]
