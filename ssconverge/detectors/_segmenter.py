"""What Wu's two methods share: a posterior over where the latest segment began."""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._rules.state import STATES, State
from .._trace import Trace
from ._base import Detector, Explanation, fresh_copy

CONFIDENCE = 0.9  # alpha: STEADY means that the probability index is above it
# The columns of a recursion's output, which has one row a sample. Filtered values take the last ones.
CODE, INDEX, LENGTH, LIKELIEST, FILTERED = range(5)
# The first two columns of the table of candidates for the latest segment.
WEIGHT, COUNT = range(2)


class Segmenter(Detector):
    """A subclass gives the recursion, which keeps one row of ``_table`` for each candidate.

    With bounded support the lightest candidate makes way for the newest, and leaves its weight to the
    one nearest in length. The papers sample the survivors instead; this gives the same result each time.
    """

    _fields: ClassVar = {"latest": "_latest", "memory": "_memory", "table": "_table"}
    _latest: _checks.Floats  # the last row of output
    _table: _checks.Floats

    def __init__(self, support: int | None) -> None:
        self.support = None if support is None else _checks.integer("support", support, minimum=2)
        self.reset()

    @abc.abstractmethod
    def _advance(self, samples: _checks.Floats) -> _checks.Floats:
        """Run the recursion, and return its output."""

    @property
    def state(self) -> State:  # type: ignore[override]
        return STATES[int(self._latest[CODE])] if self._latest.size else State.UNDECIDED

    @property
    def statistic(self) -> float:  # type: ignore[override]
        """The probability index."""
        return float(self._latest[INDEX]) if self._latest.size else 0.0

    @property
    def segment_length(self) -> float:
        """The expected number of samples in the latest segment."""
        return float(self._latest[LENGTH]) if self._latest.size else 0.0

    def run(self, values: Any) -> Trace:
        """Take many samples, exactly as `update` would one by one, going on from the present state."""
        samples = self._samples(values)
        output = self._advance(samples) if len(samples) else np.empty((0, FILTERED + 1))
        trace = Trace(output[:, CODE].astype(np.int8), output[:, INDEX], samples)
        trace.filtered = output[:, FILTERED:].reshape(samples.shape)
        trace.segment_lengths = output[:, LENGTH]
        used = finite_rows(samples)
        starts = []
        end = len(used)
        while end > 0 and output[used[end - 1], LIKELIEST] >= 1:
            end -= int(output[used[end - 1], LIKELIEST])
            starts.append(end)
        trace.change_points = [int(used[start]) for start in reversed(starts[:-1])]
        return trace

    def sample_change_points(
        self, values: Any, *, n_paths: int = 1000, rng: int | np.random.Generator | None = 0
    ) -> _checks.Floats:
        """For each sample, the share of sampled segmentations in which a new segment begins there.

        This is Algorithm 2 of Wu 2016, on a fresh copy of the detector. It keeps every sample's
        posterior, so its memory grows with ``len(values) * support``.
        """
        n_paths = _checks.integer("n_paths", n_paths, minimum=1)
        generator = np.random.default_rng(rng)
        detector = fresh_copy(self)
        samples = detector._samples(values)
        used = finite_rows(samples)
        posteriors = []
        for index in used:
            detector._advance(samples[index : index + 1])
            posteriors.append(detector._posterior())
        # Paths run backwards. All those that have reached one sample draw their next step together.
        starting = np.zeros(len(used) + 1, np.int64)
        starting[-1] = n_paths
        for end in range(len(used), 0, -1):
            weights, counts = posteriors[end - 1].T
            if starting[end] and weights.size:
                drawn = generator.multinomial(starting[end], weights / weights.sum())
                np.add.at(starting, np.maximum(end - counts.astype(np.int64), 0), drawn)
        first = next(
            (max(end - int(p[:, COUNT].max()), 0) for end, p in enumerate(posteriors, 1) if p.size), len(used)
        )
        shares = np.zeros(len(samples))
        shares[used[first + 1 :]] = starting[first + 1 : -1] / n_paths
        return shares

    def _posterior(self) -> _checks.Floats:
        """The weight and the length in samples of each candidate."""
        return self._table[self._table[:, WEIGHT] > 0, : COUNT + 1]

    def explain_verdict(self) -> Explanation:
        text = (
            f"The latest segment, of about {self.segment_length:.0f} samples, is steady with "
            f"probability {self.statistic:.2f}; the threshold is {CONFIDENCE}."
        )
        if self.state is State.UNDECIDED:
            text = super().explain_verdict().text
        return Explanation(text, "P(steady)", CONFIDENCE)


def finite_rows(samples: _checks.Floats) -> NDArray[np.intp]:
    usable = np.abs(samples) < 1e300
    return np.flatnonzero(usable if usable.ndim == 1 else usable.all(axis=1))


def make_way(table: Any, change_rate: float) -> int:
    """Give the lightest candidate's slot to a new segment, and turn the weights into the next prior."""
    slot = 0
    lightest = math.inf
    total = 0.0
    for row in range(len(table)):
        total += table[row, WEIGHT]
        if table[row, WEIGHT] < lightest:
            slot = row
            lightest = table[row, WEIGHT]
    heir = slot
    nearest = math.inf
    for row in range(len(table)):
        distance = abs(table[row, COUNT] - table[slot, COUNT])
        if row != slot and distance < nearest:
            heir = row
            nearest = distance
    table[heir, WEIGHT] += lightest
    table[slot, COUNT] = 0.0
    if total > 0.0:
        factor = (1.0 - change_rate) / total
        for row in range(len(table)):
            table[row, WEIGHT] *= factor
    table[slot, WEIGHT] = change_rate
    return slot


def normalise(table: Any, newest: int, latest: Any) -> None:
    """Make the weights sum to 1, and note the expected and the likeliest length of the segment."""
    total = 0.0
    length = 0.0
    likeliest = 0
    for row in range(len(table)):
        total += table[row, WEIGHT]
    if not 1e-290 < total < math.inf:  # a jump too large for floating point: it begins a segment
        for row in range(len(table)):
            table[row, WEIGHT] = 0.0
        table[newest, WEIGHT] = total = 1.0
    factor = 1.0 / total
    heaviest = 0.0
    for row in range(len(table)):
        weight = table[row, WEIGHT] * factor
        table[row, WEIGHT] = weight if weight > 1e-200 else 0.0
        length += weight * table[row, COUNT]
        if weight > heaviest:
            likeliest = row
            heaviest = weight
    latest[LENGTH] = length
    latest[LIKELIEST] = table[likeliest, COUNT]
