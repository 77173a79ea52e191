"""Scores every rule on a suite of recorded runs."""

from dataclasses import dataclass
from functools import partial

import numpy as np

import ssconverge as ssc

from . import rules
from .runs import cached

OURS = "ssconverge"
CAUTIONS = (0.5, 2.0)
PATIENCES = (10, 50)
EMMR_STUDIES = 8
RESAMPLES = 1000


@dataclass
class Suite:
    name: str
    runs: list
    outcomes: dict  # rule -> (runs, 2) array of work and regret
    patience: np.ndarray  # (runs, 2, waits)
    budgets: np.ndarray  # (runs, 2, budgets)

    def measures(self, rule, rows=slice(None)):
        """Mean work, mean regret, share of early stops, and work over hindsight patience's."""
        work, regret = self.outcomes[rule][rows].T
        limits = np.array([run.limit for run in self.runs])[: len(self.outcomes[rule])][rows]
        their_work, their_regret = self.patience[: len(self.outcomes[rule])][rows].mean(axis=0)
        hindsight = their_work[their_regret <= regret.mean() + 1e-15].min()
        return work.mean(), regret.mean(), np.mean(regret > limits), work.mean() / hindsight

    def intervals(self, rule):
        """90% bootstrap intervals of the measures, from resampling the runs."""
        samples = np.random.default_rng(0).integers(len(self.runs), size=(RESAMPLES, len(self.runs)))
        return np.quantile([self.measures(rule, rows) for rows in samples], [0.05, 0.95], axis=0).T


def _rules(first):
    """The rules that apply to a suite, judged by its first run."""
    # A search's signal costs evaluations, and is not the default. A fit's is the way to use us.
    searching = bool(first.signal and first.signal[0].replicates)
    default = partial(rules.ours, signal=not searching)
    found = {OURS: default}
    for caution in CAUTIONS:
        found[f"caution {caution:g}"] = partial(default, caution=caution)
    if first.kind != "solver":
        found["with a budget"] = partial(rules.ours, budget=len(first.work))
    if first.kind == "solver":
        found["with WorstOfN" if searching else "with no signal"] = partial(rules.ours, signal=searching)
    found["RFilter as published"] = partial(rules.ours, detector=ssc.RFilter())
    for wait in PATIENCES:
        found[f"patience {wait}"] = lambda run, wait=wait: np.ravel(rules.patience(run, [wait]))
    for own in first.own:
        found[own] = lambda run, own=own: run.own[own]
    if first.kind == "curve":
        found["dlib"] = partial(cached, rules.dlib_rule)
    full = "solver's tolerance" if first.kind == "solver" and not first.own else "full budget"
    return found | {full: lambda run: rules.outcome(run, None), "oracle": rules.oracle}


def score(name, runs, slow_rivals):
    outcomes = {rule: np.array([replay(run) for run in runs]) for rule, replay in _rules(runs[0]).items()}
    longest = max(len(run.work) for run in runs)
    steps = np.unique(
        np.r_[np.arange(1, min(longest, 400) + 1), np.geomspace(1, longest + 1, 400).astype(int)]
    )
    if slow_rivals and name == "Studies, TPE":
        order = np.random.default_rng(0).permutation(len(runs))
        runs, outcomes = [runs[i] for i in order], {rule: found[order] for rule, found in outcomes.items()}
        some = runs[:EMMR_STUDIES]
        outcomes[f"Optuna EMMR ({len(some)} studies)"] = np.array([cached(rules.emmr, run) for run in some])
    patience = np.array([rules.patience(run, steps) for run in runs])
    return Suite(name, runs, outcomes, patience, np.array([rules.fixed_budget(run, steps) for run in runs]))
