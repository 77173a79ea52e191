"""Stop an optimizer when what it still gains is small beside its own noise."""

from ._observation import Observation
from ._report import Reason, Report
from ._stretches import Stretch, find_stretches
from .detectors import (
    MACD,
    BayesianPartition,
    BayesianSlope,
    Detector,
    FourPoint,
    Plateau,
    RArray,
    RFilter,
    Sequencer,
    State,
    Trace,
    Vote,
    XBarR,
    sampling_interval,
    thresholds,
)
from .monitor import Monitor
from .signals import RandomSubsetLoss, RandomSubsetSSD, WorstOfN

__version__ = "0.3.0"

__all__ = [
    "MACD",
    "BayesianPartition",
    "BayesianSlope",
    "Detector",
    "FourPoint",
    "Monitor",
    "Observation",
    "Plateau",
    "RArray",
    "RFilter",
    "RandomSubsetLoss",
    "RandomSubsetSSD",
    "Reason",
    "Report",
    "Sequencer",
    "State",
    "Stretch",
    "Trace",
    "Vote",
    "WorstOfN",
    "XBarR",
    "find_stretches",
    "sampling_interval",
    "thresholds",
]
