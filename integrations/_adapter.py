"""What every adapter has: a monitor, a report and saved state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from ssconverge import Detector, Monitor, Observation, Report, _checks
from ssconverge._progress import Progress
from ssconverge._state import Stateful

Signal = Callable[[Any], Observation | float]


class Adapter(Stateful):
    """Holds the monitor of one run at a time."""

    _options: ClassVar[tuple[str, ...]] = ("warmup",)
    _kept: ClassVar[tuple[str, ...]] = ("detector", "verbose")
    _fields: ClassVar[tuple[str, ...]] = ("_monitor",)

    def __init__(self, *, detector: Detector | None = None, warmup: int = 0, verbose: bool = False) -> None:
        self.verbose = _checks.flag("verbose", verbose)
        self._progress = Progress()
        self._resumed = False  # whether state was loaded, which the next run then goes on from
        self._monitor = Monitor(detector=detector, warmup=warmup)
        self.detector = detector
        self.warmup = self._monitor.warmup

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take over saved options and progress. The next run goes on from them."""
        super().load_state_dict(state)
        self._resumed = True

    @property
    def report(self) -> Report:
        """The verdict on the present run, or on the last one."""
        return self._monitor.report

    @property
    def _stopped(self) -> bool:
        return self._monitor._stopped

    def _tell(self) -> bool:
        """Print progress if that was asked for, and return whether to stop."""
        if self.verbose:
            self._progress.show(lambda: self.report, self._stopped)
        return self._stopped


class SignalAdapter(Adapter):
    """An adapter that can put the optimizer's current point through a signal."""

    _kept: ClassVar[tuple[str, ...]] = ("signal", "detector", "verbose")
    _fields: ClassVar[tuple[str, ...]] = ("_monitor", "_signal_state")

    def __init__(
        self,
        *,
        signal: Signal | None = None,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        super().__init__(detector=detector, warmup=warmup, verbose=verbose)
        self.signal = None if signal is None else _checks.function("signal", signal)

    @property
    def _signal_state(self) -> list[Stateful | None]:
        return [self.signal if isinstance(self.signal, Stateful) else None]

    @_signal_state.setter
    def _signal_state(self, loaded: list[Any]) -> None:
        self.signal = loaded[0] or self.signal

    def _measure(self, point: Any) -> Observation:
        assert self.signal is not None
        result = self.signal(point)
        return result if isinstance(result, Observation) else Observation(result, n_evals=1)
