"""A drop-in's last phase on an exact function: check the point, and go on while there is more to gain."""

from __future__ import annotations

import math
from collections.abc import Callable

from ssconverge._checks import Floats
from ssconverge._noisy.check import FIRST_STEP, Check
from ssconverge._noisy.descent import Descent
from ssconverge._noisy.search import Answer
from ssconverge._noisy.supervision import Supervisor

from ._objective import Objective

MAX_ROUNDS = 12
# A value that falls towards 0 for ever, as exp(-x) does, is done at this share of the solver's last one.
VANISHED_SHARE = 1e-30
NOT_CHECKED = "The point was not checked. Nothing has shown that it is a minimum."
STILL_FALLING = "The value is still falling, and may have no minimum."


class FinalCheck:
    """Runs rounds of a check and a descent, until the check passes or the descent gains nothing."""

    def __init__(
        self,
        objective: Objective,
        supervisor: Supervisor,
        new_descent: Callable[[Check], Descent],
        search_if_rough: Callable[[Answer], Answer | None],
    ) -> None:
        """`search_if_rough` gives the answer of our steps under noise, or None if it finds no roughness."""
        self._objective = objective
        self._supervisor = supervisor
        self._new_descent = new_descent
        self._search_if_rough = search_if_rough

    def go_on(self, first: Check, least_gain: float) -> Answer:
        """Return the answer. Its `is_minimum` is None if the limits ended the check before it could tell."""
        check = first
        least_gain = max(least_gain, VANISHED_SHARE * abs(first.value))
        answer = Answer(first.x, first.value, stderr=0.0)
        for _ in range(MAX_ROUNDS):
            has_moved = check is not first
            if check.is_minimum:
                return _accepted(answer, check, has_moved)
            check = check.narrowed()
            step = check.find_smooth_step()
            may_be_rough = not self._objective.has_gradient and not check.is_convex()
            if may_be_rough and (step is None or check.has_hidden_steps):
                if settled := self._settle_as_rough(answer, check, has_moved):
                    return settled
                may_be_rough = False
            descent = self._new_descent(check)
            descent.run(step)
            has_gained = not check.is_negligible(check.value - descent.value, descent.x - check.x)
            # A function that is smooth only at a tiny step may be so only between its jumps.
            is_step_tiny = step is not None and step < FIRST_STEP
            # A second fit is kept even with no gain, since its Jacobian comes from steps that suit the model.
            if has_gained or (descent.fields and not is_step_tiny):
                answer = Answer(descent.x, descent.value, stderr=0.0, fields=descent.fields)
            if descent.was_interrupted:
                return answer._replace(is_minimum=False if has_gained or has_moved else None)
            if not has_gained:
                settled = None
                if may_be_rough and is_step_tiny:
                    settled = self._settle_as_rough(answer, check, has_moved)
                return settled or _accepted(answer, check, has_moved)
            check = self._supervisor.check(answer.x, answer.value, least_gain, descent.fields.get("grad"))
        return answer._replace(is_minimum=False, note=STILL_FALLING)

    def try_again_from(self, start: Floats, answer: Answer, margin: float) -> Answer:
        """Return the answer of a run from the start, if that is lower than this one by the margin."""
        (value,) = self._objective.evaluate([start])
        if not math.isfinite(value):
            return answer
        again = self.go_on(self._supervisor.check(start, value, 0.0), 0.0)
        return again if again.value < answer.value - margin else answer

    def _settle_as_rough(self, answer: Answer, check: Check, has_moved: bool) -> Answer | None:
        """Return the better of the answer and that of our noisy steps, or None if those show nothing."""
        smoothed = self._search_if_rough(answer)
        if smoothed is None:
            return None
        # A good answer must not give way to a failure that is no lower than the roughness.
        margin = check.negligible if smoothed.is_minimum else max(check.negligible, smoothed.stderr)
        if smoothed.value < check.value - margin:
            return smoothed
        if smoothed.is_minimum and not check.has_found_lower:
            return _accepted(answer, check, has_moved)
        return None


def _accepted(answer: Answer, check: Check, has_moved: bool) -> Answer:
    """Return the answer as a minimum. At a point of ours, the check's model gives the derivatives."""
    derivatives = check.model.derivatives() if has_moved and check.model else None
    if derivatives and not answer.fields:
        answer = answer._replace(fields=dict(zip(("gradient", "hess_inv"), derivatives)))
    return answer._replace(is_minimum=True)
