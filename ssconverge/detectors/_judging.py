"""Decides how much say a detector has in a monitor's stops."""

from __future__ import annotations

from .._stopping.judge import DetectorJudge, Judge
from ._base import Detector
from ._plateau import Plateau
from ._sequencer import Sequencer
from ._vote import Vote


def has_last_word(detector: Detector) -> bool:
    """Return whether a user wrote the detector's verdict, or its explanation, which can call it a rise.

    A subclass of `Plateau` keeps our checks, since those are its own.
    """
    if isinstance(detector, Plateau):
        return False
    for method in ("update", "explain_verdict"):
        author = next(cls for cls in type(detector).__mro__ if method in vars(cls))
        if not author.__module__.startswith("ssconverge."):
            return True
    return isinstance(detector, Vote | Sequencer) and has_last_word(detector.detector)


def judge_for(detector: Detector, present: Judge | Detector | None = None) -> Judge | Detector:
    """Return what judges a run that has this detector: one of our judges, or the detector itself.

    If the `present` judge already serves a detector of ours, it is handed this one and keeps its blocks.
    """
    if type(detector) is Plateau:
        return detector._judge
    # A subclass of Plateau may override any method, so it is called and not its judge.
    if isinstance(detector, Plateau) or has_last_word(detector):
        return detector
    if isinstance(present, DetectorJudge):
        present.detector = detector
        return present
    return DetectorJudge(detector)
