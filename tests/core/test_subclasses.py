"""Our classes are plain Python: they can be inspected, and a subclass can pickle itself in any usual way."""

import copy
import importlib
import inspect
import pickle
import typing

import pytest

import ssconverge as ssc

from ..helpers import DETECTORS, decay
from ..released import CORE


@pytest.mark.parametrize("package", CORE)
def test_each_public_class_has_its_source_and_its_type_hints(package):
    module = importlib.import_module(package)
    classes = [item for item in map(vars(module).get, module.__all__) if inspect.isclass(item)]
    assert classes
    for item in classes:
        assert f"class {item.__name__}" in inspect.getsource(item)
        typing.get_type_hints(item)
        if inspect.isfunction(vars(item).get("__init__")):
            typing.get_type_hints(item.__init__)


class Plain:
    pass


class GetsItsDict:
    def __getstate__(self):
        return self.__dict__.copy()


class UpdatesItsDict:
    def __setstate__(self, state):
        self.__dict__.update(state)


class ReplacesItsDict:
    def __setstate__(self, state):
        self.__dict__ = state


class DoesBoth(GetsItsDict, UpdatesItsDict):
    pass


class AddsToOurs:
    def __getstate__(self):
        return super().__getstate__() | {"extra": 1}

    def __setstate__(self, state):
        assert state.pop("extra") == 1
        super().__setstate__(state)


class Reduces:
    def __reduce__(self):
        return type(self), (), self.__dict__


class HasSlots:
    __slots__ = ("note",)


WAYS = [Plain, GetsItsDict, UpdatesItsDict, ReplacesItsDict, DoesBoth, AddsToOurs, Reduces, HasSlots]


def subclass(way, base):
    """Return a subclass that pickle can find by its name."""
    name = f"{way.__name__}{base.__name__}"
    return globals().setdefault(name, type(name, (way, base), {"__module__": __name__}))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize("base", [*DETECTORS, ssc.Monitor])
@pytest.mark.parametrize("way", WAYS)
def test_a_subclass_keeps_its_attributes_and_its_evidence(way, base, duplicate):
    values = decay().tolist()
    original = subclass(way, base)()
    original.note = "mine"
    original._count = 3  # Earlier releases had attributes with this name and the next.
    original._opening = [1]
    for value in values[:100]:
        original.update(value)
    other = duplicate(original)
    assert (other.note, other._count, other._opening) == ("mine", 3, [1])
    assert not hasattr(other, "extra")
    assert list(map(other.update, values[100:])) == list(map(original.update, values[100:]))
    assert other.state_dict() == original.state_dict()
