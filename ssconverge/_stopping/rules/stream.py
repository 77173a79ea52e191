"""What the rule for curves does with a *stream*: one noisy value an iteration, such as a minibatch's loss.

A stream's noise dwarfs what it gains in a step, and its best value is luck. So it is judged by a line through
the means of its blocks, and the noise excuses no gain: the run waits until the line is known well enough.
"""

from __future__ import annotations

import math

from .base import Facts, Finding
from .blocks import Blocks
from .slope import SIGNIFICANT_SIGMAS, SLOW_START_SIGMAS, SLOW_START_STEPS, SlopeTest

# Noise above this share of the scale gives best values that are mostly luck.
LUCKY_NOISE_SHARE = 0.05
# Noise above this share of the scale makes a curve a stream.
STREAM_NOISE_SHARE = 0.1

# The rest of the run may gain this share of the scale, at the highest pace that the noise can hide.
MAX_REMAINING_SHARE = 0.1
# That rest ends at this step or after this many doublings, so that a very high budget delays no stop.
USUAL_STREAM_STEPS = 10_000
MAX_LATE_DOUBLINGS = 1.5

# After this many steps the noise is still so uncertain that a rise must be twice as large as usual.
ROUGH_NOISE_STEPS = 16


def has_room_for_stream(facts: Facts) -> bool:
    """Return False while the run is within a budget that is so short that it must count epochs."""
    return facts.budget is None or not facts.n_steps <= facts.budget <= SLOW_START_STEPS


class Stream:
    """Measures how much a curve looks like a stream, and tests it as one.

    Its `scale` is the distance to the ideal, or the progress if that is less. So a loss that has not moved
    yet has a small scale, and waits long.
    """

    def __init__(self, blocks: Blocks, line: SlopeTest, facts: Facts, best: float, distance: float) -> None:
        self._line = line
        self._facts = facts
        # The median of a few steps' noise is often far too low, so this is the mean of more steps.
        late_noises = blocks.step_noises.full[len(blocks.step_noises.full) // 4 + 1 :]
        self._noise = sum(late_noises) / len(late_noises)
        self._scale = min(distance, max(blocks.top - best, SLOW_START_SIGMAS * self._noise))
        self.is_possible = has_room_for_stream(facts)
        # A steep start raises the mean, so only the median can show that there is so much noise.
        self.is_certain = self.is_possible and line.step_noise > STREAM_NOISE_SHARE * self._scale

    def may_be_luck(self, rise: float) -> bool:
        """Return whether a stream's noise alone could give this rise above the lowest level."""
        if not self.is_possible or self._noise <= LUCKY_NOISE_SHARE * self._scale:
            return False
        return rise < SIGNIFICANT_SIGMAS * (1 + ROUGH_NOISE_STEPS / self._line.n_steps) * self._noise

    def test(self, caution: float) -> Finding:
        """Return STEADY if the rest of the run gains little, even if each doubling gains as the last did."""
        line = self._line
        tolerance = MAX_REMAINING_SHARE * self._scale / self._doublings_left()
        # A line that rises by chance is no better evidence than a level one.
        gain = max(line.most_fall, line.margin)
        return line.compare(gain, max(tolerance, self._facts.min_gain) / caution)

    def _doublings_left(self) -> float:
        """Return how often the length of the run may still double, but at least 1."""
        n_steps = self._line.n_steps
        doublings = max(math.log2(USUAL_STREAM_STEPS / n_steps), MAX_LATE_DOUBLINGS)
        steps_left = (self._facts.budget or 0) - self._facts.n_steps
        if steps_left > 0:
            doublings = min(doublings, math.log2(1 + steps_left / n_steps))
        return max(doublings, 1)
