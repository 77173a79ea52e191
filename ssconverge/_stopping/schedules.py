"""Follows the learning rate through a run, and says what change of it is still to come."""

from __future__ import annotations

import enum
import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._saving.codec import Part

MIN_RELATIVE_CHANGE = 0.01  # a rate that moves by less has not changed
JUMP_FACTOR = 1.2  # a constant rate that moves by this factor at once makes another process of the run
NEGLIGIBLE_SHARE_OF_PEAK = 0.002  # a rate this low moves nothing, so no further drop can matter
NEGLIGIBLE_SHARE_OF_RUN = 0.1  # for which it must have been so low, since it also dips before a warm restart
N_STEPS_FOR_NOISE = 10  # before the first cut
MIN_SHARE_OF_ALL_CUTS = 0.01  # a cut that gains less has not helped


class Wait(enum.Enum):
    """What a stop can wait for in the schedule. A caller's own reason is a `str`, which is only shown."""

    RATE_CHANGE = "rate_change"  # of any kind
    RATE_DROP = "rate_drop"  # at a set step, whatever smooth decay goes with it
    END_OF_DECAY = "end_of_decay"
    RATE_CUT = "rate_cut"  # by a scheduler that answers a plateau
    END_OF_HIGH_RATE = "end_of_high_rate"  # after a warm-up or a warm restart


WAIT_WORDS = {
    Wait.RATE_CHANGE: "a scheduled change of the learning rate",
    Wait.RATE_DROP: "a scheduled drop of the learning rate",
    Wait.END_OF_DECAY: "the learning rate to finish its decay",
    Wait.RATE_CUT: "another cut of the learning rate",
    Wait.END_OF_HIGH_RATE: "the learning rate to come down again",
}


def in_words(wait: Wait | str) -> str:
    """Return what a stop waits for, as the end of a sentence."""
    return WAIT_WORDS[wait] if isinstance(wait, Wait) else wait


class Outlook(NamedTuple):
    """What is known at one step about the learning rate and its future: the keywords of `Monitor.update`."""

    lr: float | None = None
    hold: Wait | str | None = None
    reducible: bool = False  # whether a scheduler will answer a plateau with a cut

    @classmethod
    def checked(cls, lr: ArrayLike | None, hold: bool | str | Wait, reducible: bool = False) -> Outlook:
        rate = None if lr is None else _checks.real("lr", _checks.scalar("lr", lr), zero=True)
        reducible = _checks.flag("reducible", reducible)
        if isinstance(hold, (Wait, str)):
            return cls(rate, hold or None, reducible)
        return cls(rate, Wait.RATE_CHANGE if _checks.flag("hold", hold) else None, reducible)


NO_SCHEDULE = Outlook()


def differs(rate: float, other: float) -> bool:
    return abs(rate - other) > MIN_RELATIVE_CHANGE * max(rate, other)


