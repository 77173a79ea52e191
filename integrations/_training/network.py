"""What the adapters for neural networks add to the life cycle: the best weights and the schedule."""

from __future__ import annotations

import abc
import base64
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from ssconverge import Detector
from ssconverge._schedules import differs

from .lifecycle import TrainingAdapter


class NetworkAdapter(TrainingAdapter, abc.ABC):
    """As a context manager, it restores the best weights however the block ends."""

    _options: ClassVar[tuple[str, ...]] = (*TrainingAdapter._options, "restore_best", "wait_for_schedule")
    _live: ClassVar[tuple[str, ...]] = (*TrainingAdapter._live, "_network")
    _network: Any = None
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
    def _copy_weights(self) -> Any:
        """The network's weights, copied to main memory."""

    @abc.abstractmethod
    def _load_weights(self, weights: Any) -> None: ...

    @abc.abstractmethod
    def _to_bytes(self, weights: Any) -> bytes: ...

    @abc.abstractmethod
    def _from_bytes(self, data: bytes) -> Any: ...

    def _forget(self) -> None:
        super()._forget()
        self._weights: Any = None

    def _keep_best(self) -> None:
        if self.restore_best and self._network is not None:
            self._weights = self._copy_weights()

    def _restore(self) -> None:
        if self._weights is not None and self._network is not None:
            self._load_weights(self._weights)

    def _end_training(self, holder: Any) -> None:
        with self._claim.turn(holder):
            self._claim.release()
            self._restore()

    def _stay_stopped(self) -> None:
        """For a stopped run in a framework that cannot be kept from one more step: undo that at the end."""
        if self._weights is None:
            self._weights = self._copy_weights()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._restore()

    def _saved(self, for_pickle: bool) -> dict[str, Any]:
        if for_pickle:
            return super()._saved(for_pickle) | {"weights": self._weights}
        data, size = b"" if self._weights is None else self._to_bytes(self._weights), 2**28
        # In pieces, since the pickle protocol of torch.save holds no string beyond 4 GB.
        pieces = [
            base64.b64encode(data[start : start + size]).decode() for start in range(0, len(data), size)
        ]
        return super()._saved(for_pickle) | {"weights": pieces}

    def _take_state(self, state: Mapping[str, Any]) -> None:
        super()._take_state(state)
        weights = state.get("weights") or None
        if isinstance(weights, list) and isinstance(weights[0], str):
            try:
                weights = self._from_bytes(
                    b"".join(base64.b64decode(text, validate=True) for text in weights)
                )
            except Exception as error:  # each framework's reader has errors of its own
                raise ValueError("its weights are damaged") from error
        self._weights = weights


def changes_ahead(rate_at: Callable[[int], Any], now: int, end: float) -> bool:
    """Whether a rate that is a function of the step changes before `end`. It samples the steps to come."""
    left = int(min(end - 1 - now, 10**9))
    present = float(rate_at(now))
    for ahead in np.unique(np.geomspace(1, left, 40).round()) if left > 0 else ():
        try:
            if differs(float(rate_at(now + int(ahead))), present):
                return True
        except (LookupError, ArithmeticError, ValueError, TypeError):  # past the end of the user's function
            break
    return False
