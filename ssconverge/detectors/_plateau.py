"""The default detector for stopping, which applies the rule for the kind of run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

from .. import _checks
from .._options import Configurable
from .._stopping.judge import Judge
from .._stopping.observation import Observation, is_finite, read
from .._stopping.rules.base import Facts
from .._stopping.state import Explanation, State
from ._base import Detector, fresh_copy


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

    _fields: ClassVar = {name: f"_judge.{attribute}" for name, attribute in Judge._fields.items()}
    _validators: ClassVar = {"caution": _checks.real}

    def __init__(self, *, caution: float = 1.0) -> None:
        self.caution = caution
        self._judge = Judge()
        self._judge.caution = self.caution
        self.reset()
        self._is_built = True

    def _change_option(self, name: str, value: object) -> None:
        super()._change_option(name, value)
        self._judge.caution = self.caution

    @property
    def state(self) -> State:
        return self._judge.state

    @state.setter
    def state(self, state: State) -> None:
        self._judge.state = state

    @property
    def statistic(self) -> float:
        return self._judge.statistic

    @statistic.setter
    def statistic(self, statistic: float) -> None:
        self._judge.statistic = statistic

    def reset(self) -> None:
        self._judge.reset()

    def take_facts(self, facts: Facts) -> None:
        self._judge.facts = facts

    def restart_evidence(self) -> None:
        self._judge.restart_evidence()

    def update(self, x: float | Observation) -> State:
        step = x if type(x) is float else read(x)
        return self._judge.update(step) if is_finite(step) else self.state

    def skim(self, losses: _checks.Floats) -> int:
        # A subclass with its own `update` must see every sample.
        if type(self).update is not Plateau.update:
            return 0
        return self._judge.skim(losses)

    def explain_verdict(self) -> Explanation:
        return self._judge.explain_verdict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        # A monitor may be running this judge, so it must stay the same object.
        judge = self._judge
        super().load_state_dict(state)
        vars(judge).update(vars(self._judge), facts=judge.facts)
        self._judge = judge

    def _from_field(self, saved: Any) -> Any:
        # The usual shallow copy would share its judge with this detector.
        return Detector._from_field(fresh_copy(self), saved)
