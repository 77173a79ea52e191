"""What the adapters for neural networks add to the life cycle: the best weights."""

from __future__ import annotations

import abc
import base64
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from ssconverge import Detector

from .lifecycle import TrainingAdapter
from .weights import Keeper, Network, Snapshot


class NetworkAdapter(TrainingAdapter, abc.ABC):
    """As a context manager, it restores the best weights however the block ends."""

    _options: ClassVar[tuple[str, ...]] = (*TrainingAdapter._options, "restore_best", "wait_for_schedule")
    _live: ClassVar[tuple[str, ...]] = (*TrainingAdapter._live, "_network")
    _network: Any = None  # the framework's model
    restore_best: bool
    wait_for_schedule: bool = True

    def __init__(
        self,
        *,
        monitor: str | None = None,
        mode: str | None = None,
        restore_best: bool = True,
        wait_for_schedule: bool = True,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        self._configure(locals())

    @abc.abstractmethod
    def _access(self) -> Network:
        """The weights of `_network`."""

    @abc.abstractmethod
    def _to_bytes(self, weights: dict[str, Any]) -> bytes: ...

    @abc.abstractmethod
    def _from_bytes(self, data: bytes) -> dict[str, Any]: ...

    def _forget(self) -> None:
        super()._forget()
        self._keeper = Keeper()

    @property
    def _restores(self) -> bool:
        return self.restore_best and self._network is not None

    def _take_network(self, network: Any) -> None:
        """Call this before training changes the network."""
        self._network = network
        if self._restores:
            self._keeper.look(self._access())

    def _during_evaluation(self) -> None:
        if self._restores and not self.report.stopped:
            self._keeper.during_evaluation(self._access())

    def _before_training_step(self) -> None:
        self._keeper.drop_evaluation()
        if self._restores:
            self._keeper.before_change(self._access())

    def _after_evaluation(self, is_best: bool) -> None:
        if self._restores:
            self._keeper.after_evaluation(self._access(), is_best)

    def _restore(self) -> bool:
        """Load the best weights, and return whether that was done. If it cannot be, say why."""
        if self._network is None or not (self._keeper.best or self._keeper.lost) or not self._may_restore():
            return False
        if problem := self._keeper.restore(self._access()):
            self._keeper.best, self._keeper.lost = None, ""
            self._leave_alone(f"The best weights cannot be restored: {problem}")
        return not problem

    def _leave_alone(self, why: str) -> None:
        warnings.warn(f"{why}. The model is left as it is, and is not the report's best", stacklevel=3)

    def _stay_stopped(self) -> None:
        """For a stopped run in a framework that cannot be kept from one more step: undo that at the end."""
        if self._keeper.best is None and self._network is not None:
            self._keeper.after_evaluation(self._access(), is_best=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._claim.is_held:  # the training did not reach its end
            self._claim.release()
            self._restore()

    def _saved_apart(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The state without the best weights, and those, for a framework that stores tensors itself."""
        if self._network is not None:
            self._keeper.complete(self._access())
        weights, left_out = self._keeper.best or ({}, {})
        return super()._saved(for_pickle=False) | {"left_out": left_out}, weights

    def _saved(self, for_pickle: bool) -> dict[str, Any]:
        state, weights = self._saved_apart()
        if for_pickle:
            return state | super()._saved(for_pickle) | {"weights": weights}
        data, size = self._to_bytes(weights) if weights else b"", 2**28
        # In pieces, since the pickle protocol of torch.save holds no string beyond 4 GB.
        starts = range(0, len(data), size)
        return state | {
            "weights": [base64.b64encode(data[start : start + size]).decode() for start in starts]
        }

    def _take_state(self, state: Mapping[str, Any]) -> None:
        super()._take_state(state)
        weights = state.get("weights")
        if weights and not isinstance(weights, Mapping):
            try:
                weights = self._from_bytes(
                    b"".join(base64.b64decode(text, validate=True) for text in weights)
                )
            except Exception as error:  # each framework's reader has errors of its own
                raise ValueError("its weights are damaged") from error
        if weights:
            self._keeper.best = Snapshot(dict(weights), dict(state.get("left_out", {})))
        elif self.restore_best and self._best_position >= 0:
            self._keeper.lost = "the state that was loaded does not hold them"
