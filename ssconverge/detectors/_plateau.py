"""The default test for stopping, which applies the rule for the kind of run."""

from __future__ import annotations

import math
from typing import Any, ClassVar

from .._checks import Floats
from .._observation import Observation, is_finite, objective, read
from .._options import checked, documented
from .._rules import Blocks, Facts, Verdict, judge, pace
from .._rules.state import State
from ._base import Detector, Explanation

PLAIN = Observation(0.0)  # all that a bare number says of its run


@documented
class Plateau(Detector):
    """STEADY when a loss is no longer improving: the default for stopping.

    It applies the rule for the monitor's `kind`. The statistic is a gain over the tolerance for it, which
    comes from the run's own noise, and STEADY means at most 1. A rising loss is not improving, so it is
    STEADY too.

    Parameters
    ----------
    ...

    Examples
    --------
    >>> import numpy as np
    >>> loss = 8 * np.exp(-np.arange(1000) / 40) + np.random.default_rng(0).normal(0, 0.1, 1000)
    >>> 200 < Plateau().run(loss).first_steady < 400
    True
    """

    _options = ("caution",)
    _fields: ClassVar = {
        "state": "state",
        "statistic": "statistic",
        "evidence": "_evidence",
        "worsening": "_worsening",
        "despite_schedule": "_despite_schedule",
        "blocks": "_blocks",
        "last_step": "_saved_step",
    }
    _live = ("_facts",)

    def __init__(self, *, caution: float = 1.0) -> None:
        self.caution: float = checked(locals())["caution"]
        self._facts = Facts()
        self.reset()

    def reset(self) -> None:
        self._blocks = Blocks()
        self._step = PLAIN
        self._take(Verdict())

    def take_facts(self, facts: Facts) -> None:
        self._facts = facts

    def restart_evidence(self) -> None:
        self._blocks = self._blocks.restarted()
        self._take(Verdict())

    def update(self, x: Any) -> State:
        if type(x) is not float:
            x = read(x)
        if isinstance(x, Observation):
            step = x
            ends_block = is_finite(x) and self._blocks.add(_watched(x), x.scatter or 0.0, objective(x))
        else:
            step = PLAIN
            ends_block = math.isfinite(x) and self._blocks.add(x, 0.0)
        if ends_block:
            self._step = step
            self._take(judge(self._blocks, step, self._facts, self.caution))
        return self.state

    def skim(self, losses: Floats) -> int:
        """A verdict comes only when a block is full. But a rise may be a reason to stop at any step."""
        is_rising = self.state is State.STEADY and self._worsening
        if is_rising or type(self).update is not Plateau.update:  # a subclass must see every sample
            return 0
        taken = losses[: self._blocks.room]
        if len(taken):
            self._blocks.extend(taken)
        return len(taken)

    def _take(self, verdict: Verdict) -> None:
        self.state, self.statistic, self._evidence, self._worsening, self._despite_schedule = verdict

    def explain_verdict(self) -> Explanation:
        going = pace(self._blocks, self._step, self._facts)
        if going is not None and self._worsening:  # the size of a rise is no promise of a gain
            going = going._replace(per_doubling=0.0)
        return Explanation(
            self._evidence, "gain / tolerance", 1.0, self._worsening, self._despite_schedule, going
        )

    @property
    def _saved_step(self) -> dict[str, float]:
        """What a forecast needs of the last step that was judged."""
        parts = {
            name: getattr(self._step, name) for name in ("level", "noise", "scatter", "leaders", "n_params")
        }
        return {name: float(part) for name, part in parts.items() if part is not None}

    @_saved_step.setter
    def _saved_step(self, parts: dict[str, Any]) -> None:
        parts = parts | {"n_params": int(parts.get("n_params", 0))}
        self._step = Observation(0.0, **parts)


def _watched(step: Observation) -> float:
    """The steadiest measure of progress that an observation offers."""
    if step.leaders is not None:
        return step.leaders
    if step.level is None and step.replicates:
        return sum(item / len(step.replicates) for item in step.replicates)
    return objective(step)
