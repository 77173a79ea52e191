"""When a trial cannot catch up with the best complete one, the *leader*.

Where reports follow a learning curve, it is extrapolated, as in Domhan, Springenberg and Hutter (IJCAI 2015),
but by a straight line. Where they do not, as with the folds of a cross-validation, the trial races the leader
step by step (Maron and Moore, NIPS 1993).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..._checks import Floats

# Extrapolation
PACE_FACTOR = 1.5  # times the gain that a trial's own pace foretells
MAX_LAG_SHARE = 0.25  # a trial may take this much longer than the leader did to get as far,
MAX_GAP_SHARE = 0.05  # and may lack this share of what the leader had then still to gain
MIN_TIED_REPORTS = 4  # fewer that tie, as error rates do at first, show no pace

# Racing
MAX_FEW_REPORTS = 10  # too few for their autocorrelation to tell folds from epochs
N_RUNNERS_UP = 8
MIN_RUNNERS_UP = 3
SIGNIFICANT_SIGMAS = 2.0


class Reports:
    """A trial's reported losses in order, and the best so far at each step from the first finite one on."""

    def __init__(self, values: Mapping[int, float] | Mapping[float, float], sign: float) -> None:
        steps = np.fromiter(values.keys(), float)
        order = np.argsort(steps)
        self.steps = steps[order]
        self.sign = sign
        self.losses = sign * np.fromiter(values.values(), float)[order]
        best_losses = np.minimum.accumulate(np.where(np.isfinite(self.losses), self.losses, np.inf))
        self._finite_steps = self.steps[best_losses < np.inf]
        self.best_losses = best_losses[best_losses < np.inf]

    @property
    def best(self) -> float:
        return float(self.best_losses[-1]) if self.best_losses.size else math.inf

    def best_at(self, step: float) -> float:
        """Beyond the last report it stays as it was."""
        return float(np.interp(step, self._finite_steps, self.best_losses))

    def losses_at(self, steps: Floats) -> Floats:
        is_finite = np.isfinite(self.losses)
        return np.interp(steps, self.steps[is_finite], self.losses[is_finite])


def reason_to_prune(
    trial: Reports,
    leader: Reports,
    runners_up: Callable[[], Sequence[Reports]],
    caution: float,
    last_step: float = 0,
) -> str:
    """Why the trial cannot catch up, or "" if it may.

    `runners_up` gives the next best complete trials. `last_step` is the trial's own, if that is known.
    """
    if not trial.steps.size or len(leader.steps) < 2 or leader.best == math.inf:
        return ""
    if trial.best == math.inf:
        return f"None of its {len(trial.steps)} values is finite." if len(trial.steps) > 1 else ""
    if is_learning_curve(leader):
        return _by_extrapolation(trial, leader, caution, last_step)
    return _by_racing(trial, leader, runners_up(), caution)


def is_learning_curve(leader: Reports) -> bool:
    """Folds go up and down at random, so they too may improve on their first."""
    losses = leader.losses[np.isfinite(leader.losses)]
    if leader.best >= losses[0]:
        return False
    if len(losses) <= MAX_FEW_REPORTS:  # one hard fold at the start is no trend
        return _mostly_falls(losses) and (len(losses) < 4 or _mostly_falls(losses[1:]))
    ranks = np.argsort(np.argsort(-losses, kind="stable"))
    autocorrelation = np.corrcoef(ranks[:-1], ranks[1:])[0, 1]
    is_smooth = autocorrelation > SIGNIFICANT_SIGMAS / math.sqrt(len(losses))
    return bool(is_smooth or losses[0] == losses.max())


def _mostly_falls(losses: Floats) -> bool:
    return bool(losses[0] - losses[-1] > np.abs(np.diff(losses)).sum() / 2)


def _by_extrapolation(trial: Reports, leader: Reports, caution: float, last_step: float) -> str:
    """The trial's forecast is worse than the leader was at an earlier step."""
    if trial.best_losses.size < 2:  # one value shows no pace
        return ""
    if len(trial.steps) < MIN_TIED_REPORTS and np.all(trial.losses == trial.losses[0]):
        return ""
    # Training began one report before the first, however the steps are numbered.
    interval = min(trial.steps[1] - trial.steps[0], leader.steps[1] - leader.steps[0])
    origin = min(trial.steps[0], leader.steps[0]) - interval
    n_done = trial.steps[-1] - origin
    n_planned = max(leader.steps[-1], last_step) - origin

    share_ahead = max(1 - n_done / n_planned, 1 / 2)  # a trial may be longer than we know
    late_gain = trial.best_at(origin + n_done / 2) - trial.best
    forecast = trial.best - caution * PACE_FACTOR * share_ahead * late_gain

    # A longer trial may have a slower schedule, so the two are compared at equal shares of their lengths.
    leaders_equal = n_done / n_planned * (leader.steps[-1] - origin)
    earlier = origin + leaders_equal / (1 + caution * MAX_LAG_SHARE)
    if earlier < leader.steps[0]:
        return ""
    level = leader.best_at(earlier)
    if forecast <= level + caution * MAX_GAP_SHARE * (level - leader.best):
        return ""
    return (
        f"At step {trial.steps[-1]:g} its best value is {trial.sign * trial.best:.4g}, and its pace leads to "
        f"{trial.sign * forecast:.4g} at best. The best trial had reached {trial.sign * level:.4g} "
        f"by step {earlier:.4g}."
    )


def _by_racing(trial: Reports, leader: Reports, runners_up: Sequence[Reports], caution: float) -> str:
    """The trial's mean gap to the leader is more than the runners-up's gaps have changed from here on."""
    if len(runners_up) < MIN_RUNNERS_UP or share_with_better_reports(leader, runners_up) > 1 / 2:
        return ""
    so_far = trial.steps[np.isfinite(trial.losses)]
    changes = [
        _mean_gap(other, leader, so_far) - _mean_gap(other, leader, leader.steps) for other in runners_up
    ]
    tolerance = caution * SIGNIFICANT_SIGMAS * math.sqrt(np.mean(np.square(changes)))
    gap = _mean_gap(trial, leader, so_far)
    if gap <= tolerance or trial.steps[-1] >= leader.steps[-1]:
        return ""
    return (
        f"Up to step {trial.steps[-1]:g} it is {gap:.4g} behind the best trial on average, and other trials "
        f"show that it can make up {tolerance:.4g} at best."
    )


def _mean_gap(trial: Reports, leader: Reports, steps: Floats) -> float:
    return float(np.mean(trial.losses_at(steps) - leader.losses_at(steps)))


def share_with_better_reports(leader: Reports, others: Sequence[Reports]) -> float:
    """It is near 1 if the reports run against the study, as when a loss is reported and a score returned."""
    return float(np.mean([_mean_gap(other, leader, leader.steps) < 0 for other in others]))
