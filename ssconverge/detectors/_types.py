"""The types of what detectors and their recursions take."""

from collections.abc import Iterable, MutableSequence
from typing import TypeAlias

from numpy.typing import ArrayLike

from .._checks import Floats
from .._stopping.observation import Observation

Samples: TypeAlias = ArrayLike | Iterable[float | Observation]  # the input of `run`
Buffer: TypeAlias = MutableSequence[float] | Floats  # a list in plain Python, an array in compiled code
