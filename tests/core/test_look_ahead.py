"""Which schedule functions can be read ahead, through a copy that they cannot notice."""

import argparse
import collections
import contextlib
import enum
import functools
import math
import random

import numpy as np
import pytest

from ssconverge.integrations._training.look_ahead import Unreadable, harmless_copy, is_set_from_outside

TABLE, COUNTS = {5: 0.1}, []


class Steps:
    def __init__(self):
        self.edges = [10, 20]

    def __call__(self, epoch):
        return 0.1 ** sum(epoch >= edge for edge in self.edges)

    def counting(self, epoch):
        self.calls = epoch
        return 1.0


def is_readable(function):
    rate_at = harmless_copy(function)
    for arguments in ((20,), (20, 0.1)):
        with contextlib.suppress(Unreadable):
            return math.isfinite(rate_at(*arguments))
    return False


def counting_calls():
    n_calls = 0

    def schedule(epoch):
        nonlocal n_calls
        n_calls += 1
        return 1 if n_calls < 70 else 0.1

    return schedule


def with_memory():
    rate = 1.0

    def schedule(*_):
        nonlocal rate
        rate *= 0.9
        return rate

    return schedule


def test_a_function_is_read_only_through_a_copy_that_needs_nothing_but_arithmetic(capsys):
    class Config:
        epochs, seen = 9, ()

        @property
        def drop(self):
            self.seen += (1,)

    config, args = Config(), argparse.Namespace(schedule=argparse.Namespace(drop=5), log=[])
    pure = [
        lambda epoch: epoch / config.epochs,
        lambda epoch: 0.1 if epoch < args.schedule.drop else 0.01,
        lambda epoch, lr: lr * math.exp(-0.1) if epoch > 9 else lr,
        lambda epoch, lr: lr * TABLE.get(epoch, 1),
        lambda epoch: float(np.maximum(np.cos(epoch), 0)),
        functools.partial(lambda epoch, end: min(1, epoch / end), end=5),
        Steps(),
        lambda epoch: print(epoch) or 1,
    ]
    rates, rng = iter([1.0]), np.random.default_rng(0)
    impure = [
        lambda epoch: config.drop,
        lambda epoch: args.log.append(epoch),
        lambda epoch: str(config),
        with_memory(),
        counting_calls(),
        Steps().counting,
        lambda epoch: COUNTS.append(epoch) or 1,
        lambda epoch, table=collections.defaultdict(float): table[epoch],
        lambda epoch, state=np.ones(()): np.multiply(state, 0.9, out=state),  # noqa: B008
        lambda epoch: next(rates),
        lambda epoch: random.random(),
        lambda epoch: np.random.uniform(),  # noqa: NPY002
        lambda epoch: rng.random(),
        functools.partial(lambda epoch, other: other(epoch), other=with_memory()),
    ]
    assert list(map(is_readable, pure + impure)) == [True] * len(pure) + [False] * len(impure)
    assert (config.seen, args.log, COUNTS, next(rates)) == ((), [], [], 1.0)
    assert rng.random() == np.random.default_rng(0).random() and not capsys.readouterr().out


class Kind(enum.Enum):
    STEP = 1


EDGES, PAIR, EDGE_SET = [10], (10, 20), {10}
SETTINGS = argparse.Namespace(kind=Kind.STEP, edges=collections.deque([10]), inner=Steps())
STEP = Kind.STEP


def with_a_bare_except(epoch):
    try:
        return 0.1 if epoch >= next(iter(EDGES)) else 1.0
    except:  # noqa: E722
        return 1.0


@pytest.mark.parametrize(
    ("function", "must_be_read"),
    [
        (lambda epoch: 0.1 if isinstance(EDGES, list) else 1.0, True),
        (lambda epoch: 0.1 if isinstance(EDGES, tuple) else 1.0, True),
        (lambda epoch: 0.1 if isinstance(PAIR, (list, tuple)) else 1.0, True),
        (lambda epoch: 0.1 if isinstance(EDGE_SET, tuple) else 1.0, True),
        (lambda epoch: 0.1 if isinstance(TABLE, dict) else 1.0, True),
        (lambda epoch: 0.1 if EDGES == [10] else 1.0, True),
        (lambda epoch: 0.1 if SETTINGS.kind is STEP else 1.0, True),
        (lambda epoch: 0.1 if isinstance(SETTINGS.edges, list) else 1.0, False),
        (lambda epoch: 0.1 if "Steps" in str(SETTINGS.inner) else 1.0, False),
        (with_a_bare_except, False),
    ],
)
def test_a_copy_gives_the_functions_own_value_or_none(function, must_be_read):
    assert is_readable(function) == must_be_read
    if must_be_read:
        assert harmless_copy(function)(20) == function(20)


def test_a_function_that_ignores_its_step_may_be_set_from_outside():
    state = {"factor": 1.0}
    assert is_set_from_outside(lambda _: state["factor"])
    assert not is_set_from_outside(lambda _: 1.0)
    assert not is_set_from_outside(lambda epoch: state["factor"] ** epoch)
