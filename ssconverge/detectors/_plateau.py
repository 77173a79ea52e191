"""The default detector for stopping, which applies the rule for the kind of run."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from .. import _checks
from .._options import Configurable
from .._stopping.observation import Observation, is_finite, objective, read
from .._stopping.rules import rule_for
from .._stopping.rules.base import Facts, Finding, Trend
from .._stopping.rules.blocks import Blocks
from .._stopping.state import State
from .._stopping.verdict import apply_rule
from ._base import Detector, Explanation

PLAIN_STEP = Observation(0.0)  # all that a bare number says of its run
# A detector has three verdicts. To it, a loss that is rising is one more that is not improving.
STATE_OF = {
    Trend.UNKNOWN: State.UNDECIDED,
    Trend.IMPROVING: State.TRANSIENT,
    Trend.STEADY: State.STEADY,
    Trend.RISING: State.STEADY,
    Trend.FAR_ABOVE_BEST: State.STEADY,
}


class Plateau(Configurable, Detector):
    """STEADY when a loss is no longer improving: the default for stopping.

    It applies the rule for the monitor's `kind`, as the manual's "How the rules work" describes. Most of
    those rest on a slope test on batch means. The statistic is a gain over the tolerance for it, which comes
    from the run's own noise, and STEADY means at most 1. A rising loss is not improving, so it is STEADY too;
    `explain_verdict` tells the two apart.

    Parameters
    ----------
    caution : float
        More is later and safer: 2 halves each tolerance and doubles each wait. It never gives an earlier
        stop.

    References
    ----------
    Prechelt (1998), Early stopping: but when? doi:10.1007/3-540-49430-8_3.

    Schmeiser (1982), Batch size effects in the analysis of simulation output. doi:10.1287/opre.30.3.556.

    Examples
    --------
    >>> import numpy as np
    >>> loss = 8 * np.exp(-np.arange(1000) / 40) + np.random.default_rng(0).normal(0, 0.1, 1000)
    >>> 200 < Plateau().run(loss).first_steady < 400
    True
    """

    _fields: ClassVar = {
        "state": "state",
        "statistic": "statistic",
        "evidence": "_evidence",
        "worsening": "_is_rising",
        "despite_schedule": "_is_far_above_best",
        "blocks": "_blocks",
        "last_step": "_saved_step",
    }
    _validators: ClassVar = {"caution": _checks.real}
    _live = ("_facts",)

    def __init__(self, *, caution: float = 1.0) -> None:
        self.caution = caution
        self._facts = Facts()
        self.reset()
        self._is_built = True

    def reset(self) -> None:
        self._blocks = Blocks()
        self._judged_step = PLAIN_STEP
        self._keep(Finding())

    def take_facts(self, facts: Facts) -> None:
        self._facts = facts

    def restart_evidence(self) -> None:
        self._blocks = self._blocks.restarted()
        self._keep(Finding())

    def update(self, x: float | Observation) -> State:
        sample = x if type(x) is float else read(x)
        if isinstance(sample, Observation):
            step = sample
            ends_block = is_finite(step) and self._blocks.add(
                _level(step), step.scatter or 0.0, objective(step)
            )
        else:
            step = PLAIN_STEP
            ends_block = math.isfinite(sample) and self._blocks.add(sample, 0.0)
        if ends_block:
            self._judged_step = step
            self._keep(apply_rule(rule_for(self._blocks, step, self._facts, self.caution)))
        return self.state

    def skim(self, losses: _checks.Floats) -> int:
        """The verdict changes only when a block is full."""
        is_overridden = type(self).update is not Plateau.update  # such a subclass must see every sample
        if self._is_rising or is_overridden:  # the schedule's veto of a rise can end at any step
            return 0
        taken = losses[: self._blocks.room]
        if len(taken):
            self._blocks.extend(taken)
        return len(taken)

    def explain_verdict(self) -> Explanation:
        pace = rule_for(self._blocks, self._judged_step, self._facts, self.caution).pace()
        if pace is not None and self._is_rising:  # the size of a rise is no promise of a gain
            pace = pace._replace(per_doubling=0.0)
        return Explanation(
            self._evidence, "gain / tolerance", 1.0, self._is_rising, self._is_far_above_best, pace
        )

    def _keep(self, finding: Finding) -> None:
        self.state = STATE_OF[finding.trend]
        self.statistic = finding.statistic
        self._evidence = finding.evidence
        self._is_far_above_best = finding.trend is Trend.FAR_ABOVE_BEST
        self._is_rising = self._is_far_above_best or finding.trend is Trend.RISING

    @property
    def _saved_step(self) -> dict[str, float]:
        """What a forecast needs of the last step that was judged."""
        names = "level", "noise", "scatter", "leaders", "n_params"
        parts = {name: getattr(self._judged_step, name) for name in names}
        return {name: float(part) for name, part in parts.items() if part is not None}

    @_saved_step.setter
    def _saved_step(self, parts: dict[str, Any]) -> None:
        parts = parts | {"n_params": int(parts.get("n_params", 0))}
        self._judged_step = Observation(0.0, **parts)


def _level(step: Observation) -> float:
    """The steadiest measure of progress that an observation offers."""
    if step.leaders is not None:
        return step.leaders
    if step.level is None and step.replicates:
        return sum(item / len(step.replicates) for item in step.replicates)
    return objective(step)
