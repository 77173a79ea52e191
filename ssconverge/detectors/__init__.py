"""Detectors answer one question: is this stream steady?"""

from .._stopping.state import State
from ._base import Detector
from ._calibration import thresholds
from ._fourpoint import FourPoint
from ._interval import sampling_interval
from ._macd import MACD
from ._partition import BayesianPartition
from ._plateau import Plateau
from ._rarray import RArray
from ._rfilter import RFilter
from ._sequencer import Sequencer
from ._slope import BayesianSlope
from ._trace import Trace
from ._vote import Vote
from ._xbarr import XBarR

__all__ = [
    "MACD",
    "BayesianPartition",
    "BayesianSlope",
    "Detector",
    "FourPoint",
    "Plateau",
    "RArray",
    "RFilter",
    "Sequencer",
    "State",
    "Trace",
    "Vote",
    "XBarR",
    "sampling_interval",
    "thresholds",
]
