"""Turns a `workers` argument into a function like `map`. The scheduling is left to an executor."""

from __future__ import annotations

import math
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from functools import partial
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.backend.reduction import dumps

from ssconverge import _checks

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Workers = int | Map | Executor | None
CHUNKS_PER_PROCESS = 4


@contextmanager
def open_workers(workers: Workers, sent: object) -> Iterator[Map | None]:
    """The user's own map, or that of a pool of so many processes. It is None for one worker.

    `sent` is what the processes will need of the user's, such as a function and its arguments.
    """
    workers = getattr(workers, "map", workers)  # of an executor, or of a pool
    if workers is None or callable(workers):
        yield None if workers is None else partial(_checked_map, workers)
        return
    size = _checks.integer("workers", workers, minimum=-1)
    if size == 0:
        raise ValueError("workers must be a number of processes, -1 for one a core, or a map; got 0")
    if size == 1:
        yield None
        return
    _check_picklable(sent)
    n_processes = (os.cpu_count() or 1) if size == -1 else size
    # A forked process hangs if its parent has used OpenMP. joblib's pool starts fresh ones, and unlike the
    # standard library's it needs no main guard, and can send a function from a notebook.
    pool = ProcessPoolExecutor(n_processes)

    def map_in_pool(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        items = list(items)
        chunk_size = math.ceil(len(items) / (CHUNKS_PER_PROCESS * n_processes))
        return pool.map(function, items, chunksize=max(chunk_size, 1))

    try:
        yield map_in_pool
    finally:
        pool.shutdown(kill_workers=True)


def _check_picklable(sent: object) -> None:
    try:
        dumps(sent)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"worker processes need the function and its arguments pickled, which fails: {error}. Make "
            "that object inside the function, or pass workers=ThreadPoolExecutor().map"
        ) from error


def _checked_map(workers: Map, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    items = list(items)
    results = list(workers(function, items))
    has_futures = any(
        hasattr(result, "add_done_callback") for result in results
    )  # as Dask's Client.map gives
    if len(results) != len(items) or has_futures:
        raise ValueError(
            "workers must be like map, and give one result for each item; for Dask, pass "
            "client.get_executor().map"
        )
    return results


def map_afresh(workers: Map, function: Callable[[Any], Any], items: Iterable[Any], first: int) -> list[Any]:
    """Dask runs equal tasks only once, which would hide the noise. So they are numbered, from `first`."""
    return list(workers(partial(_without_number, function), list(enumerate(items, first))))


def _without_number(function: Callable[[Any], Any], numbered: tuple[int, Any]) -> Any:
    return function(numbered[1])
