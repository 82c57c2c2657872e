"""Gymnasium wrappers for continuous time. `ito_wrappers.vector` has most of them for vector environments."""

from ito_wrappers import vector
from ito_wrappers.irregular import IrregularSteps
from ito_wrappers.sensors import Sensors
from ito_wrappers.single import BoundedAction, ContinuousTime, ExpectedShortfall, LagrangeMultiplier, RecordTimeAverage

__all__ = [
    "BoundedAction",
    "ContinuousTime",
    "ExpectedShortfall",
    "IrregularSteps",
    "LagrangeMultiplier",
    "RecordTimeAverage",
    "Sensors",
    "vector",
]
