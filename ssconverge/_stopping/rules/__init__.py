"""One rule for each kind of run. A rule only measures: `judge.py` weighs its findings."""

from __future__ import annotations

from ..observation import Step
from .base import Facts, Rule
from .blocks import Blocks
from .curve import CurveRule
from .hops import HopsRule
from .population import PopulationRule
from .solver import SolverRule
from .trials import TrialsRule

RULES: dict[str, type[Rule]] = {
    "curve": CurveRule,
    "solver": SolverRule,
    "population": PopulationRule,
    "trials": TrialsRule,
    "hops": HopsRule,
}


def rule_for(blocks: Blocks, step: Step, facts: Facts, caution: float) -> Rule:
    """The rule for this kind of run, applied to the run as it stands."""
    kind = facts.kind
    if kind is None:  # only a solver counts its parameters
        kind = "solver" if step.n_params else "curve"
    if kind == "population" and step.leaders is None:  # a subset signal stands in for the population
        kind = "solver"
    return RULES[kind](blocks, step, facts, caution)
