"""Parametric policies and critics.

A family is `init(task, rng)`, which returns a tree of parameters, and `apply(params, point)`, which returns a
distribution (a policy) or a number (a critic) at one `Point`. A call into JAX costs more than a cheap environment's
step, so our common policies also have `in_numpy(task, params, multiplier)`, which returns a `Sampler` or None.
"""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ito_agents.core.task import Point, Task, Tree

Sampler = Callable[[np.ndarray, np.ndarray], np.ndarray]  # rows of actions, from those of observations and of noise


class Family(Protocol):
    def init(self, task: Task, rng: np.random.Generator) -> Tree: ...

    def apply(self, params: Tree, point: Point) -> Any: ...
