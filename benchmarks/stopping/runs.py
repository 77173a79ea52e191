"""A recorded run, and the cache that makes each one a single expense."""

import hashlib
import os
import pickle
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "stopping"


@dataclass
class Run:
    """A run taken to its full budget. Each array has one entry a step, for a stop after that step."""

    kind: str  # "solver", "study" or "curve": which of our entry points replays it
    watched: np.ndarray  # the loss that a user's callback sees
    work: np.ndarray  # evaluations, trials or epochs so far; the last is the full budget
    regret: np.ndarray  # how far short of the full run, in the suite's unit
    limit: float  # regret above this is an early stop
    results: list | None = None  # what scipy hands a callback
    signal: list | None = None  # what the published signal observes
    own: dict = field(default_factory=dict)  # rules that ran live: name -> (share of work, regret)
    key: str = ""
    suite: str = ""
    task: str = ""
    held_out: bool = False


@dataclass
class Job:
    suite: str
    task: str
    held_out: bool
    record: Callable[..., Run | None]
    args: tuple

    @property
    def key(self):
        parts = [part.name if isinstance(part, Path) else part for part in self.args]
        return hashlib.sha256(repr((self.record.__name__, parts)).encode()).hexdigest()[:20]


def held_out(task, tasks):
    """Every third task, in alphabetical order from the second, is kept out of all tuning."""
    return sorted(tasks).index(task) % 3 == 1


def seed_of(*parts):
    return int(hashlib.sha256(repr(parts).encode()).hexdigest()[:7], 16)


def _record(job):
    with warnings.catch_warnings(), np.errstate(all="ignore"), threadpool_limits(1):
        warnings.simplefilter("ignore")
        run = job.record(*job.args)
    partial = CACHE / f"{job.key}.{os.getpid()}"
    partial.write_bytes(pickle.dumps(run))
    partial.replace(CACHE / job.key)


def load(jobs):
    """Record the jobs that are not cached yet, and return all their runs."""
    CACHE.mkdir(parents=True, exist_ok=True)
    missing = [job for job in jobs if not (CACHE / job.key).exists()]
    if missing:
        with ProcessPoolExecutor() as pool:
            list(tqdm(pool.map(_record, missing), "recording", len(missing)))
    runs = []
    for job in jobs:
        run = pickle.loads((CACHE / job.key).read_bytes())
        if run is not None:
            run.key, run.suite, run.task, run.held_out = job.key, job.suite, job.task, job.held_out
            runs.append(run)
    return runs


def cached(rule, run):
    """``rule(run)``, for a rival that is too slow to replay each time."""
    path = CACHE / f"{run.key}-{rule.__name__}"
    if not path.exists():
        path.write_bytes(pickle.dumps(rule(run)))
    return pickle.loads(path.read_bytes())
