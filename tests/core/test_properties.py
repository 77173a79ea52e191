"""Properties that every detector and the monitor keep, on streams meant to break them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ssconverge as ssc

from ..helpers import DETECTORS, FAR_BELOW, STRICT, through_json

pytestmark = [pytest.mark.parametrize("make", DETECTORS), pytest.mark.filterwarnings(*STRICT)]
quick = settings(max_examples=30, deadline=None, derandomize=True, database=None)
SIZE = 260
SHAPES = {
    "decay": lambda rng, t: 8 * np.exp(-t / 15) + rng.normal(0, 0.1, SIZE),
    "steps": lambda rng, t: t // 90 + rng.normal(0, 0.1, SIZE),
    "heavy-tailed": lambda rng, t: 8 * np.exp(-t / 15) + 0.01 * rng.standard_cauchy(SIZE),
    "quantised": lambda rng, t: np.round(8 * np.exp(-t / 15) + rng.normal(0, 0.4, SIZE)),
    "constant": lambda rng, t: np.full(SIZE, rng.normal()),
    "freezing": lambda rng, t: np.where(t < 40, rng.normal(size=SIZE), 0.5),
    "thawing": lambda rng, t: np.where(t < 90, 0.5, rng.normal(size=SIZE)),
    "ramp": lambda rng, t: -1.0 * t,
    "any size": lambda rng, t: rng.choice([-1, 1], SIZE) * 10 ** rng.uniform(-150, 150, SIZE),
    "leap": lambda rng, t: rng.normal(size=SIZE) * np.where(t // 70 % 2, 1e149, 1e-149),
}
NOISY = ["decay", "steps", "heavy-tailed"]
ORDINARY = [name for name in SHAPES if name not in ("any size", "leap")]


@st.composite
def streams(draw, shapes=tuple(SHAPES)):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    values = SHAPES[draw(st.sampled_from(shapes))](rng, np.arange(SIZE))
    for place in draw(st.lists(st.integers(0, SIZE - 1), max_size=4)):
        values[place] = rng.choice([np.nan, np.inf, -np.inf])
    return values


def verdicts(make, values, sign=1, likely_ideal=None):
    monitor = ssc.Monitor(detector=make(), mode="min" if sign > 0 else "max", likely_ideal=likely_ideal)
    any(map(monitor.update, sign * values))
    report = monitor.report
    return list(make().run(values).states), report.reason, report.n_steps, report.best_step


def numbers(state):
    """Every number in a state. NaN is saved as None."""
    if isinstance(state, dict):
        return (
            numbers(state["state"])
            if "state" in state and "class" in state
            else numbers(list(state.values()))
        )
    return [x for item in state for x in numbers(item)] if isinstance(state, list) else [state]


@quick
@given(values=streams(ORDINARY), power=st.integers(-490, 490))
def test_any_scale_from_1e_minus_150_to_1e150(make, values, power):
    # A power of 2 rescales without rounding, so that even ties in a quantised stream must agree.
    assert verdicts(make, values * 2.0**power) == verdicts(make, values)


@quick
@given(values=streams(NOISY), scale=st.floats(1e-9, 1e9), shift=st.floats(-1e6, 1e6))
def test_rescaling_shifting_and_turning(make, values, scale, shift):
    changed = verdicts(make, scale * (values + shift), sign=-1, likely_ideal=-FAR_BELOW)
    assert changed == verdicts(make, values, likely_ideal=FAR_BELOW)


@quick
@given(values=streams(), cut=st.integers(0, SIZE))
def test_run_equals_update_across_a_save(make, values, cut):
    whole, first, second = make(), make(), make()
    trace = whole.run(values)
    seen = [(first.update(x), first.statistic) for x in values[:cut]]
    second.load_state_dict(through_json(first.state_dict()))
    seen += [(second.update(x), second.statistic) for x in values[cut:]]
    assert seen == list(zip(trace.states, trace.statistics))
    assert np.isfinite(trace.statistics).all()
    assert None not in numbers(whole.state_dict())


@quick
@given(values=streams(), cut=st.integers(0, SIZE))
def test_a_monitor_saved_at_any_step(make, values, cut):
    whole, first, second = (ssc.Monitor(detector=make()) for _ in range(3))
    any(map(whole.update, values))
    any(map(first.update, values[:cut]))
    second.load_state_dict(through_json(first.state_dict()))
    any(map(second.update, values[cut:]))
    assert second.report == whole.report and math.isfinite(whole.report.best_value)
    assert "nan" not in str(whole.report)
