"""What Rhinehart's five methods share: a statistic between two thresholds."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import numpy as np

from .. import _checks
from .._observation import read
from .._rules.state import STATES, State
from .._trace import Trace
from ._base import Detector, Explanation
from ._compiled import compiled
from ._interval import LESSONS, learnt_interval

# A measure takes (x, the previous x, how many came before, settings, memory) and returns the statistic.
Measure = Callable[[float, float, float, Any, Any], float]
LOWER, UPPER, UNUSUAL, SEEN, LAST, VERDICT, STATISTIC = range(7)  # the gate, which every sample passes
INTERVAL, WARM_UP, TO_SKIP, REPEATS = range(4)  # the counters; an interval of 0 is still to be learnt
JUDGE, PASS_OVER, WARMING, FROZEN = range(4)

COMMON_PARAMETERS = """lower, upper : float
        STEADY at or below `lower`, TRANSIENT above `upper`; between them the verdict holds. The
        defaults suit the default settings: for others, see `thresholds`.
    interval : int or "auto"
        Look at every `interval`-th sample only, against autocorrelation. See `sampling_interval`. "auto"
        learns it once, from the first 200 samples or as many more as it takes, and is UNDECIDED until then.
    noise_floor : float
        The least standard deviation to assume for the noise, in the data's units. For a quantised
        signal, use the size of one count."""


class Thresholded(Detector):
    """A subclass gives a measure, with its settings, its memory and the length of its warm-up.

    Samples beyond 1e152, whose squares could overflow, are passed over like infinite ones.
    """

    _options: ClassVar[tuple[str, ...]] = ("lower", "upper", "interval", "noise_floor")
    _fields: ClassVar = {"gate": "_gate", "counters": "_counters", "memory": "_memory", "lesson": "_lesson"}
    _measure: ClassVar[Measure]

    def __init__(self, lower: float, upper: float, interval: int | str, noise_floor: float) -> None:
        self.upper = _checks.real("upper", upper)
        self.lower = _checks.real("lower", lower, below=self.upper)
        automatic = isinstance(interval, str) and interval == "auto"
        self.interval: int | str = "auto" if automatic else _checks.integer("interval", interval, minimum=1)
        self.noise_floor = _checks.real("noise_floor", noise_floor, zero=True, below=1e152)
        self.reset()

    @abc.abstractmethod
    def _layout(self) -> tuple[tuple[float, ...], int, float]:
        """The measure's settings, the size of its memory, and the samples that it needs for a verdict."""

    @property
    def state(self) -> State:  # type: ignore[override]
        return STATES[int(self._gate[VERDICT])]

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
        self._lesson: list[float] = []  # the samples from which the interval is being learnt
        self._step = _recursions(type(self)._measure)[0]

    def _learn(self, x: float) -> State:
        if abs(x) < 1e152:
            self._lesson.append(x)
        if interval := learnt_interval(self._lesson):
            lesson = self._lesson
            self._lesson = []
            self._counters[INTERVAL] = float(interval)
            for sample in lesson:
                self.update(sample)
        elif len(self._lesson) == LESSONS[-1]:
            del self._lesson[: LESSONS[-2]]
        return self.state

    def update(self, x: Any) -> State:
        """Take one sample and return the verdict."""
        if type(x) is not float:
            x = float(x) if isinstance(x, float) else float(read(x))
        if not self._counters[INTERVAL]:
            return self._learn(x)
        step = self._step  # called through the attribute, Python would look for a method each time
        return STATES[step(x, self._gate, self._counters, self._settings, self._memory)]

    def run(self, values: Any) -> Trace:
        """Take many samples, exactly as `update` would one by one, going on from the present state."""
        samples = self._samples(values)
        if not self._counters[INTERVAL]:
            return super().run(samples)
        codes = np.empty(len(samples), np.int8)
        statistics = np.empty(len(samples))
        loop = _recursions(type(self)._measure)[1]
        fast = compiled(loop, makes_arrays=False)
        if fast is None:
            loop(
                samples.tolist(), codes, statistics, self._gate, self._counters, self._settings, self._memory
            )
        else:
            gate, counters, memory = map(np.array, (self._gate, self._counters, self._memory))
            fast(samples, codes, statistics, gate, counters, self._settings, memory)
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


def filtered_variance(variance: float, change: float, weight: float, seen: float) -> float:
    """Filter half the squared change. The first changes get a plain mean, which has no start to forget."""
    if seen * weight < 1.0 and seen > 0.0:
        weight = 1.0 / seen
    return variance + weight * (0.5 * change * change - variance)


def _screen(x: float, gate: Any, counters: Any) -> int:
    """Deal with the unusual: a sample to pass over, the warm-up, and a frozen signal."""
    interval, warm_up, to_skip, repeats = counters
    if not abs(x) < 1e152:
        return PASS_OVER
    if to_skip > 0.0:
        counters[TO_SKIP] = to_skip - 1.0
        return PASS_OVER
    if gate[SEEN] == 0.0:
        gate[LAST] = x
    counters[TO_SKIP] = interval - 1.0
    counters[REPEATS] = repeats = repeats + 1.0 if x == gate[LAST] else 0.0
    warming = gate[SEEN] + 1.0 < warm_up
    gate[UNUSUAL] = 1.0 if warming or interval > 1.0 or repeats > 0.0 else 0.0
    if warming:
        return WARMING
    return FROZEN if repeats >= warm_up else JUDGE


@cache
def _recursions(measure: Measure) -> tuple[Callable[..., int], Callable[..., None]]:
    """The recursion around a measure, for one sample and for many."""

    # This is the hot path of `update`, so it spells out the indexes of `gate` and the codes of STATES.
    def step(x: float, gate: Any, counters: Any, settings: Any, memory: Any) -> int:
        lower, upper, unusual, seen, last, verdict, statistic = gate
        if unusual == 0.0 and x != last and x * x < 1e304:
            statistic = measure(x, last, seen, settings, memory)
            gate[3] = seen + 1.0
            gate[4] = x
        else:
            case = _screen(x, gate, counters)
            if case == PASS_OVER:
                return int(verdict)
            statistic = measure(x, gate[LAST], seen, settings, memory)
            gate[SEEN] = seen + 1.0
            gate[LAST] = x
            if case == WARMING:
                return 0
            if case == FROZEN:  # the filters would only compare rounding errors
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
        values: Any, codes: Any, statistics: Any, gate: Any, counters: Any, settings: Any, memory: Any
    ) -> None:
        for index in range(len(values)):
            codes[index] = step(values[index], gate, counters, settings, memory)
            statistics[index] = gate[STATISTIC]

    return step, loop
