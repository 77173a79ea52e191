"""Steady-state stopping for scikit-learn estimators that train by epochs, or grow by trees."""

from ssconverge._saving.stateful import publish as _publish

from ._wrappers import SteadyStateClassifier, SteadyStateRegressor

__all__ = ["SteadyStateClassifier", "SteadyStateRegressor"]

_publish(__name__, SteadyStateClassifier, SteadyStateRegressor)
