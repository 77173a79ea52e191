"""Sends a drop-in's evaluations to the user's workers, and notices if those repeat each other's noise."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ssconverge._checks import Floats

from .._common.workers import Map, map_afresh
from ._function import Evaluation
from ._tally import Tally

# The solver's last calls under a limit are made in this process, where each can be seen and refused.
N_WATCHED_CALLS = 50
MIN_REPEATS_TO_TELL = 8
# Repeats are suspect if no more than this share of them differ. Two workers that share noise give a half.
MAX_DISTINCT_SHARE = 2 / 3
SHARED_NOISE = (
    "The workers repeat each other's noise, since each has a copy of one random generator. The run goes on "
    "without them. Make a new generator in each call, as with numpy.random.default_rng()."
)


class Pool:
    """The workers of one run, whose calls it counts. It is idle if there are none, or they were dropped."""

    def __init__(self, workers: Map | None, tally: Tally) -> None:
        self._workers = workers
        self._tally = tally
        self._ties_by_chance = False  # Whether repeats have been seen to tie, as counts do.

    @property
    def is_active(self) -> bool:
        return self._workers is not None

    def map(self, function: Callable[[Floats], Any], points: Sequence[Floats] | Floats) -> list[Any]:
        """Return what the function gives at each point."""
        assert self._workers is not None
        first = self._tally.n_calls
        self._tally.add(len(points))
        return map_afresh(self._workers, function, points, first)

    def map_for_solver(self, function: Callable[[Any], Any], points: Iterable[Any]) -> list[Any]:
        """Map a solver's own function, which calls the objective or, in another process, a copy of it."""
        points = list(points)
        tally = self._tally
        if self._workers is None or tally.n_left < len(points) + N_WATCHED_CALLS:
            return [function(point) for point in points]
        n_before = tally.n_calls
        results = list(self._workers(function, points))
        tally.add(len(points) - (tally.n_calls - n_before))
        return results

    def drop_if_noise_is_shared(self, made: list[Evaluation], evaluate: Callable[..., Floats]) -> bool:
        """Drop the workers if their repeats tie while those of this process do not, and return whether so."""
        if len(made) < MIN_REPEATS_TO_TELL or self._ties_by_chance:
            return False
        n_distinct = len(np.unique([item.value for item in made], equal_nan=False))
        is_repeat = all(np.array_equal(item.x, made[0].x) for item in made)
        if not is_repeat or n_distinct > MAX_DISTINCT_SHARE * len(made):
            return False
        # Draws that can take only so few values would soon tie here too.
        seen: set[float] = set()
        while len(seen) < min(2 * n_distinct + 2, len(made)):
            (value,) = evaluate([made[0].x])
            if value in seen or math.isnan(value):
                self._ties_by_chance = True
                return False
            seen.add(value)
        warnings.warn(SHARED_NOISE, RuntimeWarning, stacklevel=2)
        self._workers = None
        return True
