"""The one record of the user's function. Every call goes through it, the solver's and ours alike."""

from __future__ import annotations

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ssconverge._checks import Floats
from ssconverge._noisy.noise import ROUNDING
from ssconverge._noisy.search import N_FINAL_DRAWS
from ssconverge._noisy.trust_region import N_QUIET_STEPS

from .._common.workers import Map
from ._failures import Failures, result_or_domain_error
from ._function import Evaluation, Function
from ._pool import Pool
from ._region import Region
from ._tally import Tally

N_FIRST_VALUES = 200  # These show whether the function is discrete.
# Two values that differ by less than this, or by less than this share of their range, are no counts.
FINE_GAP = 1e-7


def n_recent(n_variables: int) -> int:
    """Return how many of our evaluations are kept: the final draws, and the steps that showed a minimum."""
    return N_FINAL_DRAWS + N_QUIET_STEPS * 2 * (n_variables + 2)


class Objective:
    """Makes the calls, and knows the lowest point. Its parts count them, note failures and hold workers."""

    def __init__(
        self,
        function: Function,
        region: Region,
        *,
        limit: float | None = None,
        workers: Map | None = None,
        is_opaque: bool = False,
    ) -> None:
        self.function = function
        self.region = region
        self.tally = Tally(math.inf if limit is None else limit)
        self.failures = Failures()
        self._pool = Pool(workers, self.tally)
        self.is_opaque = is_opaque  # Whether the user's own code decides which points are valid.
        self.is_rough = False

        self.lowest: Evaluation | None = None  # This is the lowest of the solver's feasible points.
        self.lowest_of_ours = Evaluation(region.low, math.inf, None)
        self.highest = -math.inf
        self.first_values: list[float] = []
        self.recent: deque[Evaluation] = deque(maxlen=n_recent(len(region.low)))

        self.after_solver_call: list[Callable[[Evaluation], None]] = []
        self.is_dismissed = False
        self.stand_in: Callable[[], Any] = self._lowest_returned  # A dismissed solver gets its result.
        self._dtype: type = np.float64  # Our points must match the solver's.
        self._thread = threading.current_thread()

    @property
    def n_evaluations(self) -> int:
        return self.tally.n_evaluations

    @property
    def n_left(self) -> float:
        return self.tally.n_left

    @property
    def penalties(self) -> set[float]:
        return self.failures.penalties

    @property
    def has_gradient(self) -> bool:
        return self.function.has_gradient and not self.is_rough

    @property
    def is_parallel(self) -> bool:
        return self._pool.is_active

    @property
    def is_discrete(self) -> bool:
        values = [value for value in self.first_values if value != self.highest] or self.first_values
        levels = np.unique(values)
        if len(levels) >= len(values) / 2:
            return False
        # Finite differences also tie where a smooth function is flat, but counts never differ so little.
        gaps = np.diff(levels)
        is_fine = gaps < FINE_GAP * min(gaps.sum(), 1.0)
        return not np.any(is_fine & (gaps > ROUNDING * np.abs(levels[1:])))

    # The solver's calls

    def __call__(self, x: Floats, *args: object, **kwargs: object) -> Any:
        """scipy calls this in place of the user's function. The arguments are those that we hold."""
        if self.is_dismissed:
            return self.stand_in()
        # Our calls may have taken the place of the solver's last few.
        if self.tally.is_limit_strict and self.n_left < 1 and self.lowest is not None:
            self.tally.n_refused += 1
            return (self.highest, self.lowest.returned[1]) if self.function.returns_gradient else self.highest
        if self.function.is_vectorized and np.ndim(x) == 2:
            return self._call_on_columns(x)
        evaluation = self._call_once(x)
        while self._must_retry(evaluation):
            self.tally.n_own_calls += 1
            evaluation = self._call_once(x)
        self._note_for_solver(evaluation)
        return evaluation.returned

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker process gets the plain function, and `map_for_solver` does the counting."""
        return partial, (_ignoring_arguments, self.function.call)

    def map_for_solver(
        self, function: Callable[[Any], Any], points: Iterable[Any], workers: Map | None = None
    ) -> list[Any]:
        """Map a solver's finite differences through these workers, or else through our own."""
        if self.is_dismissed:
            return [function(point) for point in points]
        pool = self._pool if workers is None else Pool(workers, self.tally)
        return pool.map_for_solver(function, points)

    def evaluate_for_solver(self, points: Sequence[Floats] | Floats) -> list[Any]:
        """Return what the function gives for a whole generation, through the workers."""
        evaluations = self._evaluate(points)
        for evaluation in evaluations:
            self._note_for_solver(evaluation)
        return [evaluation.returned for evaluation in evaluations]

    def _must_retry(self, evaluation: Evaluation) -> bool:
        retries = self.failures.retries
        if retries is None or self.n_left < 1 or np.iscomplexobj(evaluation.x):
            return False
        return retries.take(evaluation.x, evaluation.value, self.first_values)

    def _call_once(self, x: Floats) -> Evaluation:
        self._dtype = np.float32 if np.asarray(x).dtype == np.float32 else np.float64
        return self._record(np.array(x), self._counted(self.function.call, x))

    def _call_on_columns(self, points: Floats) -> Any:
        self.tally.add(1, points.shape[1])
        returned = self.function.call(points)
        for x, value in zip(points.T, np.ravel(returned)):
            self._note_for_solver(self._record(x.copy(), value))
        return returned

    def _note_for_solver(self, evaluation: Evaluation) -> None:
        value = evaluation.value
        if math.isfinite(value) and len(self.first_values) < N_FIRST_VALUES:
            self.first_values.append(value)
        is_lower = -math.inf < value < (self.lowest.value if self.lowest else math.inf)
        if is_lower and self.region.allows(evaluation.x):
            self.lowest = evaluation
        # The listeners must not run in one of the user's worker threads.
        if threading.current_thread() is self._thread:
            for listener in self.after_solver_call:
                listener(evaluation)

    def dismiss_solver(self) -> None:
        """Make no more calls for the solver. It gets the lowest value again and again, and soon ends.

        So it can be stopped in the middle of a line search, or if it has no callback, and still gives a
        result.
        """
        self.is_dismissed = True

    def _lowest_returned(self) -> Any:
        return self.lowest.returned if self.lowest else math.nan

    # Our own calls

    def evaluate(self, points: Sequence[Floats] | Floats, anywhere: bool = False) -> Floats:
        return np.array([evaluation.value for evaluation in self._try(points, anywhere=anywhere)])

    def evaluate_fully(self, points: Sequence[Floats] | Floats) -> list[Evaluation]:
        """Return each point's value with what the function gave there, which is None where it failed."""
        return self._try(points)

    def evaluate_with_gradients(self, points: Floats, anywhere: bool = False) -> tuple[Floats, Floats]:
        evaluations = self._try(points, self.has_gradient, anywhere)
        gradients = np.zeros(points.shape)
        for index, (_, value, returned) in enumerate(evaluations):
            if self.has_gradient and math.isfinite(value):
                self.tally.n_own_gradient_calls += 1
                gradients[index] = np.ravel(returned[1])
        return np.array([evaluation.value for evaluation in evaluations]), gradients

    def returned_at(self, x: Floats) -> list[Floats]:
        """Return what each of our latest evaluations at `x` gave, or else what the solver's did."""
        found = [
            item for item in self.recent if np.array_equal(item.x, x) and item.value not in self.penalties
        ]
        if not found and self.lowest is not None:
            found = [self.lowest]
        return [np.ravel(item.returned) for item in found]

    def _try(
        self, points: Sequence[Floats] | Floats, with_gradients: bool = False, anywhere: bool = False
    ) -> list[Evaluation]:
        """Evaluate our own points. The solver might never have gone there, so a domain error is NaN."""
        results = [Evaluation(np.asarray(point, self._dtype), math.nan, None) for point in points]
        allowed = [index for index, result in enumerate(results) if anywhere or self.region.allows(result.x)]
        if len(allowed) > self.n_left:
            allowed = allowed[: max(int(self.n_left), 0)]
        n_before = self.tally.n_calls
        try:
            made = self._evaluate([results[index].x for index in allowed], with_gradients, are_ours=True)
        finally:
            self.tally.n_own_calls += self.tally.n_calls - n_before
        if self.is_parallel and len(made) > 1 and all(isinstance(item.returned, Exception) for item in made):
            # Two calls go through the workers, where alone the function may be failing.
            self._repeat_lowest(n=2)
        elif self.is_parallel and self._pool.drop_if_noise_is_shared(made, self.evaluate):
            return self._try(points, with_gradients, anywhere)
        for index, evaluation in zip(allowed, made):
            if not self.failures.take(evaluation.value, evaluation.returned):
                results[index] = evaluation
                self.recent.append(evaluation)
        if self.failures.has_too_many_errors:
            if self.lowest is None or self.n_left < 1:
                raise made[-1].returned
            self.raise_if_dead()
        return results

    def raise_if_dead(self) -> None:
        """After an error at our last point, repeat one that has worked, and let any error there through."""
        if self.failures.n_errors_in_a_row:
            self._repeat_lowest(n=1)

    def _repeat_lowest(self, n: int) -> None:
        if self.lowest is not None and self.n_left >= n:
            self.failures.n_errors_in_a_row = 0
            self.tally.n_own_calls += n
            self._evaluate([self.lowest.x] * n)

    # Both

    def _evaluate(
        self, points: Sequence[Floats] | Floats, with_gradients: bool = False, are_ours: bool = False
    ) -> list[Evaluation]:
        """Call the function at each point. Where they `are_ours`, a domain error is returned, not raised."""
        if not len(points):
            return []
        fun = self.function.call_with_gradient if with_gradients else self.function.call
        if are_ours:
            fun = partial(result_or_domain_error, fun)
        returned: list[Any] | None = None
        if self.function.is_vectorized:
            self.tally.add(1, len(points))
            together = fun(np.transpose(points))
            returned = (
                [together] * len(points) if isinstance(together, Exception) else list(np.ravel(together))
            )
        elif self.is_parallel and len(points) > 1:
            returned = self._pool.map(fun, points)
        evaluations = []
        for index, x in enumerate(points):
            # Each is recorded before the next is made, since Ctrl-C may come at any.
            item = self._counted(fun, x) if returned is None else returned[index]
            evaluation = self._record(np.array(x), item, with_gradients)
            evaluations.append(evaluation)
            if are_ours and -math.inf < evaluation.value < self.lowest_of_ours.value:
                self.lowest_of_ours = evaluation
        return evaluations

    def _counted(self, fun: Callable[[Floats], Any], x: Floats) -> Any:
        self.tally.add(1)
        return fun(x)

    def _record(self, x: Floats, returned: Any, has_gradient: bool = False) -> Evaluation:
        evaluation = self.function.read(x, returned, has_gradient)
        if self.highest < evaluation.value < math.inf:
            self.highest = evaluation.value
        return evaluation


def _ignoring_arguments(fun: Callable[[Floats], Any], x: Floats, *args: object, **kwargs: object) -> Any:
    return fun(x)
