"""The three verdicts that a detector can give."""

import enum


class State(enum.Enum):
    """A detector's verdict. UNDECIDED means that there is too little evidence yet."""

    UNDECIDED = "undecided"
    TRANSIENT = "transient"
    STEADY = "steady"


# Compiled recursions work with a state's place in this tuple.
STATES = (State.UNDECIDED, State.TRANSIENT, State.STEADY)
UNDECIDED, TRANSIENT, STEADY = range(3)
