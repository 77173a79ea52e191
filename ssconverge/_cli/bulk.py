"""Feeds a long, finished curve to a monitor at numpy's speed."""

from __future__ import annotations

import math
from array import array
from typing import Any

import numpy as np

from .._checks import Floats
from .._schedules import JUMP, SPENT
from ..detectors import Plateau, State
from ..monitor import Monitor

FEWEST = 16  # steps: numpy takes longer over fewer than `update` does
LARGEST = 1e150  # sums of larger values could overflow


class BulkMonitor(Monitor):
    """`Plateau` gives a verdict only when a block is full, so the steps in between can be taken at once."""

    def feed(self, values: Floats, rates: Floats | None = None, holds: Any = None) -> bool:
        """As `update` on each value in turn, with its `lr` and `hold`, until it says stop."""
        events, done = self._events(values, rates, holds), 0
        while done < len(values):
            first, done = done, min(done + FEWEST, len(values))
            for index in range(first, done):
                more = {} if rates is None else {"lr": rates[index], "hold": holds[index]}
                if self.update(values[index], **more):
                    return True
            calm = slice(done, min(done + self._room(more.get("hold")), events[events.searchsorted(done)]))
            if calm.stop - done >= FEWEST:
                self._skim(values[calm], None if rates is None else rates[calm])
                done = calm.stop
        return False

    def _events(self, values: Floats, rates: Floats | None, holds: Any) -> Any:
        """The steps that `update` must see for itself, and the last one."""
        marked = ~(np.abs(values) < LARGEST)
        if self._facts.ideal is not None:  # the first value to come near the ideal stops the run, or voids it
            near = self._sign * values <= self._facts.ideal + self._facts.min_gain
            marked[self.warmup + np.flatnonzero(near[self.warmup :])[:1]] = True
        if rates is not None:
            marked[1:] |= (
                (rates[1:] > rates[:-1]) | (rates[:-1] > JUMP * rates[1:]) | (holds[1:] != holds[:-1])
            )
            marked |= rates < SPENT * np.maximum.accumulate(rates)
        return np.r_[np.flatnonzero(marked), len(values) - 1, len(values)]

    def _room(self, hold: Any) -> int:
        """How many uneventful steps can follow without a change of the verdict."""
        if type(self.detector) is not Plateau or self._repeats >= 0 or self._best_step < self.warmup:
            return 0
        rising = self.detector.state is State.STEADY and self.detector.explain_verdict().worsening
        return 0 if rising or (self._schedule.waiting_for and not hold) else self.detector._blocks.room

    def _skim(self, values: Floats, rates: Floats | None) -> None:
        assert isinstance(self.detector, Plateau)
        losses, history = self._sign * values, self._history
        best = int(losses.argmin())
        improved = bool(losses[best] < self._best_loss)
        if improved:
            self._best_step, self._best_loss = len(history.values) + best, float(losses[best])
        if rates is not None:
            self._schedule.glide(rates, best if improved else None)
        self.detector._blocks.extend(losses)
        undecided = self.detector.state is State.UNDECIDED
        history.statistics.extend(
            array("d", [math.nan if undecided else self.detector.statistic]) * len(values)
        )
        history.values.frombytes(values.tobytes())
        self._facts.n_steps, self._non_finite = len(history.values), 0
