"""What a policy or critic gives at rows of observations, in double precision."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from ito_agents.core.task import Array, Point, Task
from ito_agents.core.transitions import Parameters, over_points
from ito_agents.equations.rules import sample_actions
from ito_agents.families import Family

Function = TypeVar("Function", bound=Callable[..., Any])


def in_float64(function: Function) -> Function:
    """Compute in float64 without touching JAX's global setting."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(True):
            return function(*arguments, **keywords)

    return cast(Function, wrapped)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def evaluate(task: Task, family: Family, what: str, parameters: Parameters, rows: Array, noise: Array) -> Array:
    """`what` is the critic's "value", or the policy's "mode" or "sample"."""
    time, states = task.split(rows, jnp.zeros(1))
    if what == "sample":
        return sample_actions(task, family, parameters, time, states, noise)

    def at(point: Point) -> Array:
        if what == "value":
            return family.apply(parameters.critic, point)
        return family.apply(parameters.policy, point).mode()

    return over_points(at, task, time, states, parameters.multiplier)
