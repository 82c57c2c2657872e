"""Leaving an interval quickly and cheaply."""

from functools import partial
from typing import Any

from ito_envs import checks
from ito_envs.arrays import Array, uniform
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return action


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["sigma"]


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    return -1 - params["action_cost"] * action[..., 0] ** 2


def _start(params: Params, noise: Array) -> Array:
    return uniform(noise, -params["half_width"], params["half_width"])


def _escaped(params: Params, t: Array, state: Array) -> Array:
    return abs(state[..., 0]) >= params["half_width"]


class EscapeEnv(DiffusionEnv):
    """Steer a Brownian particle out of an interval, from a start that is uniform within it.

    The observation is the position, and the action is the drift.

    Args:
        half_width: the episode terminates when the position is this far from zero.
        sigma: the volatility.
        action_cost: c in the reward rate `-1 - c a^2`.
        dt: the length of a step.
        truncate_after: the time after which an episode is cut off, or None.
        max_action: the greatest drift, or None.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    def __init__(
        self,
        *,
        half_width: float = 1.0,
        sigma: float = 1.0,
        action_cost: float = 0.5,
        dt: float = 0.01,
        truncate_after: float | None = 5.0,
        max_action: float | None = 3.0,
        temperature: float = 0.1,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = checks.each(checks.positive, half_width=half_width, sigma=sigma, action_cost=action_cost)
        diffusion = Diffusion(_drift, _volatility, _reward_rate, [0.0], params, random_start=_start, exit=_escaped)
        super().__init__(
            diffusion,
            dt,
            truncate_after=truncate_after,
            max_action=max_action,
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )
        self.levels = (-half_width, half_width)


make_vector = partial(make_copies, EscapeEnv)
