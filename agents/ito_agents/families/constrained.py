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


def _blank(task: Task, *shape: int, first: int = 0) -> np.ndarray:
    """Weights for the powers of the time left, from the `first`. Only a portfolio's change slowly."""
    return np.zeros(((2 if _is_portfolio(task) else 4) - first, *shape))


def _at_time(weights: Array, point: Point, first: int = 0) -> Array:
    share = point.time_left / point.task.horizon
    return sum(each * share**power for power, each in enumerate(weights, first))


@dataclass(frozen=True)
class ConstrainedPolicy(MeanVariancePolicy):
    """The mean-variance policy, whose slope also moves with the time and the factors."""

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        size, states = task.action_size, task.state_size
        params = {**super().init(task, rng), "slope_change": _blank(task, size, first=1)}
        params |= {"factor_slope": _blank(task, size, states - 1)} if states > 1 else {}
        return params if _is_portfolio(task) else {**params, "affine": _blank(task, size, states + 1)}

    def apply(self, params: Tree, point: Point) -> Gaussian:
        plain, slope = super().apply(params, point), _at_time(params["slope_change"], point, first=1)
        if "factor_slope" in params:
            slope = slope + jnp.sum(_at_time(params["factor_slope"], point) * _factors(point), axis=-1)
        own = _at_time(params["affine"], point) @ jnp.append(point.state, 1.0) if "affine" in params else 0.0
        return plain._replace(mean=plain.mean - slope * point.gap + own)


@dataclass(frozen=True)
class ConstrainedCritic(MeanVarianceCritic):
    """The mean-variance critic, whose decay and level are also quadratic in the factors."""

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        states = task.state_size
        params = {**super().init(task, rng), "decay_change": _blank(task, first=1)}
        params |= {"factor_decay": _blank(task, _count(states - 1))} if states > 1 else {}
        level = _count(states - 1) if _is_portfolio(task) else _count(states) + states + 1
        return {**params, "level": _blank(task, level)} if level else params

    def apply(self, params: Tree, point: Point) -> Array:
        left, terms = point.time_left, _quadratic(_factors(point))
        decay = _at_time(params["decay_change"], point, first=1)
        if "factor_decay" in params:
            decay = decay + jnp.sum(_at_time(params["factor_decay"], point) * terms)
        if not _is_portfolio(point.task):
            terms = jnp.concatenate([_quadratic(point.state), point.gap * jnp.append(point.state, 1.0)])
        level = left * jnp.sum(_at_time(params["level"], point) * terms) if "level" in params else 0.0
        narrowed = point.gap**2 * jnp.exp(-params["decay"] * left) * jnp.expm1(-decay * left)
        return super().apply(params, point) + level - narrowed
