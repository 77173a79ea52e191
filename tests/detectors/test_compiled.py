"""numba is optional: the same source gives the same results without it."""

import pickle
import subprocess
import sys

import numpy as np

CODE = """
import pickle, sys
import numpy as np
if sys.argv[1] == "plain":
    sys.modules["numba"] = None
import ssconverge as ssc
x = 8 * np.exp(-np.arange(400) / 40) + np.random.default_rng(0).normal(0, 0.1, 400)
x[[3, 200]] = np.nan, 1e140
kinds = ssc.RFilter, ssc.RArray, ssc.XBarR, ssc.MACD, ssc.FourPoint, ssc.BayesianSlope, ssc.BayesianPartition
traces = [kind().run(x) for kind in kinds] + [ssc.BayesianPartition().run(np.c_[x, x[::-1]])]
results = [(list(trace.states), trace.statistics) for trace in traces]
pickle.dump((sys.modules.get("numba") is not None, results), sys.stdout.buffer)
"""


def results(how):
    return pickle.loads(
        subprocess.check_output([sys.executable, "-W", "error::RuntimeWarning", "-c", CODE, how])
    )


def test_results_are_the_same_without_numba():
    (used, fast), (unused, plain) = results("fast"), results("plain")
    assert used and not unused
    for (states, statistics), (plain_states, plain_statistics) in zip(fast, plain):
        assert states == plain_states
        np.testing.assert_allclose(statistics, plain_statistics, rtol=1e-9, atol=1e-12)
