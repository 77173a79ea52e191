"""One rule for each kind of run: how its values are read, and when they say stop."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from .._observation import Observation
from . import curve, hops, population, solver, trials
from .base import Facts, Reader, Verdict
from .blocks import Blocks

__all__ = ["RULES", "Blocks", "Facts", "Reader", "Verdict", "kind_of"]


class Rule(NamedTuple):
    reader: type[Reader]  # the monitor's half, which serves any detector
    judge: Callable[[Blocks, Observation, Facts, float], Verdict]  # Plateau's half


RULES = {
    "curve": Rule(Reader, curve.judge),
    "solver": Rule(Reader, solver.judge),
    "population": Rule(population.Population, population.judge),
    "trials": Rule(trials.Trials, trials.judge),
    "hops": Rule(hops.Hops, hops.judge),
}


def kind_of(step: Observation) -> str:
    """The kind of a run that was given none: only a solver counts its parameters."""
    return "solver" if step.n_params else "curve"
