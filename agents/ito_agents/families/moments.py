"""The paper's portfolio policy for many assets, whose exploration takes its shape from given second moments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_agents.core.checks import check_number
from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Point, Task, Tree
from ito_agents.families.classical import require_portfolio

_UNIT_VARIANCE = 0.2**2  # per year, of a typical stock, for which `initial_variance` is meant


@dataclass(frozen=True)
class MomentsPolicy:
    """Normal(-slope (x - w), exp(log_variance + variance_decay (T - t)) 0.2^2 second_moments^-1).

    The best covariance has this shape. Given it, m assets leave m + 2 parameters to learn, not about m^2 / 2.

    Args:
        second_moments: mean(R R') / dt for the assets' discounted returns R, `(m, m)`.
        initial_variance: The first value of exp(log_variance).
    """

    second_moments: Any = None
    initial_variance: float = 1.0

    def __post_init__(self) -> None:
        try:
            moments = np.array(self.second_moments, dtype=np.float64)
            is_usable = moments.ndim == 2 and np.linalg.eigvalsh(moments)[0] > 1e-12 * np.trace(moments)
        except (TypeError, ValueError):
            is_usable = False
        if not is_usable:
            raise ValueError("second_moments must be a positive definite matrix. Leave out assets that copy others.")
        object.__setattr__(self, "second_moments", tuple(map(tuple, moments.tolist())))  # a family must be hashable

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        require_portfolio(task)
        if len(self.second_moments) != task.action_size:
            raise ValueError(
                f"second_moments is for {len(self.second_moments)} assets, and the task has {task.action_size}."
            )
        log_variance = math.log(check_number("initial_variance", self.initial_variance, above=0))
        return {"slope": np.zeros(task.action_size), "variance_decay": 0.0, "log_variance": log_variance}

    def apply(self, params: Tree, point: Point) -> Gaussian:
        root = np.linalg.cholesky(_UNIT_VARIANCE * np.linalg.inv(self.second_moments))
        scales = np.diag(root)
        log_variance = 2 * np.log(scales) + params["log_variance"] + params["variance_decay"] * point.time_left
        return Gaussian(-params["slope"] * point.gap, log_variance, np.tril(np.linalg.inv(root / scales), -1))
