"""Steady-state stopping for scikit-learn estimators that train by epochs, or grow by trees."""

from ssconverge._saving.public_names import pickle_by_public_name as _pickle_by_public_name

from ._wrappers import SteadyStateClassifier, SteadyStateRegressor

__all__ = ["SteadyStateClassifier", "SteadyStateRegressor"]

_pickle_by_public_name(__name__, SteadyStateClassifier, SteadyStateRegressor)
