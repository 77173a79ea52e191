"""What the rule for curves does with a *stream*: one noisy value an iteration, such as a minibatch's loss.

A stream's noise dwarfs what it gains in a step, and its best value is luck. So it is judged by a line through
the means of its blocks, and the noise excuses no gain: the run waits until the line is known well enough.
"""

from __future__ import annotations

import math

from .base import Facts, Finding
from .blocks import Blocks
from .slope import RESIDUAL_NOISE_FACTOR, SIGNIFICANT_SIGMAS, SLOW_START_SIGMAS, SLOW_START_STEPS, SlopeTest

# Noise above this share of the scale can hide a large gain in so many opening steps.
HIDING_NOISE_SHARE = 0.03
YOUNG_STEPS = 600
# Noise above this share of the scale gives best values that are mostly luck.
LUCKY_NOISE_SHARE = 0.05
# Noise above this share of the scale makes a curve a stream.
STREAM_NOISE_SHARE = 0.1

# The rest of the run may gain this share of the scale, at the highest pace that the noise can hide.
MAX_REMAINING_SHARE = 0.1
# Without a smaller budget, the run is taken to go on to this step, and for at least this many doublings of
# its length. So a very high budget delays no stop.
USUAL_STREAM_STEPS = 10_000
MIN_DOUBLINGS_WITHOUT_BUDGET = 1.5

# After this many steps the noise is still so uncertain that a rise must be twice as large as usual.
ROUGH_NOISE_STEPS = 16


def has_room_for_stream(facts: Facts) -> bool:
    """Return False while the run is within a budget that is too short for a stream."""
    if facts.budget is None or facts.n_steps > facts.budget:
        return True
    return facts.budget > SLOW_START_STEPS


class Stream:
    """Measures how much a curve looks like a stream, and tests it as one.

    Its *scale* is the distance to the ideal, or the progress if that is less. The progress counts as at least
    5 standard deviations of the noise, so a loss that has not moved has a small scale, and waits long.
    """

    def __init__(self, blocks: Blocks, line: SlopeTest, facts: Facts, best: float, distance: float) -> None:
        self._line = line
        self._facts = facts
        self._noise = _generous_noise(blocks, line)
        progress = max(blocks.top - best, SLOW_START_SIGMAS * self._noise)
        self._scale = min(distance, progress)
        self._has_room = has_room_for_stream(facts)
        # This can bring a stop forward, so it rests on the slope test's modest estimate, a median.
        self.is_certain = self._has_room and line.step_noise > STREAM_NOISE_SHARE * self._scale

    def may_hide_gains(self) -> bool:
        """Return whether the curve must pass the stream's test before any other may stop it."""
        is_young = self._has_room and self._line.n_steps < YOUNG_STEPS
        return self.is_certain or (is_young and self._noise > HIDING_NOISE_SHARE * self._scale)

    def may_be_luck(self, rise: float) -> bool:
        """Return whether a stream's noise alone could give this rise above the lowest level."""
        if not self._has_room or self._noise <= LUCKY_NOISE_SHARE * self._scale:
            return False
        sigmas = SIGNIFICANT_SIGMAS * (1 + ROUGH_NOISE_STEPS / self._line.n_steps)
        return rise < sigmas * max(self._noise, self._line.residual_noise)

    def test(self, caution: float) -> Finding:
        """Return STEADY if the rest of the run gains little, even if each doubling gains as the last did."""
        line = self._line
        tolerance = MAX_REMAINING_SHARE * self._scale / self._doublings_left()
        # The gain is the line's fall plus a margin for its error. A line that rises counts as level.
        gain = max(line.most_fall, line.margin)
        return line.compare(gain, max(tolerance, self._facts.min_gain) / caution)

    def _doublings_left(self) -> float:
        """Return how often the length of the run may still double, but at least 1."""
        n_steps = self._line.n_steps
        doublings = max(math.log2(USUAL_STREAM_STEPS / n_steps), MIN_DOUBLINGS_WITHOUT_BUDGET)
        steps_left = (self._facts.budget or 0) - self._facts.n_steps
        if steps_left > 0:
            doublings = min(doublings, math.log2(1 + steps_left / n_steps))
        return max(doublings, 1)


def _generous_noise(blocks: Blocks, line: SlopeTest) -> float:
    """Return an estimate of the noise that is seldom too low, as the median of a few steps often is."""
    noises = blocks.step_noises.full
    # The first quarter is left out, since a steep start would count as noise.
    late_noises = noises[len(noises) // 4 + 1 :]
    # Where one minibatch serves several steps, only the scatter about the line shows its noise.
    return max(sum(late_noises) / len(late_noises), line.residual_noise / RESIDUAL_NOISE_FACTOR)
