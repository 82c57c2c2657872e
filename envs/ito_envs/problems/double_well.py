"""Crossing the barrier between two wells, in up to ten independent dimensions."""

from functools import partial
from typing import Any

from ito_envs import checks, limits
from ito_envs.arrays import Array
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.vector import make_copies

MOST_DIMENSIONS = 10


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["stiffness"] * state * (1 - state * state) + action


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["sigma"]


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    return -((state - 1) ** 2 + params["action_cost"] * action**2).sum(axis=-1)


class DoubleWellEnv(DiffusionEnv):
    """Push a particle from the well at -1 over the barrier at 0, into the well at 1.

    The observation is the position and the action is a force, each with `dimensions` entries.

    Args:
        dimensions: the number of independent coordinates, from 1 to 10. Their rewards add up.
        stiffness: k in the wells' force `k (x - x^3)`.
        sigma: the volatility.
        action_cost: c in the reward rate `-(x - 1)^2 - c a^2`.
        discount_rate: the discount per unit of time.
        dt: the length of a step.
        truncate_after: the time after which an episode is cut off, or None.
        max_action: the greatest force in each coordinate, or None.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    levels = (-1.0, 1.0)

    def __init__(
        self,
        *,
        dimensions: int = 1,
        stiffness: float = 2.0,
        sigma: float = 0.5,
        action_cost: float = 1.0,
        discount_rate: float = 0.5,
        dt: float = 0.02,
        truncate_after: float | None = 5.0,
        max_action: float | None = 4.0,
        temperature: float = 0.2,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        limits.check("dimensions", checks.count("dimensions", dimensions), MOST_DIMENSIONS, "Use fewer.")
        params = checks.each(checks.non_negative, stiffness=stiffness, sigma=sigma, action_cost=action_cost)
        diffusion = Diffusion(_drift, _volatility, _reward_rate, [-1.0] * dimensions, params, action_size=dimensions)
        super().__init__(
            diffusion,
            dt,
            discount_rate=discount_rate,
            truncate_after=truncate_after,
            max_action=max_action,
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )


make_vector = partial(make_copies, DoubleWellEnv)
