"""An option that is set after construction takes effect, or is refused. It is never silently ignored."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar

from . import _checks
from ._saving.stateful import Stateful

# A validator takes an option's name and value. It returns the value to keep, or raises an error.
Validator = Callable[[str, Any], Any]


def optional(validator: Validator) -> Validator:
    """Return a validator that also accepts None."""

    def validate(name: str, value: object) -> Any:
        return None if value is None else validator(name, value)

    return validate


def integer_from(minimum: int) -> Validator:
    """Return a validator for integers that are at least `minimum`."""
    return partial(_checks.integer, minimum=minimum)


def positive_below(limit: float) -> Validator:
    """Return a validator for numbers that are above 0 and below `limit`."""
    return partial(_checks.real, below=limit)


def one_of(*words: str) -> Validator:
    """Return a validator for these words."""
    return partial(_checks.choice, allowed=words)


# These are the options that every adapter has, and hands on to its monitor.
STOPPING_OPTIONS: dict[str, Validator] = {
    "budget": optional(integer_from(1)),
    "ideal": optional(_checks.number),
    "min_gain": optional(partial(_checks.real, zero=True)),
    "caution": _checks.real,
    "warmup": integer_from(0),
}
# As in Keras and Lightning, a patience of 0 stops at the first step that is no better.
PATIENCE = optional(integer_from(0))


class Configurable(Stateful):
    """Passes every assignment to an option through that option's validator, in the constructor and later."""

    _validators: ClassVar[Mapping[str, Validator]] = {}
    _is_built = False  # A constructor sets this last.

    def __setattr__(self, name: str, value: object) -> None:
        # An option that is a property is not among the object's variables, and its setter does the rest.
        is_change = self._is_built and name in self._argument_names and name in vars(self)
        if is_change and value is vars(self)[name]:
            return
        if name in self._validators:
            value = self._validators[name](name, value)
        if not is_change:
            super().__setattr__(name, value)
        elif value != vars(self)[name]:
            self._check_combination(vars(self) | {name: value})
            self._change_option(name, value)

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        """Raise an error if options that are each valid do not fit together."""

    def _change_option(self, name: str, value: object) -> None:
        """Store a checked value. That suffices for an option that is read whenever it is needed."""
        vars(self)[name] = value


def too_late(name: str, remedy: str) -> AttributeError:
    """Return the error for an option that is fixed once a run has begun."""
    return AttributeError(f"{name} cannot be changed in mid-run, since the evidence rests on it; {remedy}")
