"""A detector's verdicts on a whole stream."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .. import _checks
from .._saving.stateful import FORMAT_VERSION
from .._stopping.state import STATES, STEADY, TRANSIENT, State

__all__ = ["State", "Trace", "draw_trace"]  # pickles of version 0.2.0 look for State here

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Trace:
    """What `Detector.run` found at each sample.

    Attributes
    ----------
    states : numpy.ndarray of State
        The verdict after each sample.
    statistics : numpy.ndarray of float
        The detector's statistic after each sample.
    first_steady : int or None
        The index of the first STEADY verdict.
    filtered, segment_lengths : numpy.ndarray of float, or None
        From a Bayesian detector: its `filtered` and `segment_length` after each sample.
    change_points : list of int, or None
        From a Bayesian detector: the first index of each segment after the first, on the likeliest path.
    """

    filtered: _checks.Floats | None = None
    segment_lengths: _checks.Floats | None = None
    change_points: list[int] | None = None

    def __init__(self, codes: NDArray[np.int8], statistics: _checks.Floats, values: _checks.Floats) -> None:
        self._values = values.copy()  # the caller may reuse its array
        self._codes = codes
        self.statistics = statistics

    @cached_property
    def states(self) -> NDArray[np.object_]:
        return np.array(STATES, dtype=object)[self._codes]

    @cached_property
    def first_steady(self) -> int | None:
        steady = self._codes == STEADY
        return int(steady.argmax()) if steady.any() else None

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the signal with its steady and transient stretches, and any change points."""
        return draw_trace(self, ax)

    def __getstate__(self) -> dict[str, Any]:
        public = {
            name: item for name, item in vars(self).items() if name not in ("_codes", "_values", "states")
        }
        return public | {"version": FORMAT_VERSION, "codes": self._codes, "values": self._values}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        saved = dict(pickled)
        if saved.pop(
            "version", None
        ):  # otherwise these are the attributes themselves, as releases pickled them
            self._codes = saved.pop("codes")
            self._values = saved.pop("values")
        vars(self).update(saved)

    def __len__(self) -> int:
        return len(self._codes)

    def __repr__(self) -> str:
        return f"Trace({len(self)} samples, first_steady={self.first_steady})"


def draw_trace(
    trace: Trace, ax: Axes | None, names: Sequence[str] = (), time: _checks.Floats | None = None
) -> Axes:
    from .._showing.plots import plot_stretches

    stretches = trace._codes == STEADY, trace._codes == TRANSIENT
    return plot_stretches(ax, trace._values, *stretches, trace.change_points or [], names, time)
