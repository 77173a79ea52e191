"""``state_dict``, ``load_state_dict`` and pickling for every public class, through one versioned format."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from ._checks import shown
from ._saving import migration
from ._saving.codec import Part, twin

FORMAT_VERSION = 3
PICKLED = "ssconverge"  # a pickle holds the saved state under this key, beside a subclass's own attributes


class Stateful(Part):
    """A public class whose options and progress can be saved."""

    _options: ClassVar[tuple[str, ...]] = ()  # the constructor's arguments that are saved
    _kept: ClassVar[tuple[str, ...]] = ()  # those that are not data, such as functions: loading keeps them
    _live: ClassVar[tuple[str, ...]] = ()  # attributes that tie it to a running job: never saved or replaced
    _framework: ClassVar[str] = ""  # the adapter's module, since adapters share a class name

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if isinstance(cls._fields, tuple):  # a user's detector may list attributes, which name themselves
            cls._fields = {held.lstrip("_"): held for held in cls._fields}

    @classmethod
    def _owner(cls) -> Any:
        """The class whose constructor takes the saved options. A user's subclass may have another."""
        return next(c for c in cls.__mro__ if {"_options", "_fields", "_framework"} & {*vars(c)})

    @classmethod
    def _saved_as(cls) -> str:
        owner = cls._owner()
        return f"{cls._framework}.{(cls if owner is Stateful else owner).__name__}".lstrip(".")

    def state_dict(self) -> dict[str, Any]:
        """Return the options and progress as plain data, which strict JSON can hold."""
        return self._saved(for_pickle=False)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take over the options and progress in ``state``. If it is refused, nothing changes."""
        loaded = self._loaded(state, self._arguments())
        vars(self).update({name: item for name, item in vars(loaded).items() if name not in self._live})

    def _saved(self, for_pickle: bool) -> dict[str, Any]:
        return {
            "class": self._saved_as(),
            "version": FORMAT_VERSION,
            "options": {name: getattr(self, name) for name in self._options},
            "state": self._saved_fields(for_pickle),
        }

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in (*self._kept, *self._options)}

    @classmethod
    def _loaded(cls, state: Mapping[str, Any], arguments: Mapping[str, Any]) -> Self:
        """A new object of the owner's class. Options that are newer than `state` come from `arguments`."""
        name = cls._saved_as()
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
            if state["version"] == 1:
                state = migration.upgrade(name, state)
            if state["version"] in (1, 2):
                state = migration.upgrade_from_2(name, state)
            loaded: Self = cls._owner()(**{**arguments, **state["options"]})
            loaded._take_state(state)
        except KeyError as error:
            raise ValueError(f"cannot load this {name} state: it lacks {error}") from error
        except (TypeError, ValueError, OverflowError, AttributeError) as error:
            raise ValueError(f"cannot load this {name} state: {error}") from error
        return loaded

    def _take_state(self, state: Mapping[str, Any]) -> None:
        self._take_fields(state["state"])

    # Inside another object's pickle it pickles itself, so that a subclass's own attributes go along.
    def _as_field(self, for_pickle: bool) -> Any:
        return self if for_pickle else self.state_dict()

    def _from_field(self, saved: Any) -> Self:
        loaded: Any = saved
        if not isinstance(saved, Stateful):
            loaded = twin(self)
            loaded.load_state_dict(saved)
        return loaded  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        """Our own classes go by their public names, so that a pickle outlives a move of their files."""
        cls = type(self)
        public = f"ssconverge.integrations.{cls._framework}" if cls._framework else "ssconverge"
        ours = getattr(importlib.import_module(public), cls.__name__, None) is cls
        return revive, (f"{public}:{cls.__name__}" if ours else cls,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        ours = {*vars(self._owner()(**self._arguments())), *self._live}
        others = {name: item for name, item in vars(self).items() if name not in ours}
        kept = {name: getattr(self, name) for name in self._kept}
        return others | {PICKLED: self._saved(for_pickle=True) | {"kept": kept}}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        others = dict(pickled)
        if PICKLED in others:
            state = others.pop(PICKLED)
        elif self._owner() is Stateful or migration.is_current(self._saved_as(), others):
            vars(self).update(others)  # a user's own class, or a subclass that pickles its attributes itself
            return
        else:
            state, others = migration.read_pickle(self._saved_as(), self._options, self._kept, others)
        vars(self).update(others, **vars(self._loaded(state, state["kept"])))

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({options})"


def revive(cls: Any) -> Any:
    """An empty object of a class, or of the one at "module:name". Pickles call this, so it cannot move."""
    if isinstance(cls, str):
        module, name = cls.split(":")
        cls = getattr(importlib.import_module(module), name)
    return cls.__new__(cls)
