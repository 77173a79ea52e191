import inspect
import json

import numpy as np
import pytest
import scipy
from packaging.version import Version

import ssconverge as ssc

# Any warning fails a test, but for databases that Optuna left open in another.
STRICT = ("error", "ignore:unclosed database:ResourceWarning")
# As a likely ideal, this keeps a monitor from assuming that a loss is heading for 0.
FAR_BELOW = -1e30
SCIPY = Version(scipy.__version__).release[:2]
DETECTORS = [
    item
    for item in map(vars(ssc).get, ssc.__all__)
    if inspect.isclass(item) and issubclass(item, ssc.Detector) and not inspect.isabstract(item)
]
PAPERS = [make for make in DETECTORS if make not in (ssc.Plateau, ssc.Sequencer, ssc.Vote)]


def decay(seed=0, n=1500, tau=40, noise=0.1):
    return 8 * np.exp(-np.arange(n) / tau) + np.random.default_rng(seed).normal(0, noise, n)


def replay(values, **options):
    monitor = ssc.Monitor(**options)
    for value in values:
        if monitor.update(value):
            break
    return monitor.report


def through_json(state):
    return json.loads(json.dumps(state, allow_nan=False))


class Counted:
    def __init__(self, fun):
        self.fun, self.calls = fun, 0

    def __call__(self, *args, **kwargs):
        self.calls += 1
        return self.fun(*args, **kwargs)


def skip_without_hook(name):
    """Older releases of scipy cannot stop these through a callback."""
    since = {"least_squares": (1, 16), "COBYLA": (1, 16), "SLSQP's own callback": (1, 17)}.get(name, (0,))
    if since > SCIPY:
        pytest.skip(f"{name} needs scipy {since}")
