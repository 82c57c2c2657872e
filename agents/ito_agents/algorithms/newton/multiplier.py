"""The multiplier that meets the target according to the critic, within what the data can support."""

import math
from functools import partial

import jax
import numpy as np

from ito_agents.algorithms.newton.solver import chi_square_quantile
from ito_agents.core.task import Array, Point, Tree
from ito_agents.equations.directions import Method

_ONE_SIDED_95 = 1.645


@partial(jax.jit, static_argnums=0)
def _start_values(method: Method, critic: Tree, start: Array, multipliers: Array) -> Array:
    return jax.vmap(lambda w: method.critic.apply(critic, Point(method.task, 0.0, start, w)))(multipliers)


def best_multiplier(method: Method, critic: Tree, start: np.ndarray, episodes_of_data: float) -> tuple[float, bool]:
    """Where J(0, x0; w) is stationary in w, and whether that had to be pulled in.

    J is a parabola in w. Half its curvature is the share of the way from x0 to w that the policy covers on average,
    1 - exp(-rho^2 T). Worthless assets would still show a rho^2 T of chi-square over the episodes of data. A share
    below that is noise, and dividing by it would lever up without bound.
    """
    task = method.task
    assert task.target is not None
    origin = float(start[task.target_state_index])
    width = task.target - origin or abs(origin) or 1.0
    below, middle, above = np.asarray(_start_values(method, critic, start, origin + width * np.arange(-1.0, 2.0)))
    slope, share = (above - below) / (2 * width), (above - 2 * middle + below) / (2 * width**2)
    least = -math.expm1(-chi_square_quantile(task.action_size, _ONE_SIDED_95) / episodes_of_data)
    return float(origin - slope / (2 * max(share, least))), bool(share < least)
