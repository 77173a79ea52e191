"""``state_dict``, ``load_state_dict`` and pickling for every public class, through one versioned format."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

from .._checks import shown
from .codec import Part, set_slots, shallow_copy, slots_of

FORMAT_VERSION = 5
PICKLED = "ssconverge"  # a pickle holds the saved state under this key, beside a subclass's own attributes
# Arguments that are not data about the run. `state_dict` leaves them out, and loading keeps the present ones.
NOT_DATA = {"detector", "signal", "fun", "residuals", "losses", "model", "optimizer", "scheduler", "verbose"}


class Stateful(Part):
    """A public class whose options and progress can be saved.

    As in scikit-learn, the options are the constructor's arguments, kept in attributes of the same names.
    """

    _live: ClassVar[tuple[str, ...]] = ()  # attributes that tie it to a running job: never saved or replaced
    _argument_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_options" in vars(cls):  # as a user's detector may list them
            cls._argument_names = tuple(vars(cls)["_options"])
        elif _is_ours(cls):  # `rng` only seeds a generator, which is saved as progress
            cls._argument_names = tuple(name for name in parameter_names(cls.__init__) if name != "rng")
        if isinstance(cls._fields, tuple):  # a user's detector may list attributes, which name themselves
            cls._fields = {attribute.lstrip("_"): attribute for attribute in cls._fields}
        if not cls.__setstate__.__module__.startswith("ssconverge."):
            cls.__setstate__ = _given_plain_attributes(cls.__setstate__)  # type: ignore[method-assign, assignment]

    def state_dict(self) -> dict[str, Any]:
        """Return the options and progress as plain data, which strict JSON can hold."""
        return self._saved(for_pickle=False)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take over the options and progress in ``state``. If it is refused, nothing changes."""
        loaded = self._loaded(state, self._arguments())
        vars(self).update({name: item for name, item in vars(loaded).items() if name not in self._live})

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({options})"

    def _arguments(self) -> dict[str, Any]:
        """With these the constructor makes an unused copy."""
        return {name: getattr(self, name) for name in self._argument_names if hasattr(self, name)}

    def _saved(self, for_pickle: bool) -> dict[str, Any]:
        return {
            "class": saved_name(type(self)),
            "version": FORMAT_VERSION,
            "options": {name: value for name, value in self._arguments().items() if name not in NOT_DATA},
            "state": self._saved_fields(for_pickle),
        }

    @classmethod
    def _loaded(cls, state: Mapping[str, Any], arguments: Mapping[str, Any]) -> Self:
        """A new object in that state. Arguments that the state lacks come from `arguments`."""
        name = saved_name(cls)
        if not isinstance(state, Mapping):
            raise TypeError(f"state must be a dict from {name}.state_dict(), got {shown(state)}")
        if state.get("class") not in (name, cls.__name__):  # version 1 named a subclass itself
            raise ValueError(f"this is not the state of a {name}: its class is {state.get('class')!r}")
        if state.get("version") not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"this {name} state has format version {state.get('version')!r}, and this ssconverge reads "
                f"versions 1 to {FORMAT_VERSION}; upgrade ssconverge if a later one saved it"
            )
        try:
            is_old = state["version"] < FORMAT_VERSION
            if is_old:
                from . import migration

                state = migration.upgrade(name, state)
            loaded: Self = saved_class(cls)(**{**arguments, **state["options"]})
            loaded._take_state(state)
            if is_old and name == "Monitor":
                migration.upgrade_evidence(vars(loaded)["_run"])
        except KeyError as error:
            raise ValueError(f"cannot load this {name} state: it lacks {error}") from error
        except (TypeError, ValueError, OverflowError, AttributeError) as error:
            raise ValueError(f"cannot load this {name} state: {error}") from error
        return loaded

    def _take_state(self, state: Mapping[str, Any]) -> None:
        self._take_fields(state["state"])

    def _as_field(self, for_pickle: bool) -> Any:
        """Inside another object's pickle it pickles itself, so that a subclass's own attributes go along."""
        return self if for_pickle else self.state_dict()

    def _from_field(self, saved: Any) -> Any:
        if isinstance(saved, Stateful):
            return saved
        if saved is None:  # The owner was saved without a signal, and keeps the one that it has now.
            return self
        loaded = shallow_copy(self)
        loaded.load_state_dict(saved)
        return loaded

    def __getstate__(self) -> dict[str, Any]:
        arguments = self._arguments()
        ours = {*vars(saved_class(type(self))(**arguments)), *self._live}
        subclass_attributes = {name: item for name, item in vars(self).items() if name not in ours}
        kept = {name: value for name, value in arguments.items() if name in NOT_DATA}
        saved = self._saved(for_pickle=True) | {"kept": kept, "slots": slots_of(self)}
        return subclass_attributes | {PICKLED: saved}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        attributes = dict(pickled)
        state = attributes.pop(PICKLED, None)
        if state is None:  # the pickle is from version 1, or a subclass has pickled its attributes itself
            from .old_pickles import split_attributes

            state, attributes = split_attributes(type(self), attributes)
        vars(self).update(attributes)
        if state is not None:
            vars(self).update(vars(self._loaded(state, state["kept"])))
            set_slots(self, state.get("slots", {}))
        else:
            _upgrade_attributes(self)


def _upgrade_attributes(item: Stateful) -> None:
    from .old_pickles import upgrade_attributes

    upgrade_attributes(item)


def _given_plain_attributes(users_method: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    """Wrap the ``__setstate__`` of a user's subclass, so that it gets attributes and not our saved format."""

    @functools.wraps(users_method)
    def set_state(self: Stateful, pickled: Any) -> None:
        if isinstance(pickled, dict) and PICKLED in pickled:
            pickled = dict(pickled)
            library_class(type(self)).__setstate__(self, {PICKLED: pickled.pop(PICKLED)})
            pickled = pickled | vars(self)
        users_method(self, pickled)
        _upgrade_attributes(self)

    return set_state


def _is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "ssconverge" and not inspect.isabstract(cls)


def saved_class(cls: type) -> Any:
    """The class whose constructor takes the saved options, since a user's subclass may have another.

    It is `Stateful` for a user's own detector, unless that lists its `_options` or its `_fields`.
    """
    return next(base for base in cls.__mro__ if _is_ours(base) or {"_options", "_fields"} & {*vars(base)})


def library_class(cls: type) -> Any:
    """The nearest class of this library."""
    return next(base for base in cls.__mro__ if _is_ours(base))


def parameter_names(method: Callable[..., None]) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]


def saved_name(cls: type) -> str:
    """Such as "Monitor", or "keras.SteadyStateCallback", since adapters share a class name."""
    owner = saved_class(cls)
    if owner is Stateful:
        return cls.__name__
    if owner.__module__.startswith("ssconverge.integrations."):
        return f"{owner.__module__.split('.')[2]}.{owner.__name__}"
    return str(owner.__name__)


def revive(cls: Any) -> Any:
    """An empty object of a class, or of the one at "module:name". Pickles of formats 2 and 3 call this."""
    if isinstance(cls, str):
        module, name = cls.split(":")
        cls = getattr(importlib.import_module(module), name)
    return cls.__new__(cls)
