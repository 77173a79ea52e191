"""An option that is set after construction takes effect, or is refused. It is never silently ignored."""

from __future__ import annotations

from ._saving.stateful import NOT_DATA, Stateful, library_class, parameter_names


class Configurable(Stateful):
    """Sends each later assignment to an option through the constructor's checks, and `_change_option`."""

    _is_built = False  # a constructor sets this last

    def __setattr__(self, name: str, value: object) -> None:
        # An option that is a property is not among the object's variables, and checks its own value.
        if self._is_built and name in self._argument_names and name in vars(self):
            self._set_option(name, value)
        else:
            super().__setattr__(name, value)

    def _set_option(self, name: str, value: object) -> None:
        """Only the constructor checks options, so a trial object is built with the new value."""
        cls = library_class(type(self))  # a user's subclass may take other arguments
        known = parameter_names(cls.__init__)
        arguments = {key: item for key, item in (self._arguments() | {name: value}).items() if key in known}
        checked = cls(**arguments)  # or an error, which leaves this object as it was
        if name in known and name not in NOT_DATA:
            value = getattr(checked, name)
        if value != getattr(self, name):
            self._change_option(name, value)

    def _change_option(self, name: str, value: object) -> None:
        """Take a checked value. This suffices for an option that is read whenever it is needed."""
        vars(self)[name] = value


def too_late(name: str, remedy: str) -> AttributeError:
    return AttributeError(f"{name} cannot be changed in mid-run, since the evidence rests on it; {remedy}")
