"""What Rhinehart's five methods share: a statistic between two thresholds."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._options import Configurable, Validator
from .._stopping.observation import Observation, read
from .._stopping.state import STATES, Explanation, State
from ._base import Detector
from ._compiled import compiled
from ._interval import CALIBRATION_SIZES, estimate_interval
from ._trace import Trace
from ._types import Buffer, Samples

Settings = tuple[float, ...]
# It takes (x, the previous x, how many came before, settings, memory), and updates the memory in place.
StatisticFunction = Callable[[float, float, float, Settings, Buffer], float]

MAX_SAMPLE_TO_SQUARE = 1e152  # the square of a larger sample could overflow
# The entries of the gate, which every sample passes.
LOWER, UPPER, NEEDS_SCREENING, N_SEEN, LAST_SAMPLE, STATE_CODE, STATISTIC = range(7)
# The entries of the counters. An interval of 0 is still to be estimated.
INTERVAL, WARM_UP_SAMPLES, N_TO_SKIP, N_REPEATS = range(4)
# What screening can find a sample to be.
ORDINARY, SKIPPED, IN_WARM_UP, FLAT_LINED = range(4)


def _interval(name: str, value: object) -> int | str:
    if isinstance(value, str) and value == "auto":
        return value
    return _checks.integer(name, value, minimum=1)


class Thresholded(Configurable, Detector):
    """A subclass gives the function that updates its statistic (``_next_statistic``), and its ``_layout``.

    Samples whose squares could overflow are passed over like infinite ones.
    """

    _fields: ClassVar = {
        "gate": "_gate",
        "counters": "_counters",
        "memory": "_memory",
        "lesson": "_calibration_samples",
    }
    _validators: ClassVar[Mapping[str, Validator]] = {
        "lower": _checks.real,
        "upper": _checks.real,
        "interval": _interval,
        "noise_floor": partial(_checks.real, zero=True, below=MAX_SAMPLE_TO_SQUARE),
    }
    _next_statistic: ClassVar[StatisticFunction]
    _take_sample: ClassVar[Callable[..., int]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls._take_sample = staticmethod(_recursions(cls._next_statistic)[0])

    def __init__(
        self, lower: float, upper: float, interval: int | Literal["auto"], noise_floor: float
    ) -> None:
        self.upper = upper
        self.lower = lower
        self.interval = interval
        self.noise_floor = noise_floor
        self._check_combination(vars(self))
        self.reset()
        self._is_built = True

    def _check_combination(self, options: Mapping[str, Any]) -> None:
        _checks.real("lower", options["lower"], below=options["upper"])

    def _change_option(self, name: str, value: object) -> None:
        """What it has kept of the samples rests on the old value, so it starts afresh."""
        super()._change_option(name, value)
        self.reset()

    @abc.abstractmethod
    def _layout(self) -> tuple[Settings, int, float]:
        """The statistic's settings, the size of its memory, and the samples that it needs for a verdict."""

    @property
    def state(self) -> State:  # type: ignore[override]
        return STATES[int(self._gate[STATE_CODE])]

    @property
    def statistic(self) -> float:  # type: ignore[override]
        return self._gate[STATISTIC]

    @property
    def _cap(self) -> float:
        """The statistic's ceiling: Rhinehart's 5, unless the upper threshold comes near that."""
        return max(5.0, 1.2 * self.upper)

    def reset(self) -> None:
        self._settings, size, warm_up = self._layout()
        self._gate = [self.lower, self.upper, 1.0, 0.0, 0.0, 0.0, 0.0]
        self._counters = [
            0.0 if self.interval == "auto" else float(self.interval),
            float(math.ceil(warm_up)),
            0.0,
            0.0,
        ]
        self._memory = [0.0] * size
        self._calibration_samples: list[float] = []  # kept until they give an estimate of the interval

    def _calibrate(self, x: float) -> State:
        """Keep x until the interval can be estimated, and then replay the samples that were kept."""
        if abs(x) < MAX_SAMPLE_TO_SQUARE:
            self._calibration_samples.append(x)
        if interval := estimate_interval(self._calibration_samples):
            samples = self._calibration_samples
            self._calibration_samples = []
            self._counters[INTERVAL] = float(interval)
            for sample in samples:
                self.update(sample)
        elif len(self._calibration_samples) == CALIBRATION_SIZES[-1]:
            del self._calibration_samples[: CALIBRATION_SIZES[-2]]
        return self.state

    def update(self, x: float | Observation) -> State:
        """Take one sample and return the verdict."""
        if type(x) is not float:
            x = float(x) if isinstance(x, float) else float(read(x))
        if not self._counters[INTERVAL]:
            return self._calibrate(x)
        step = self._take_sample  # called through the attribute, Python would look for a method each time
        return STATES[step(x, self._gate, self._counters, self._settings, self._memory)]

    def run(self, values: Samples) -> Trace:
        """Take many samples, exactly as `update` would one by one, going on from the present state."""
        samples = self._samples(values)
        if not self._counters[INTERVAL]:
            return super().run(samples)
        codes = np.empty(len(samples), np.int8)
        statistics = np.empty(len(samples))
        loop = _recursions(type(self)._next_statistic)[1]
        compiled_loop = compiled(loop, makes_arrays=False)
        if compiled_loop is None:
            loop(
                samples.tolist(), codes, statistics, self._gate, self._counters, self._settings, self._memory
            )
        else:
            gate, counters, memory = map(np.array, (self._gate, self._counters, self._memory))
            compiled_loop(samples, codes, statistics, gate, counters, self._settings, memory)
            self._gate = gate.tolist()
            self._counters = counters.tolist()
            self._memory = memory.tolist()
        return Trace(codes, statistics, samples)

    def explain_verdict(self) -> Explanation:
        if self.state is State.UNDECIDED:
            return super().explain_verdict()._replace(threshold=self.lower)
        text = (
            f"{type(self).__name__}'s statistic is {self.statistic:.3g}; steady is {self.lower:g} or less, "
            f"transient is over {self.upper:g}."
        )
        return Explanation(text, threshold=self.lower)


