"""What a learning-rate schedule means for a verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import Any, ClassVar, NamedTuple

import numpy as np

from . import _checks
from ._saving.codec import Part

CHANGE = 0.01  # a rate that moves by less than this share has not changed
JUMP = 1.2  # a resting rate that moves by this factor at once makes another process of the run
SPENT = 0.002  # of its peak: a rate this low moves nothing, so no further drop can matter,
SPENT_FOR = 0.1  # once it has been so for this share of the run; it also dips that low before a warm restart


class Outlook(NamedTuple):
    """What is known at one step about the learning rate and its future: the keywords of `Monitor.update`."""

    lr: float | None = None
    hold: str = ""  # what a plateau has to wait for, if anything
    reducible: bool = False  # whether a scheduler will answer a plateau with a cut

    @classmethod
    def checked(cls, lr: Any, hold: Any, reducible: Any = False) -> Outlook:
        rate = None if lr is None else _checks.real("lr", _checks.scalar("lr", lr), zero=True)
        if not isinstance(hold, str):
            hold = RATE_CHANGE if _checks.flag("hold", hold) else ""
        return cls(rate, hold, _checks.flag("reducible", reducible))


NO_SCHEDULE = Outlook()
RATE_CHANGE = "a scheduled change of the learning rate"
DROP = "a scheduled drop of the learning rate"  # at a set step, whatever smooth decay goes with it
DECAY = "the learning rate to finish its decay"


def checked_schedule(lr: Any, hold: Any, size: int) -> tuple[_checks.Floats | None, Any]:
    """The rates and the holds of a recorded curve of so many steps."""
    rates = None if lr is None else _checks.series("lr", lr)
    holds = np.zeros(size, bool) if hold is None else _checks.series("hold", hold) != 0
    for name, given in (("lr", rates), ("hold", holds)):
        if given is not None and len(given) != size:
            raise ValueError(f"{name} must have one entry for each of {size} values, got {len(given)}")
    if rates is not None and not np.all((rates >= 0) & (rates < math.inf)):
        raise ValueError(f"lr must be at least 0 and finite at each step, got {_checks.shown(lr)}")
    return rates, holds


def differs(rate: float, other: float) -> bool:
    return abs(rate - other) > CHANGE * max(rate, other)


class Schedule(Part):
    """Follows the learning rate through a run."""

    _fields: ClassVar = {
        "waiting_for": "waiting_for",
        "lr": "_lr",
        "best_at_cut": "_best_at_cut",
        "noise": "_noise",
        "best_at_first_cut": "_best_at_first_cut",
        "previous": "_previous",
        "resting": "_resting",
        "lr_at_best": "_lr_at_best",
        "raised_at": "_raised_at",
        "peak": "_peak",
        "n_spent": "_n_spent",
    }
    _peak = 0.0  # the highest rate so far
    _n_spent = 0  # steps in a row at a rate that is nothing beside that

    def __init__(self) -> None:
        self.waiting_for = ""
        self._lr = math.nan  # at the start of the present evidence
        self._best_at_cut = self._best_at_first_cut = math.inf
        self._noise = 0.0  # on the plateau before the first cut
        self._previous = self._lr_at_best = math.nan
        self._resting = True  # whether the last step kept the rate of the one before
        self._raised_at = -1  # the last step at which the rate went up

    def restarts(self, outlook: Outlook, best: float, values: Sequence[float]) -> bool:
        """Take a step's rate, with the best loss and the values before it. True if the evidence is void."""
        assert outlook.lr is not None
        if math.isnan(self._lr):
            self._lr = self._previous = outlook.lr
        rested = self._resting
        previous = self._previous
        self._resting = outlook.lr == previous
        self._previous = outlook.lr
        raised = outlook.lr > previous and differs(outlook.lr, self._lr)
        if raised:
            self._raised_at = len(values)
        dropped = rested and previous > JUMP * outlook.lr and not self._n_spent
        self._peak = max(self._peak, outlook.lr)
        self._n_spent = self._n_spent + 1 if outlook.lr < SPENT * self._peak else 0
        # A smooth decay is one process. A warm-up, a warm restart or a sudden drop begins another.
        if not (raised or outlook.reducible or dropped):
            self._lr = min(self._lr, outlook.lr)
            return False
        # Once a cut has gained nothing, the cuts that follow it must not put off the stop for ever.
        if not differs(outlook.lr, self._lr) or (outlook.reducible and not self._cut_helped(best)):
            return False
        if outlook.reducible and outlook.lr < self._lr:
            if self._best_at_cut == math.inf:
                steps = [abs(b - a) for a, b in pairwise(values[-11:]) if math.isfinite(b - a)]
                self._noise = median(steps or [0.0])
                self._best_at_first_cut = best
            self._best_at_cut = best
        self._lr = outlook.lr
        return True

    def is_smooth(self, rates: _checks.Floats) -> Any:
        """For each of the rates that come next, whether it neither rises, jumps nor is spent."""
        before = np.r_[self._previous, rates][:-1]
        return (rates <= before) & (before <= JUMP * rates) & (rates >= SPENT * self._peak)

    def glide(self, rates: _checks.Floats) -> None:
        """As `restarts` on each of several smooth rates."""
        before = rates[-2] if len(rates) > 1 else self._previous
        self._resting = bool(rates[-1] == before)
        self._previous = float(rates[-1])
        self._lr = min(self._lr, self._previous)

    def note_best(self) -> None:
        """Hear that the present step is the best so far."""
        self._lr_at_best = self._previous

    def excuses_rise(self, n_steps: int) -> bool:
        """Whether a warm-up or a warm restart has lately taken the rate above that of the best step."""
        return self._raised_at >= n_steps / 2 and not self._previous <= JUMP * self._lr_at_best

    @property
    def expects_jump(self) -> bool:
        """Whether a plateau waits for a sudden change of the rate, which no forecast can see past."""
        return self.waiting_for in (RATE_CHANGE, DROP)

    def holds(self, outlook: Outlook, best: float, n_steps: int, averaged: bool) -> bool:
        """Whether a plateau at this step has something to wait for."""
        falling = not self._resting and self._raised_at < n_steps - 1
        cut = "another cut of the learning rate" if outlook.reducible and self._cut_helped(best) else ""
        # A decay that has been waited for is not over until the rate rests.
        awaited = outlook.hold == RATE_CHANGE or (not outlook.hold and self.waiting_for == DECAY)
        if (awaited or outlook.hold == DROP) and self._n_spent > SPENT_FOR * n_steps:
            self.waiting_for = cut
        elif awaited and falling:  # an average of the weights shows now what a decay would bring later
            self.waiting_for = cut if averaged else DECAY
        else:
            self.waiting_for = outlook.hold or cut
        return bool(self.waiting_for)

    def _cut_helped(self, best: float) -> bool:
        """Whether the last cut gained more than half the old noise, and 1% of what all cuts gained."""
        if self._best_at_cut == math.inf:
            return True
        return self._best_at_cut - best > max(self._noise / 2, 0.01 * (self._best_at_first_cut - best))
