"""What the adapters for neural networks add to the life cycle: the best weights and the schedule."""

from __future__ import annotations

import abc
import base64
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from ssconverge import Detector, _checks
from ssconverge._schedule import differs

from ._training import PARAMETERS as TRAINING_PARAMETERS
from ._training import TrainingAdapter

PARAMETERS = f"""restore_best : bool
        Whether to keep a copy of the best weights in main memory, and load it when training ends.
    wait_for_schedule : bool
        Whether a plateau waits while the learning rate has a change ahead, or cuts that still help.
    {TRAINING_PARAMETERS}"""


class NetworkAdapter(TrainingAdapter, abc.ABC):
    """As a context manager, it restores the best weights however the block ends."""

    _options: ClassVar[tuple[str, ...]] = (*TrainingAdapter._options, "restore_best", "wait_for_schedule")

    def __init__(
        self,
        *,
        monitor: str | None = None,
        mode: str | None = None,
        restore_best: bool = True,
        wait_for_schedule: bool = True,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        self.restore_best = _checks.flag("restore_best", restore_best)
        self.wait_for_schedule = _checks.flag("wait_for_schedule", wait_for_schedule)
        self._network: Any = None
        TrainingAdapter.__init__(
            self, monitor=monitor, mode=mode, detector=detector, warmup=warmup, verbose=verbose
        )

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

    def _stay_stopped(self) -> None:
        """For a stopped run in a framework that cannot be kept from one more step: undo that at the end."""
        if self._weights is None:
            self._weights = self._copy_weights()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_network": None}  # the next training brings its own

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._restore()

    def state_dict(self) -> dict[str, Any]:
        """Return the options, the progress and the best weights as plain data, which strict JSON can hold."""
        data, size = b"" if self._weights is None else self._to_bytes(self._weights), 2**28
        # In pieces, since the pickle protocol of torch.save holds no string beyond 4 GB.
        pieces = [
            base64.b64encode(data[start : start + size]).decode() for start in range(0, len(data), size)
        ]
        return {**super().state_dict(), "weights": pieces}

    def _loaded(self, state: Mapping[str, Any]) -> Self:
        fresh = super()._loaded(state)
        fresh._network = self._network
        try:
            data = b"".join(base64.b64decode(piece, validate=True) for piece in state.get("weights", ()))
            fresh._weights = self._from_bytes(data) if data else None
        except Exception as error:  # each framework's reader has errors of its own
            raise ValueError(f"cannot load this {self._kind()} state: its weights are damaged") from error
        return fresh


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
