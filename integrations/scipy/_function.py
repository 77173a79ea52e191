"""Calls the user's function in the form that it was given, and reads what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssconverge._checks import Floats


class Evaluation(NamedTuple):
    x: Floats
    value: float
    returned: Any  # This is what the function gave, such as residuals or a value with its gradient.


class Function:
    """The user's function with its arguments. `to_value` turns residuals into a cost."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: Iterable[Any],
        *,
        jac: object = None,
        to_value: Callable[[Any], Any] | None = None,
        is_vectorized: bool = False,
    ) -> None:
        self.call = partial(_call, fun, tuple(args))
        self._jac = partial(_call, jac, tuple(args)) if callable(jac) else None
        self.returns_gradient = jac is True
        self.to_value = to_value
        self.is_vectorized = is_vectorized

    @property
    def has_gradient(self) -> bool:
        return self.returns_gradient or self._jac is not None

    @property
    def call_with_gradient(self) -> Callable[[Floats], Any]:
        """A function that returns the value and the gradient, if the user gave one."""
        return self.call if self._jac is None else partial(_with_gradient, self.call, self._jac)

    def read(self, x: Floats, returned: Any, has_gradient: bool = False) -> Evaluation:
        """Return the evaluation. What is not one real number is NaN, and is left for scipy to judge."""
        # Complex points come from complex-step derivatives.
        if isinstance(returned, Exception) or np.iscomplexobj(x):
            return Evaluation(x, math.nan, returned)
        number = returned[0] if has_gradient or self.returns_gradient else returned
        numbers = np.ravel(self.to_value(number) if self.to_value else number)
        if numbers.size != 1 or numbers.dtype.kind not in "fiubO":
            return Evaluation(x, math.nan, returned)
        return Evaluation(x, float(numbers[0]), returned)


def _call(fun: Callable[..., Any], args: tuple[object, ...], x: Floats) -> Any:
    """Call with copies, since a function may write to its argument, and may reuse the array it returns."""
    return _copy(fun(np.array(x), *args))


def _copy(returned: Any) -> Any:
    if type(returned) in (tuple, list):
        return type(returned)(map(_copy, returned))
    return returned.copy() if isinstance(returned, np.ndarray) else returned


def _with_gradient(fun: Callable[[Floats], Any], jac: Callable[[Floats], Any], x: Floats) -> tuple[Any, Any]:
    """Call one straight after the other, since `jac` may use what `fun` has just computed."""
    return fun(x), jac(x)
