"""Stop an optimizer when what it still gains is small beside its own noise."""

from ._offline.stretches import Stretch, find_stretches
from ._saving.old_modules import install_finder as _install_finder
from ._saving.public_names import pickle_by_public_name as _pickle_by_public_name
from ._stopping.observation import Observation
from ._stopping.report import Reason, Report
from ._stopping.rules.base import Facts
from ._stopping.rules.forecast import Pace
from ._stopping.state import Explanation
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

__version__ = "0.4.0"

__all__ = [
    "MACD",
    "BayesianPartition",
    "BayesianSlope",
    "Detector",
    "Explanation",
    "Facts",
    "FourPoint",
    "Monitor",
    "Observation",
    "Pace",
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

_pickle_by_public_name(__name__, *(item for item in map(globals().get, __all__) if isinstance(item, type)))
_install_finder()
