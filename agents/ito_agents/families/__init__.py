"""Parametric policies and critics.

A family is `init(task, rng)`, which returns a tree of parameters, and `apply(params, point)`, which returns a
distribution (a policy) or a number (a critic) at one `Point`.
"""

from typing import Any, Protocol

import numpy as np

from ito_agents.core.task import Point, Task, Tree


class Family(Protocol):
    def init(self, task: Task, rng: np.random.Generator) -> Tree: ...

    def apply(self, params: Tree, point: Point) -> Any: ...
