"""What Wu's two methods share: a posterior over where the latest segment began."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._options import Configurable, Validator, integer_from, optional
from .._stopping.state import STATES, Explanation, State
from ._base import Detector, fresh_copy
from ._trace import Trace
from ._types import Samples

CONFIDENCE = 0.9  # alpha: STEADY means that the probability index is above it
MAX_SAMPLE_MAGNITUDE = 1e300  # a larger sample is passed over like an infinite one
MAX_STANDARDISED = 1e100  # values in units of the noise are clipped here, so that their squares stay finite
# The columns of a recursion's output, which has one row a sample: the verdict, the probability index, and
# the posterior mean and mode of the latest segment's length. Filtered values take the last ones.
STATE_CODE, PROBABILITY, MEAN_LENGTH, MAP_LENGTH, FILTERED = range(5)
# The first two columns of the table of candidates for the latest segment. WEIGHT is a posterior probability.
WEIGHT, SEGMENT_LENGTH = range(2)


class Segmenter(Configurable, Detector):
    """A subclass gives the recursion, which keeps one row of ``_table`` for each candidate.

    A bounded support is pruned at each sample: the newest candidate replaces the least probable one, whose
    weight goes to the one nearest in length. The papers sample the survivors instead; pruning is
    deterministic.
    """

    _fields: ClassVar = {"latest": "_latest", "memory": "_memory", "table": "_table"}
    _validators: ClassVar[Mapping[str, Validator]] = {"support": optional(integer_from(2))}
    _latest: _checks.Floats  # the last row of output
    _table: _checks.Floats

    def __init__(self, support: int | None) -> None:
        self.support = support
        self.reset()
        self._is_built = True

    def _change_option(self, name: str, value: object) -> None:
        """What it has kept of the samples rests on the old value, so it starts afresh."""
        super()._change_option(name, value)
        if name != "min_duration":
            self.reset()

    @abc.abstractmethod
    def _advance(self, samples: _checks.Floats) -> _checks.Floats:
        """Run the recursion, and return its output."""

    @property
    def state(self) -> State:  # type: ignore[override]
        return STATES[int(self._latest[STATE_CODE])] if self._latest.size else State.UNDECIDED

    @property
    def statistic(self) -> float:  # type: ignore[override]
        """The probability index."""
        return float(self._latest[PROBABILITY]) if self._latest.size else 0.0

    @property
    def segment_length(self) -> float:
        """The expected number of samples in the latest segment."""
        return float(self._latest[MEAN_LENGTH]) if self._latest.size else 0.0

    def run(self, values: Samples) -> Trace:
        """Take many samples, exactly as `update` would one by one, going on from the present state."""
        samples = self._samples(values)
        output = self._advance(samples) if len(samples) else np.empty((0, FILTERED + 1))
        trace = Trace(output[:, STATE_CODE].astype(np.int8), output[:, PROBABILITY], samples)
        trace.filtered = output[:, FILTERED:].reshape(samples.shape)
        trace.segment_lengths = output[:, MEAN_LENGTH]
        used = finite_rows(samples)
        starts = []  # found backwards, by the most probable length of each segment
        end = len(used)
        while end > 0 and output[used[end - 1], MAP_LENGTH] >= 1:
            end -= int(output[used[end - 1], MAP_LENGTH])
            starts.append(end)
        trace.change_points = [int(used[start]) for start in reversed(starts[:-1])]
        return trace

    def sample_change_points(
        self, values: Samples, *, n_paths: int = 1000, rng: int | np.random.Generator | None = 0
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
        n_paths_at = np.zeros(len(used) + 1, np.int64)
        n_paths_at[-1] = n_paths
        for end in range(len(used), 0, -1):
            weights, counts = posteriors[end - 1].T
            if n_paths_at[end] and weights.size:
                drawn = generator.multinomial(n_paths_at[end], weights / weights.sum())
                np.add.at(n_paths_at, np.maximum(end - counts.astype(np.int64), 0), drawn)
        first = next(
            (max(end - int(p[:, SEGMENT_LENGTH].max()), 0) for end, p in enumerate(posteriors, 1) if p.size),
            len(used),
        )
        shares = np.zeros(len(samples))
        shares[used[first + 1 :]] = n_paths_at[first + 1 : -1] / n_paths
        return shares

    def _posterior(self) -> _checks.Floats:
        """The weight and the length in samples of each candidate."""
        return self._table[self._table[:, WEIGHT] > 0, : SEGMENT_LENGTH + 1]

    def explain_verdict(self) -> Explanation:
        text = (
            f"The latest segment, of about {self.segment_length:.0f} samples, is steady with "
            f"probability {self.statistic:.2f}; the threshold is {CONFIDENCE}."
        )
        if self.state is State.UNDECIDED:
            text = super().explain_verdict().text
        return Explanation(text, "P(steady)", CONFIDENCE)


def finite_rows(samples: _checks.Floats) -> NDArray[np.intp]:
    """The indexes of the samples that a recursion does not pass over."""
    usable = np.abs(samples) < MAX_SAMPLE_MAGNITUDE
    return np.flatnonzero(usable if usable.ndim == 1 else usable.all(axis=1))


def prune_support(table: _checks.Floats, change_probability: float) -> int:
    """Replace the least probable candidate by a new segment, and return its row.

    The weights become the prior for the next sample.
    """
    slot = 0
    min_weight = math.inf
    total = 0.0
    for row in range(len(table)):
        total += table[row, WEIGHT]
        if table[row, WEIGHT] < min_weight:
            slot = row
            min_weight = table[row, WEIGHT]
    neighbour = slot
    min_distance = math.inf
    for row in range(len(table)):
        distance = abs(table[row, SEGMENT_LENGTH] - table[slot, SEGMENT_LENGTH])
        if row != slot and distance < min_distance:
            neighbour = row
            min_distance = distance
    table[neighbour, WEIGHT] += min_weight
    table[slot, SEGMENT_LENGTH] = 0.0
    if total > 0.0:
        factor = (1.0 - change_probability) / total
        for row in range(len(table)):
            table[row, WEIGHT] *= factor
    table[slot, WEIGHT] = change_probability
    return slot


def normalise(table: _checks.Floats, newest: int, latest: _checks.Floats) -> None:
    """Make the weights sum to 1, and note the posterior mean and mode of the segment's length."""
    total = 0.0
    length = 0.0
    mode = 0
    for row in range(len(table)):
        total += table[row, WEIGHT]
    if not 1e-290 < total < math.inf:  # a jump too large for floating point: it begins a segment
        for row in range(len(table)):
            table[row, WEIGHT] = 0.0
        table[newest, WEIGHT] = 1.0
        total = 1.0
    factor = 1.0 / total
    max_weight = 0.0
    for row in range(len(table)):
        weight = table[row, WEIGHT] * factor
        table[row, WEIGHT] = weight if weight > 1e-200 else 0.0
        length += weight * table[row, SEGMENT_LENGTH]
        if weight > max_weight:
            mode = row
            max_weight = weight
    latest[MEAN_LENGTH] = length
    latest[MAP_LENGTH] = table[mode, SEGMENT_LENGTH]
