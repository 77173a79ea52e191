"""Detectors answer one question: is this stream steady?"""

from ._base import Detector, State, Trace
from ._plateau import Plateau
from ._rfilter import RFilter

__all__ = ["Detector", "Plateau", "RFilter", "State", "Trace"]