class Schedule(Part):
    """The learning rate so far."""

    _fields: ClassVar = {
        "waiting_for": "_saved_wait",
        "lr": "_rate_of_evidence",
        "best_at_cut": "_best_at_cut",
        "noise": "_noise",
        "best_at_first_cut": "_best_at_first_cut",
        "previous": "_rate",
        "resting": "_is_constant",
        "lr_at_best": "_rate_at_best",
        "raised_at": "_raised_at",
        "peak": "_peak",
        "n_spent": "_n_negligible",
    }

    def __init__(self) -> None:
        self.waiting_for: Wait | str | None = None  # `verdict.decide` sets this at each step
        self._rate = math.nan  # at the last step
        self._is_constant = True  # whether that step kept the rate of the one before
        self._rate_of_evidence = math.nan  # the lowest since the evidence was last restarted
        self._rate_at_best = math.nan
        self._peak = 0.0
        self._raised_at = -1  # the last step at which the rate went up
        self._n_negligible = 0  # steps in a row
        self._best_at_cut = math.inf  # the best loss at the last cut
        self._best_at_first_cut = math.inf
        self._noise = 0.0  # on the plateau before the first cut

    @property
    def _saved_wait(self) -> dict[str, str]:
        if isinstance(self.waiting_for, Wait):
            return {"schedule": self.waiting_for.value}
        return {} if self.waiting_for is None else {"caller": self.waiting_for}

    @_saved_wait.setter
    def _saved_wait(self, saved: dict[str, str]) -> None:
        self.waiting_for = Wait(saved["schedule"]) if "schedule" in saved else saved.get("caller")

    def _item(self, name: str) -> object:
        return ""

    def add(self, rate: float, outlook: Outlook, best: float, values: Sequence[float]) -> bool:
        """Take a step's rate, with the best loss and the values before it. True if a new process begins.

        A smooth decay is one process. A warm-up, a warm restart, a sudden drop or a cut begins another.
        """
        reducible = outlook.reducible
        if math.isnan(self._rate):
            self._rate = rate
            self._rate_of_evidence = rate
        has_changed = differs(rate, self._rate_of_evidence)
        is_raised = rate > self._rate and has_changed
        is_jump = self._is_constant and self._rate > JUMP_FACTOR * rate
        # However small a drop is, and whatever decay goes with it, a run that waited must train after it.
        was_awaited = (
            self.waiting_for in (Wait.RATE_CHANGE, Wait.RATE_DROP) and outlook.hold != self.waiting_for
        )
        is_dropped = (is_jump or (was_awaited and rate < self._rate)) and not self._n_negligible
        if is_raised:
            self._raised_at = len(values)
        self._is_constant = rate == self._rate
        self._rate = rate
        self._peak = max(self._peak, rate)
        self._n_negligible = self._n_negligible + 1 if rate < NEGLIGIBLE_SHARE_OF_PEAK * self._peak else 0

        if not (is_raised or is_dropped or reducible):
            self._rate_of_evidence = min(self._rate_of_evidence, rate)
            return False
        # Once a cut has gained nothing, the cuts that follow it must not put off the stop for ever.
        if not has_changed or (reducible and not self._last_cut_helped(best)):
            return False
        if reducible and rate < self._rate_of_evidence:
            self._note_cut(best, values)
        self._rate_of_evidence = rate
        return True

    def _note_cut(self, best: float, values: Sequence[float]) -> None:
        if self._best_at_cut == math.inf:
            changes = [abs(b - a) for a, b in pairwise(values[-N_STEPS_FOR_NOISE - 1 :])]
            self._noise = median([change for change in changes if math.isfinite(change)] or [0.0])
            self._best_at_first_cut = best
        self._best_at_cut = best

    def _last_cut_helped(self, best: float) -> bool:
        if self._best_at_cut == math.inf:  # there has been none
            return True
        all_cuts = self._best_at_first_cut - best
        return self._best_at_cut - best > max(self._noise / 2, MIN_SHARE_OF_ALL_CUTS * all_cuts)

    def note_best(self) -> None:
        """Hear that the present step is the best so far."""
        self._rate_at_best = self._rate

    def is_smooth(self, rates: _checks.Floats) -> _checks.Mask:
        """For each of the rates that come next, whether it neither rises, jumps nor is negligible."""
        before = np.r_[self._rate, rates][:-1]
        is_gentle_fall = (rates <= before) & (before <= JUMP_FACTOR * rates)
        return is_gentle_fall & (rates >= NEGLIGIBLE_SHARE_OF_PEAK * self._peak)

    def extend(self, rates: _checks.Floats) -> None:
        """As `add` on each of some smooth rates."""
        if not len(rates):
            return
        before = rates[-2] if len(rates) > 1 else self._rate
        self._is_constant = bool(rates[-1] == before)
        self._rate = float(rates[-1])
        self._rate_of_evidence = min(self._rate_of_evidence, self._rate)

    def is_high_since_best(self, n_steps: int) -> bool:
        """Whether a warm-up or a warm restart has lately taken the rate above that of the best step."""
        is_as_low = self._rate <= JUMP_FACTOR * self._rate_at_best
        return self._raised_at >= n_steps / 2 and not is_as_low

    def change_ahead(self, outlook: Outlook, best: float, n_steps: int, averaged: bool) -> Wait | None:
        """The change of the rate that may still bring a gain, if there is one."""
        cut = Wait.RATE_CUT if outlook.reducible and self._last_cut_helped(best) else None
        scheduled = outlook.hold if isinstance(outlook.hold, Wait) else None
        is_falling = not self._is_constant and self._raised_at < n_steps - 1
        # A decay that has been waited for is not over until the rate is constant.
        was_decaying = scheduled is None and self.waiting_for is Wait.END_OF_DECAY
        if self._n_negligible > NEGLIGIBLE_SHARE_OF_RUN * n_steps:
            return cut
        if is_falling and (scheduled is Wait.RATE_CHANGE or was_decaying):
            # An average of the weights shows now what a decay would bring later.
            return cut if averaged else Wait.END_OF_DECAY
        return scheduled or cut
