"""Stop an optimizer when what it still gains is small beside its own noise."""

from ._observation import Observation
from ._report import Reason, Report
from .detectors import Detector, Plateau, RFilter, State, Trace
from .monitor import Monitor
from .signals import RandomSubsetLoss, RandomSubsetSSD, WorstOfN

__version__ = "0.1.0"

__all__ = [
    "Detector",
    "Monitor",
    "Observation",
    "Plateau",
    "RFilter",
    "RandomSubsetLoss",
    "RandomSubsetSSD",
    "Reason",
    "Report",
    "State",
    "Trace",
    "WorstOfN",
]
