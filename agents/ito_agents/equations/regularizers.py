"""The paper's regularizer p, a rate. Your own is any function of the same three arguments."""

from collections.abc import Callable
from typing import Any

from ito_agents.core.task import Array, Point

Regularizer = Callable[[Any, Array, Point], Array]


def entropy(distribution: Any, action: Array, point: Point) -> Array:
    """p = the entropy in closed form."""
    return distribution.entropy()


def sampled_entropy(distribution: Any, action: Array, point: Point) -> Array:
    """p = -log pi(a), whose mean is the entropy."""
    return -distribution.log_density(action)


def no_regularizer(distribution: Any, action: Array, point: Point) -> Array:
    return 0.0


REGULARIZERS: dict[str, Regularizer] = {"entropy": entropy, "sampled": sampled_entropy, "none": no_regularizer}
