"""Decides how much say a detector has in a monitor's stops."""

from __future__ import annotations

from .._stopping.judge import DetectorJudge, Judge
from ._base import Detector
from ._plateau import Plateau
from ._sequencer import Sequencer
from ._vote import Vote


def has_last_word(detector: Detector) -> bool:
    """Return whether a user wrote the detector's test. A subclass of `Plateau` keeps our checks."""
    if isinstance(detector, Plateau):
        return False
    for method in (type(detector).update, type(detector).explain_verdict):
        if not method.__module__.startswith("ssconverge."):
            return True
    return isinstance(detector, Vote | Sequencer) and has_last_word(detector.detector)


def judge_for(detector: Detector, present: Judge | Detector | None = None) -> Judge | Detector:
    """Return what judges a run that has this detector. The `present` judge keeps its evidence if it can."""
    if type(detector) is Plateau:
        return detector._judge
    if isinstance(detector, Plateau) or has_last_word(detector):
        return detector
    if isinstance(present, DetectorJudge):
        present.detector = detector
        return present
    return DetectorJudge(detector)
