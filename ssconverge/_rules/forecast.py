"""No run is called steady while its own forecast says otherwise."""

from __future__ import annotations

import sys

from .._observation import Observation
from .base import Facts, Pace, Verdict
from .blocks import Blocks
from .window import weigh

MUCH = 0.1  # of the distance to the ideal, or of the progress where none is known


def distance(best: float, ideal: float, blocks: Blocks) -> float:
    """What is left to gain, or a rounding error if that is more: an exact run can near its ideal for ever."""
    return max(best - ideal, sys.float_info.epsilon * (blocks.early - best))


def objection(pace: Pace | None, blocks: Blocks, step: Observation, facts: Facts) -> Verdict | None:
    """TRANSIENT if as many steps again are expected to gain much.

    The budget has no part in this, so that a very high one delays no stop.
    """
    if pace is None:
        return None
    best = blocks.whole.best_value
    gain = pace.per_doubling
    target = facts.target(best)
    if target is None:
        much = MUCH * max(blocks.top - best, step.noise or 0.0)  # for a study, that spans its blind guesses
    else:
        gain = min(gain, best - target)
        much = MUCH * distance(best, target, blocks)
    tolerance = max(much, step.scatter or 0.0, facts.min_gain)
    if gain <= tolerance:
        return None
    return weigh(
        gain, tolerance, f"As many steps again would gain about {gain:.3g}, which is too much to leave."
    )
