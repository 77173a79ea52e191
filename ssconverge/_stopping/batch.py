"""The batch update behind `Monitor.run`: it takes at once the steps that cannot change the verdict."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Floats, Mask
from .record import OpeningRepeats, RunRecord
from .state import State

MIN_BATCH_STEPS = 16  # numpy takes longer over fewer than single updates do
MAX_BATCH_STEPS = 2048
MAX_BATCH_VALUE = 1e150  # sums of larger ones could overflow


class RecordedCurve:
    """The checked arguments of `Monitor.run`."""

    def __init__(self, values: ArrayLike, lr: ArrayLike | None, hold: ArrayLike | None) -> None:
        self.values = _checks.series("values", values)
        size = len(self.values)
        self.rates = None if lr is None else _checks.series("lr", lr)
        self.holds: Mask = np.zeros(size, bool) if hold is None else _checks.series("hold", hold) != 0
        for name, given in (("lr", self.rates), ("hold", self.holds)):
            if given is not None and len(given) != size:
                raise ValueError(f"{name} must have one entry for each of {size} values, got {len(given)}")
        if self.rates is not None and not np.all((self.rates >= 0) & (self.rates < math.inf)):
            raise ValueError(f"lr must be at least 0 and finite at each step, got {_checks.shown(lr)}")


def take_batch(run: RunRecord, curve: RecordedCurve, start: int) -> int:
    """Take the steps from `start` on that leave the verdict as it is, and return how many those are."""
    losses = _uneventful_losses(run, curve, start)
    n = run.judge.skim(losses) if len(losses) >= MIN_BATCH_STEPS else 0
    if n == 0:
        return 0
    rates = np.empty(0) if curve.rates is None else curve.rates[start : start + n]
    best = int(losses[:n].argmin())
    run.schedule.extend(rates[: best + 1])  # the schedule notes the rate at which the best value came
    run.note_finite(len(run.history.values) + best, float(losses[best]), label="")
    run.schedule.extend(rates[best + 1 :])
    statistic = math.nan if run.judge.state is State.UNDECIDED else run.judge.statistic
    run.history.extend(curve.values[start : start + n], statistic)
    run.facts.n_steps += n
    return n


def _uneventful_losses(run: RunRecord, curve: RecordedCurve, start: int) -> Floats:
    """Those up to the next step that could matter to anything but the detector."""
    was_held = curve.holds[start - 1]
    has_opened = run.opening.count == OpeningRepeats.OVER and not run.best_is_from_warm_up()
    if run.reader.is_search or not has_opened or (run.schedule.waiting_for is not None and not was_held):
        return np.empty(0)
    size = MAX_BATCH_STEPS
    if run.patience is not None:
        size = min(size, max(run.best_step + run.patience - run.facts.n_steps, 0))
    ahead = slice(start, min(start + size, len(curve.values) - 1))  # `update` takes the last step
    losses = run.sign * curve.values[ahead]
    is_uneventful = (curve.holds[ahead] == was_held) & (np.abs(losses) < MAX_BATCH_VALUE)
    if run.facts.ideal is not None:
        is_uneventful &= np.minimum(losses, run.best_loss) > run.facts.ideal + run.facts.min_gain
    if curve.rates is not None:
        is_uneventful &= run.schedule.is_smooth(curve.rates[ahead])
    return losses if is_uneventful.all() else losses[: is_uneventful.argmin()]
