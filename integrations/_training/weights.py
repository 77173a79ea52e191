"""Keeps the weights that an evaluation saw, but for those that training does not change."""

from __future__ import annotations

import abc
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from .average import Weights

MAX_SPARE_BYTES = 2**26  # frozen weights up to this size are held in memory too, in case they are thawed


class Entry(NamedTuple):
    value: Any  # the network's own tensor
    trains: bool  # False for a frozen weight, which may yet change in other ways
    n_bytes: int


class Network(Weights):
    """One framework's access to a network's weights, by name."""

    @abc.abstractmethod
    def __init__(self, model: Any) -> None: ...

    @staticmethod
    @abc.abstractmethod
    def to_bytes(values: dict[str, Any]) -> bytes: ...

    @staticmethod
    @abc.abstractmethod
    def from_bytes(data: bytes) -> dict[str, Any]: ...

    @staticmethod
    def may_print() -> bool:
        """Of several processes that train one network, only one does."""
        return True

    @abc.abstractmethod
    def evaluating(self) -> AbstractContextManager[Any]:
        """Yield the model in evaluation mode, and then put back its mode and its batch statistics."""

    @abc.abstractmethod
    def entries(self) -> dict[str, Entry]: ...

    @abc.abstractmethod
    def n_trained(self) -> int:
        """How many weights are trained, cheaply enough for every step."""

    @abc.abstractmethod
    def copy(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Copies in main memory."""

    @abc.abstractmethod
    def assign(self, values: Mapping[str, Any]) -> None: ...

    def adapt(self, values: Mapping[str, Any], entries: Mapping[str, Entry]) -> dict[str, Any]:
        """Kept values, under the names that the network has now."""
        return dict(values)

    def warn_of_loss(self, values: Mapping[str, Any]) -> None:
        """Say what the network has that the user may miss in these values."""

    def check_owner(self, names: Collection[str]) -> None:
        """Raise if values that were loaded under these names are another process's."""

    def sampled_checksums(self) -> dict[str, int]:
        return {name: self.sampled_checksum(entry.value) for name, entry in self.entries().items()}


class Snapshot(NamedTuple):
    values: dict[str, Any]
    left_out: dict[str, int]  # the checksums of the frozen weights


class Keeper:
    """Holds the best weights of one run."""

    def __init__(self) -> None:
        self.best: Snapshot | None = None
        self.lost = ""  # why there are none, though there was a best evaluation
        self._first_checksums: dict[str, int] = {}  # of the frozen weights, when they were first seen
        self._n_trained = -1
        self._spare: dict[str, Any] = {}
        self._evaluated: dict[str, int] | None = None  # the checksums during the latest evaluation,
        self._candidate: Snapshot | None = None  # and its weights, if they may be gone when it ends
        self._swaps = False  # whether evaluations have been seen to use other weights than training

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """A subclass of a callback may have pickled this object under 0.3.0, when one name was another."""
        vars(self).update({name.replace("_marks", "_checksums"): value for name, value in attributes.items()})

    def look(self, network: Network) -> None:
        """Note the frozen weights before training. One that then changes, as an average does, is kept."""
        with network.unmerged():
            self._note_frozen(network)

    def _note_frozen(self, network: Network) -> None:
        frozen = {name: entry for name, entry in network.entries().items() if not entry.trains}
        self._first_checksums = {name: network.checksum(entry.value) for name, entry in frozen.items()}
        small = sum(entry.n_bytes for entry in frozen.values()) <= MAX_SPARE_BYTES
        self._spare = network.copy({name: entry.value for name, entry in frozen.items()}) if small else {}

    def before_change(self, network: Network) -> None:
        """Add to the best weights those that have just been thawed."""
        if self.best is None or not self.best.left_out:
            return
        count = network.n_trained()
        if count != self._n_trained:
            self._n_trained = count
            entries = {name: entry for name, entry in network.entries().items() if entry.trains}
            thawed = {
                name: entries[name].value
                for name, checksum in self.best.left_out.items()
                if name in entries and network.has_checksum(entries[name].value, checksum)
            }
            self._add(network.copy(thawed))

    def _add(self, values: dict[str, Any]) -> None:
        assert self.best is not None
        left_out = {name: checksum for name, checksum in self.best.left_out.items() if name not in values}
        self.best = Snapshot(self.best.values | values, left_out)

    def during_evaluation(self, network: Network) -> None:
        """Weight averaging swaps its weights in for an evaluation, and out before we hear the result."""
        self._evaluated = network.sampled_checksums()
        self._candidate = None
        if self._swaps or self.best is None:
            self._candidate = self._take(network)

    def after_evaluation(self, network: Network, is_best: bool) -> None:
        swapped = self._evaluated is not None and self._evaluated != network.sampled_checksums()
        candidate = self._candidate
        self._candidate = None
        self._evaluated = None
        self._swaps = self._swaps or swapped
        if is_best:
            # The old copy goes first, so that there are never two.
            self.best = None
            self.lost = "they were not there to be copied when their evaluation ended"
            self.best = candidate or (None if swapped else self._take(network))

    def drop_evaluation(self) -> None:
        self._candidate = self._evaluated = None

    def _take(self, network: Network) -> Snapshot:
        with network.unmerged():
            return self._snapshot(network)

    def _snapshot(self, network: Network) -> Snapshot:
        entries = network.entries()
        frozen = {name: network.checksum(entry.value) for name, entry in entries.items() if not entry.trains}
        left_out = {
            name: checksum for name, checksum in frozen.items() if self._first_checksums.get(name) == checksum
        }
        kept = {name: entry.value for name, entry in entries.items() if name not in left_out}
        return Snapshot(network.copy(kept), left_out)

    def complete(self, network: Network) -> list[str]:
        """Make up for frozen weights that have changed since the best. Return those that cannot be."""
        if self.best is None or not self.best.left_out:
            return []
        entries = network.entries()
        changed = {
            name: checksum
            for name, checksum in self.best.left_out.items()
            if name in entries and not network.has_checksum(entries[name].value, checksum)
        }
        spare = {
            name for name in changed if name in self._spare and self._first_checksums[name] == changed[name]
        }
        self._add({name: self._spare[name] for name in spare})
        return sorted(changed.keys() - spare)

    def is_loaded(self, network: Network) -> bool:
        """Whether the network holds the best weights."""
        assert self.best is not None
        present = network.sampled_checksums()
        values = network.adapt(self.best.values, network.entries())
        return all(present.get(name) == network.sampled_checksum(value) for name, value in values.items())

    def restore(self, network: Network) -> str:
        """Load the best weights, whole or not at all. Return why not, if they could not be."""
        with network.unmerged():
            return self._load(network)

    def _load(self, network: Network) -> str:
        gone = self.complete(network)
        if self.best is None:
            return self.lost
        if gone:
            return f"{gone[0]!r} was frozen then and so not kept, and has changed since"
        entries = network.entries()
        values = network.adapt(self.best.values, entries)
        for name in (values.keys() | entries.keys()) - self.best.left_out.keys():
            if (
                name not in values
                or name not in entries
                or network.shape(values[name]) != network.shape(entries[name].value)
            ):
                return f"{name!r} has been added, removed or reshaped since"
        network.warn_of_loss(values)
        network.assign(values)
        return ""
