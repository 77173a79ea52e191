"""The benchmarks' own rules and scores, on runs small enough to work out by hand."""

import numpy as np
import pytest

from benchmarks.stopping import rules
from benchmarks.stopping.scores import Suite
from benchmarks.stopping.training import as_run

LOSS = np.array([8.0, 4, 5, 6, 2, 3, 3, 3, 1, 2])


def test_patience():
    work, regret = rules.patience(as_run(LOSS, LOSS), [1, 2, 3, 4])
    assert work.tolist() == [0.3, 0.4, 0.8, 1.0]
    assert regret.tolist() == [3, 3, 1, 0]


def test_hindsight_patience_is_the_least_work_at_no_more_regret():
    run = as_run(LOSS, LOSS)
    patience = np.array([rules.patience(run, [1, 2, 3, 4])])
    suite = Suite("", [run], {"rule": np.array([rules.outcome(run, 5)])}, patience, None)
    assert suite.measures("rule") == pytest.approx((0.6, 1, 1, 0.6 / 0.8))
