"""What every adapter has: options, a monitor, a report and saved state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from ssconverge import Detector, Monitor, Observation, Report, _checks
from ssconverge._options import (
    STOPPING_OPTIONS,
    Configurable,
    Validator,
    optional,
    too_late,
)
from ssconverge._saving.stateful import Stateful
from ssconverge._showing.progress import Progress
from ssconverge.detectors._base import checked_detector
from ssconverge.monitor import check_caution

from .guard import Guard
from .runs import Run, Start

Signal = Callable[[Any], Observation | float]


def _verbose(name: str, value: object) -> bool:
    # The frameworks' own stoppers take a level.
    if type(value) is int:
        return value > 0
    return _checks.flag(name, value)


class Adapter(Configurable):
    """Holds the evidence on one run at a time. A subclass assigns its own options before these."""

    _fields: ClassVar[Mapping[str, str]] = {"run": "_run"}
    _validators: ClassVar[Mapping[str, Validator]] = {
        **STOPPING_OPTIONS,
        "detector": optional(checked_detector),  # Each run's monitor makes its own copy.
        "verbose": _verbose,
    }
    _live: ClassVar[tuple[str, ...]] = ("_guard",)
    budget: int | None
    ideal: float | None
    min_gain: float | None
    caution: float
    detector: Detector | None
    warmup: int
    verbose: bool
    signal: Signal | None = None  # Only some adapters take one.

    def __init__(
        self,
        *,
        budget: int | None,
        ideal: float | None,
        min_gain: float | None,
        caution: float,
        detector: Detector | None,
        warmup: int,
        verbose: bool,
    ) -> None:
        self.budget = budget
        self.ideal = ideal
        self.min_gain = min_gain
        self.caution = caution
        self.detector = detector
        self.warmup = warmup
        self.verbose = verbose
        self._check_combination(vars(self))
        self._set_up()
        self._is_built = True

    def _set_up(self) -> None:
        """Make the parts that an unused adapter has."""
        self._progress = Progress()
        self._guard = Guard()
        self._forget()

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        check_caution(options["caution"], options["detector"])

    def _change_option(self, name: str, value: object) -> None:
        is_another_run = name in ("monitor", "mode", "average", "detector")
        with self._guard.lock:
            if is_another_run and self._guard.is_held and self.report.n_steps:
                raise too_late(name, "make a new callback")
            super()._change_option(name, value)
            if is_another_run:
                self._forget()
            elif name in STOPPING_OPTIONS or name == "patience":
                self._hand_to_monitors(name, value)

    def _hand_to_monitors(self, name: str, value: object) -> None:
        """Have a changed option take effect in the present run."""
        raise NotImplementedError

    def _new_monitor(self, **settings: Any) -> Monitor:
        """A monitor with our options. A `budget` or `ideal` among `settings` yields to the user's own."""
        own = {name: getattr(self, name) for name in ("detector", *STOPPING_OPTIONS)}
        given = {name: own[name] for name in ("budget", "ideal") if own[name] is not None}
        return Monitor(**own | settings | given)

    def _forget(self) -> None:
        """Start afresh. A subclass adds its evidence, and its monitor."""
        self._run = Run()

    def _begin(self, start: Start) -> bool:
        """Keep the evidence if `start` is the same run, and return whether it is."""
        with self._guard.lock:
            same = self._run.goes_on(start, self.report.stopped)
            if not same:
                self._forget()
            self._run.follow(start)
            return same

    def _saved(self, for_pickle: bool) -> dict[str, Any]:
        return super()._saved(for_pickle) | ({"loaded": self._run.loaded} if for_pickle else {})

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        self._guard = Guard()  # a subclass that pickles its own attributes may have done so without one
        super().__setstate__(pickled)

    def _take_state(self, state: Mapping[str, Any]) -> None:
        super()._take_state(state)
        self._run.loaded = state.get("loaded", True)

    @property
    def report(self) -> Report:
        """The verdict on the present run, or on the last one."""
        raise NotImplementedError

    @property
    def _saved_signal(self) -> Stateful | None:
        return self.signal if isinstance(self.signal, Stateful) else None

    @_saved_signal.setter
    def _saved_signal(self, loaded: Signal | None) -> None:
        self.signal = loaded or self.signal

    def _tell(self, stopped: bool) -> None:
        """Print progress, if that was asked for."""
        if self.verbose:
            self._progress.show(lambda: self.report, stopped)


class SignalAdapter(Adapter):
    """An adapter that can put the optimizer's current point through a signal."""

    _fields: ClassVar[Mapping[str, str]] = {**Adapter._fields, "signal": "_saved_signal"}
    _validators: ClassVar[Mapping[str, Validator]] = {
        **Adapter._validators,
        "signal": optional(_checks.function),
    }

    def __init__(
        self,
        *,
        signal: Signal | None = None,
        budget: int | None = None,
        ideal: float | None = None,
        min_gain: float | None = None,
        caution: float = 1.0,
        detector: Detector | None = None,
        warmup: int = 0,
        verbose: bool = False,
    ) -> None:
        self.signal = signal
        super().__init__(
            budget=budget,
            ideal=ideal,
            min_gain=min_gain,
            caution=caution,
            detector=detector,
            warmup=warmup,
            verbose=verbose,
        )


def measure(signal: Signal, point: object) -> Observation:
    result = signal(point)
    return result if isinstance(result, Observation) else Observation(result, n_evals=1)
