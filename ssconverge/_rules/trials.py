"""A study: one value a trial, in no order of merit. It is judged by its leading trials, or by its front."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from .. import _checks
from .._observation import Observation, objective
from .base import Facts, Pace, Reader, Verdict
from .blocks import Blocks
from .forecast import MUCH
from .front import Front
from .leaderboard import GAPS, LEADERS, Leaderboard, Neighbours, with_signal
from .state import State
from .window import first_to_stop, steady_level, too_short, weigh, worth_the_rest

TRIALS_PER_PARAM = 10  # more parameters mean longer waits for a better trial,
LONGEST_WAIT = 50  # but few of many parameters matter, and a study of 100 trials must be able to stop,
SHORT_STUDY = 4.0  # though with this many times the caution
# Each doubling of a study gains about this share of the gap from its leaders' mean to its best, and this
# share of the gap from a blind guess to its best. Both are fitted to recorded studies.
LEAD_SHARE = 0.3
GAP_SHARE = 0.03
TOLERANCE = 0.021  # of the gap from a blind guess to the best,
USUAL_BUDGET = 100  # and less in proportion beyond this many trials: who plans for more wants a finer answer


class Trials(Reader):
    searching = True
    _fields: ClassVar = {
        "board": "_board",
        "neighbours": "_neighbours",
        "front": "_front",
        "n_params": "_n_params",
    }

    def __init__(self) -> None:
        self._board = Leaderboard()
        self._neighbours = Neighbours()
        self._front = Front()
        self._n_params = 0

    def observe(self, value: Any, sign: float, point: Any, signal: Observation | None) -> float | Observation:
        losses = self._losses(value, sign)
        place = _place(point)
        if not all(map(math.isfinite, losses)):
            return math.nan
        self._n_params = max(self._n_params, len(place), getattr(value, "n_params", 0))
        if len(losses) > 1:
            volume = self._front.add(losses)
            return Observation(-volume, level=-volume, noise=volume, n_params=self._n_params)
        step = self._board.observe(losses[0], self._n_params, self._neighbours.add(losses[0], place))
        return with_signal(step, signal)

    def _losses(self, value: Any, sign: float) -> list[float]:
        if isinstance(value, Observation | float):
            values = [objective(value)]
        elif hasattr(value, "__len__") and _checks.array("the value", value).size > 1:
            values = _checks.series("the value", value).tolist()
        else:
            values = [_checks.scalar("the value", value)]
        before = len(self._front.opening[0]) if self._front.opening else int(self._board.has_begun)
        if before not in (0, len(values)):
            raise ValueError(f"each trial must have {before} objective(s), as before, got {len(values)}")
        return [sign * float(item) for item in values]


def _place(point: Any) -> dict[str, float]:
    if point is None:
        return {}
    named = point.items() if isinstance(point, Mapping) else enumerate(_checks.series("point", point))
    return {str(name): _checks.scalar(f"point[{name!r}]", share) for name, share in named}


def judge(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict:
    wait = too_short(blocks, min(TRIALS_PER_PARAM * step.n_params, LONGEST_WAIT), caution)
    if step.leaders is None:  # a front, which grows in every direction that a parameter opens
        wait = too_short(blocks, TRIALS_PER_PARAM * step.n_params, caution)
    strictness = SHORT_STUDY if blocks.n_steps < caution * TRIALS_PER_PARAM * step.n_params else 1.0
    stalled = wait or _tied(blocks, step) or steady_level(blocks, step, facts, caution * strictness)
    verdict = first_to_stop(stalled, _little_left(blocks, step, facts, caution))
    if verdict.state is State.STEADY:
        return _nearing_ideal(blocks, step, facts) or verdict
    return verdict


def _nearing_ideal(blocks: Blocks, step: Observation, facts: Facts) -> Verdict | None:
    """The last half of the study has covered much of the distance that is left."""
    if facts.ideal is None or step.leaders is None or step.level is None:
        return None
    gain = blocks.level_at(0.5) - step.leaders
    tolerance = max(MUCH * (step.level - facts.ideal), step.scatter or 0.0, facts.min_gain)
    if gain <= tolerance:
        return None
    return weigh(gain, tolerance, f"The leading trials have lately gained {gain:.3g}, much of what is left.")


def _tied(blocks: Blocks, step: Observation) -> Verdict | None:
    """All the leading trials have had one value for half the study, as at the ceiling of a score."""
    if not blocks.level_at(0.5) == step.leaders == step.level:
        return None
    return weigh(0.0, 0.0, f"The {LEADERS} best trials have been tied for {blocks.n_steps // 2} trials.")


def pace(blocks: Blocks, step: Observation, facts: Facts) -> Pace | None:
    """While the leaders lie far apart, a new best is likely."""
    if step.leaders is None or step.level is None or blocks.n_steps < LEADERS:
        return None
    gap = (step.noise or 0.0) / GAPS
    if facts.ideal is not None:  # no find can be larger than what is left
        gap = min(gap, step.level - facts.ideal)
    return Pace(LEAD_SHARE * (step.leaders - step.level) + GAP_SHARE * gap, facts.n_steps)


def _little_left(blocks: Blocks, step: Observation, facts: Facts, caution: float) -> Verdict | None:
    """The rest of the budget would gain little."""
    n = facts.n_steps
    budget = facts.budget
    going = pace(blocks, step, facts)
    if budget is None or n >= budget or going is None or blocks.n_steps < caution * LEADERS:
        return None
    if not step.noise:  # the blind guesses tie, and give no scale
        return None
    scale = step.noise / GAPS * min(USUAL_BUDGET / budget, 1)
    return worth_the_rest(going.gain_in(budget - n), max(TOLERANCE * scale, facts.min_gain) / caution)
