"""Runs a benchmark's cases on all cores, and keeps the results of the rivals on disk."""

import hashlib
import inspect
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

CACHE = Path(__file__).resolve().parents[2] / ".cache" / "searches"


def measure(function, cases):
    """Return ``function(*case)`` for each case. A case's first item says whose run it is, such as "ours"."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        results = pool.map(partial(_one, function), cases)
        return list(tqdm(results, function.__name__, len(cases), leave=False, disable=None))


def _one(function, case):
    """Run one case. One that does not involve ssconverge is cached, until its function is edited."""
    path = CACHE / hashlib.sha256(repr((inspect.getsource(function), case)).encode()).hexdigest()[:20]
    if path.exists():
        return pickle.loads(path.read_bytes())
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        result = function(*case)
    if case[0] not in ("ours", "ssconverge"):
        path.write_bytes(pickle.dumps(result))
    return result