def filtered_variance(variance: float, difference: float, weight: float, n_seen: float) -> float:
    """The noise's variance, as a moving average of half the squared successive difference.

    The first differences get a plain mean, which has no initial value to forget.
    """
    if n_seen * weight < 1.0 and n_seen > 0.0:
        weight = 1.0 / n_seen
    return variance + weight * (0.5 * difference * difference - variance)


def _screen(x: float, gate: Buffer, counters: Buffer) -> int:
    """Update the counters, and say whether x is ordinary, skipped, in the warm-up or on a flat line."""
    interval, warm_up, n_to_skip, n_repeats = counters
    if not abs(x) < MAX_SAMPLE_TO_SQUARE:
        return SKIPPED
    if n_to_skip > 0.0:
        counters[N_TO_SKIP] = n_to_skip - 1.0
        return SKIPPED
    if gate[N_SEEN] == 0.0:
        gate[LAST_SAMPLE] = x
    counters[N_TO_SKIP] = interval - 1.0
    n_repeats = n_repeats + 1.0 if x == gate[LAST_SAMPLE] else 0.0
    counters[N_REPEATS] = n_repeats
    in_warm_up = gate[N_SEEN] + 1.0 < warm_up
    gate[NEEDS_SCREENING] = 1.0 if in_warm_up or interval > 1.0 or n_repeats > 0.0 else 0.0
    if in_warm_up:
        return IN_WARM_UP
    return FLAT_LINED if n_repeats >= warm_up else ORDINARY


@cache
def _recursions(next_statistic: StatisticFunction) -> tuple[Callable[..., int], Callable[..., None]]:
    """The recursion around a statistic, for one sample and for many."""

    # This is the hot path of `update`, so it spells out the indexes of `gate`, the codes of STATES
    # and the square of MAX_SAMPLE_TO_SQUARE.
    def step(x: float, gate: Buffer, counters: Buffer, settings: Settings, memory: Buffer) -> int:
        lower, upper, needs_screening, n_seen, previous, verdict, statistic = gate
        if needs_screening == 0.0 and x != previous and x * x < 1e304:
            statistic = next_statistic(x, previous, n_seen, settings, memory)
            gate[3] = n_seen + 1.0
            gate[4] = x
        else:
            case = _screen(x, gate, counters)
            if case == SKIPPED:
                return int(verdict)
            statistic = next_statistic(x, gate[LAST_SAMPLE], n_seen, settings, memory)
            gate[N_SEEN] = n_seen + 1.0
            gate[LAST_SAMPLE] = x
            if case == IN_WARM_UP:
                return 0
            if case == FLAT_LINED:  # the filters would only compare rounding errors
                statistic = 0.0
        gate[6] = statistic
        if statistic <= lower:
            gate[5] = 2.0
            return 2
        if statistic > upper:
            gate[5] = 1.0
            return 1
        if verdict == 2.0:  # comparisons are quicker than a call of int
            return 2
        return 1 if verdict == 1.0 else 0

    def loop(
        values: Buffer,
        codes: NDArray[np.int8],
        statistics: _checks.Floats,
        gate: Buffer,
        counters: Buffer,
        settings: Settings,
        memory: Buffer,
    ) -> None:
        for index in range(len(values)):
            codes[index] = step(values[index], gate, counters, settings, memory)
            statistics[index] = gate[STATISTIC]

    return step, loop
