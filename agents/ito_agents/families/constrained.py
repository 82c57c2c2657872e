"""The paper's portfolio families, widened to further states and to any diffusion under its constraint.

The other states are *factors*. They change how far a portfolio leans against its gap. A diffusion that is no portfolio
may also drift by itself or pay for its actions, so it gets terms that are affine in the whole state too.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from ito_agents.core.distributions import Gaussian
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.families.classical import MeanVarianceCritic, MeanVariancePolicy


def _is_portfolio(task: Task) -> bool:
    return task.name == "mean-variance"


def _factors(point: Point) -> Array:
    index = point.task.target_state_index
    return jnp.concatenate([point.state[:index], point.state[index + 1 :]])


def _quadratic(entries: Array) -> Array:
    """The entries and their products."""
    return jnp.concatenate([entries, *(entries[index] * entries[index:] for index in range(len(entries)))])


def _count(size: int) -> int:
    return size * (size + 3) // 2


def _over_time(weights: Array, terms: Array, point: Point) -> Array:
    """A combination of `terms` whose weights are straight lines in the time left."""
    return jnp.sum((weights[0] + weights[1] * point.time_left / point.task.horizon) * terms, axis=-1)


@dataclass(frozen=True)
class ConstrainedPolicy(MeanVariancePolicy):
    """The mean-variance policy, whose slope also moves with the time and the factors."""

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        size, states = task.action_size, task.state_size
        params = {**super().init(task, rng), "slope_change": np.zeros(size)}
        params |= {"factor_slope": np.zeros((2, size, states - 1))} if states > 1 else {}
        return params if _is_portfolio(task) else {**params, "affine": np.zeros((2, size, states + 1))}

    def apply(self, params: Tree, point: Point) -> Gaussian:
        plain, slope = super().apply(params, point), params["slope_change"] * point.time_left / point.task.horizon
        if "factor_slope" in params:
            slope = slope + _over_time(params["factor_slope"], _factors(point), point)
        own = _over_time(params["affine"], jnp.append(point.state, 1.0), point) if "affine" in params else 0.0
        return plain._replace(mean=plain.mean - slope * point.gap + own)


@dataclass(frozen=True)
class ConstrainedCritic(MeanVarianceCritic):
    """The mean-variance critic, whose decay and level are also quadratic in the factors."""

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        states = task.state_size
        params = {**super().init(task, rng), "decay_change": 0.0}
        params |= {"factor_decay": np.zeros((2, _count(states - 1)))} if states > 1 else {}
        level = _count(states - 1) if _is_portfolio(task) else _count(states) + states + 1
        return {**params, "level": np.zeros((2, level))} if level else params

    def apply(self, params: Tree, point: Point) -> Array:
        left, terms = point.time_left, _quadratic(_factors(point))
        decay = params["decay_change"] * left / point.task.horizon
        if "factor_decay" in params:
            decay = decay + _over_time(params["factor_decay"], terms, point)
        if not _is_portfolio(point.task):
            terms = jnp.concatenate([_quadratic(point.state), point.gap * jnp.append(point.state, 1.0)])
        level = left * _over_time(params["level"], terms, point) if "level" in params else 0.0
        narrowed = point.gap**2 * jnp.exp(-params["decay"] * left) * jnp.expm1(-decay * left)
        return super().apply(params, point) + level - narrowed
