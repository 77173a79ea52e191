import numpy as np
import pandas as pd
import pytest

import ssconverge as ssc
from ssconverge import State

from ..helpers import through_json


def plant(n_ramps, size=20, length=300):
    return np.random.default_rng(0).normal(size=(length, size)) + np.outer(
        range(length), np.arange(size) < n_ramps
    )


@pytest.mark.parametrize(
    ("rule", "n_ramps", "state"),
    [
        ("all", 0, State.STEADY),
        ("all", 1, State.TRANSIENT),
        ("most", 2, State.STEADY),
        ("most", 3, State.TRANSIENT),
    ],
)
def test_rules(rule, n_ramps, state):
    vote = ssc.Vote(rule=rule, false_alarm=0.01)
    assert vote.run(plant(n_ramps)).states[-1] is state
    assert (vote.holding_back, vote.statistic) == (list(range(n_ramps)), 1 - n_ramps / 20)


def test_equation_8_gives_the_process_its_false_alarm_rate():
    data = plant(0, size=10, length=50_000)
    vote = ssc.Vote(detector=ssc.RFilter(), false_alarm=0.05)
    vote.update(data[0])
    (upper,) = {voter.upper for voter in vote._voters}
    statistics = np.array([ssc.RFilter().run(column).statistics for column in data.T])
    assert np.mean((statistics > upper).any(axis=0)) == pytest.approx(0.05, rel=0.15)


def test_names_follow_their_variables_through_reordering_and_saving():
    frame = pd.DataFrame(plant(1, size=3), columns=["level", "flow", "heat"])
    vote, loaded = ssc.Vote(), ssc.Vote()
    vote.run(frame[:100])
    loaded.load_state_dict(through_json(vote.state_dict()))
    loaded.run(frame[100:200][["heat", "level", "flow"]])
    for _, row in frame[200:].iterrows():
        loaded.update(row[::-1])
    vote.run(frame[100:])
    assert loaded.state_dict() == vote.state_dict() and loaded.holding_back == ["level"]
    for bad in ({"level": 1, "flow": 1, "speed": 1}, [1, 2]):
        with pytest.raises(ValueError, match="as before"):
            loaded.update(bad)
    assert loaded.state_dict() == vote.state_dict()


def endings(sequencer, values):
    return [
        (step, sequencer.ended) for step, x in enumerate(values) if sequencer.update(x) and sequencer.ended
    ]


def test_a_run_ends_only_after_a_transient():
    values = plant(0, 1, 900)[:, 0] + 20 * (np.arange(900) >= 300) + 20 * (np.arange(900) >= 600)
    (first, why), (second, _) = endings(ssc.Sequencer(), values)
    assert why == "steady" and 300 < first < 450 and 600 < second < 750
    assert set(ssc.Sequencer().run(values).states[:300]) == {State.UNDECIDED}


def test_the_time_limit_says_what_was_missing():
    assert endings(ssc.Sequencer(time_limit=150), plant(0, 1)) == [(149, "no change"), (299, "no change")]
    many = ssc.Sequencer(detector=ssc.Vote(), time_limit=200)
    assert endings(many, plant(1, 3)) == [(199, "not settled")]
    assert many.run(plant(1, 3)).states[-1] is State.TRANSIENT
