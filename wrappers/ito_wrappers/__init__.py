"""Gymnasium wrappers for continuous time. `ito_wrappers.vector` has the same four for vector environments."""

from ito_wrappers import vector
from ito_wrappers.single import BoundedAction, ContinuousTime, LagrangeMultiplier, RecordTimeAverage

__all__ = ["BoundedAction", "ContinuousTime", "LagrangeMultiplier", "RecordTimeAverage", "vector"]
