"""The pruner for Optuna studies."""

from __future__ import annotations

import heapq
import math
import warnings
from fractions import Fraction
from operator import attrgetter

from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial, TrialState

from ssconverge import _checks
from ssconverge._stopping.rules import pruning

from ._replay import is_complete_and_feasible, signs_of

REASON = "ssconverge:pruned"
DISAGREE = (
    "SteadyStatePruner prunes nothing, since the best trial's reports are worse than those of the next best. "
    "Report a value that is better in the study's direction."
)
N_TRIALS_TO_TELL_LENGTH = 5


class SteadyStatePruner(BasePruner):
    """Prune a trial that cannot catch up with the best one, even if it keeps its present pace.

    It keeps no state, so a loaded study and all workers on one storage agree. The reason for each
    verdict to prune is put in the trial's user attribute ``"ssconverge:pruned"``.

    Parameters
    ----------
    caution : float
        How much leeway a trial gets. With 2, fewer slow starters are lost, and less work is saved.
    """

    def __init__(self, caution: float = 1.0) -> None:
        self.caution = _checks.real("caution", caution)

    def __repr__(self) -> str:
        return f"SteadyStatePruner(caution={self.caution})"

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        """Optuna calls this from ``trial.should_prune()``."""
        sign = signs_of(study)[0]
        complete = study.get_trials(deepcopy=False, states=(TrialState.COMPLETE,))
        leaders = _leaders(complete, sign, 1)
        if not leaders:
            return False
        (leader,) = leaders
        leaders_reports = pruning.Reports(leader.intermediate_values, sign)

        def runners_up() -> list[pruning.Reports]:
            trials = _leaders(complete, sign, 1 + pruning.N_RUNNERS_UP)[1:]
            others = [pruning.Reports(other.intermediate_values, sign) for other in trials]
            if (
                len(others) == pruning.N_RUNNERS_UP
                and pruning.share_with_better_reports(leaders_reports, others) == 1
            ):
                warnings.warn(DISAGREE, RuntimeWarning, stacklevel=1)
            return others

        reports = pruning.Reports(trial.intermediate_values, sign)
        last_step = _last_step(trial, leader, complete)
        reason = pruning.reason_to_prune(reports, leaders_reports, runners_up, self.caution, last_step)
        if reason and trial.state is TrialState.RUNNING:
            # A pruner gets a frozen copy of the trial. Optuna's own pruners also write to the storage.
            reason = f"{reason} The best trial is number {leader.number}."
            study._storage.set_trial_user_attr(trial._trial_id, REASON, reason)
        return bool(reason)


def _leaders(complete: list[FrozenTrial], sign: float, n: int) -> list[FrozenTrial]:
    """The best trials. Returned values pick them, and reported ones are compared: the two may differ."""
    best_of = heapq.nsmallest if sign > 0 else heapq.nlargest
    leaders = best_of(n, complete, key=attrgetter("values"))
    if all(map(_can_lead, leaders)):  # as is usual, and much quicker than a look at each trial
        return leaders
    return best_of(n, filter(_can_lead, complete), key=attrgetter("values"))


def _can_lead(trial: FrozenTrial) -> bool:
    return any(map(math.isfinite, trial.intermediate_values.values())) and is_complete_and_feasible(trial)


def _last_step(trial: FrozenTrial, leader: FrozenTrial, complete: list[FrozenTrial]) -> float:
    """Where a trial will end, if a parameter sets that, such as the number of epochs. Otherwise 0."""
    known = [leader, *(other for other in complete[-N_TRIALS_TO_TELL_LENGTH:] if other.intermediate_values)]
    steps = sorted(leader.intermediate_values)
    for name in trial.params:
        if len(steps) > 1 and _is_count(trial, name) and _sets_length(name, known):
            n_reports = len(steps) * trial.params[name] / leader.params[name]
            return float(steps[0] + (steps[1] - steps[0]) * (n_reports - 1))
    return 0.0


def _is_count(trial: FrozenTrial, name: str) -> bool:
    return type(trial.params.get(name)) is int and trial.params[name] > 0


def _sets_length(name: str, trials: list[FrozenTrial]) -> bool:
    """Whether the parameter equals the number of reports, or has varied in proportion to it."""
    if not all(_is_count(trial, name) for trial in trials):
        return False
    reports_per_unit = {Fraction(len(trial.intermediate_values), trial.params[name]) for trial in trials}
    has_varied = len({trial.params[name] for trial in trials}) > 1
    return reports_per_unit == {1} or (has_varied and len(reports_per_unit) == 1)
