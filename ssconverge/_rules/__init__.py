"""One rule for each kind of run: how its values are read, and when they say stop."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._observation import Observation
from . import curve, hops, population, solver, trials
from .base import Facts, Pace, Reader, Verdict
from .blocks import Blocks
from .window import pace_of_best

__all__ = ["RULES", "Blocks", "Facts", "Pace", "Reader", "Verdict", "kind_of"]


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


def kind_of(step: Observation) -> str:
    """The kind of a run that was given none: only a solver counts its parameters."""
    return "solver" if step.n_params else "curve"
