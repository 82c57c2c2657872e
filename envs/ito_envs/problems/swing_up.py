"""A noisy pendulum whose motor is too weak to lift it directly."""

import math
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace, stack
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.rendering import draw_pole
from ito_envs.vector import make_copies

_HANGING = np.array([math.pi, 0.0])


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    pull, speed = params["gravity"] * array_namespace(state).sin(state[..., 0]), state[..., 1]
    return stack(speed, pull - params["damping"] * speed + action[..., 0])


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["sigma"] * np.array([[0.0], [1.0]])


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    height = array_namespace(state).cos(state[..., 0])
    return height - 1 - params["speed_cost"] * state[..., 1] ** 2 - params["action_cost"] * action[..., 0] ** 2


def _start(params: Params, noise: Array) -> Array:
    return params["start_spread"] * noise + _HANGING


def _observe(params: Params, state: Array) -> Array:
    xp = array_namespace(state)
    return stack(xp.cos(state[..., 0]), xp.sin(state[..., 0]), state[..., 1])


def _state_of(params: Params, observation: Array) -> Array:
    return stack(array_namespace(observation).arctan2(observation[..., 1], observation[..., 0]), observation[..., 2])


class SwingUpEnv(DiffusionEnv):
    """Swing a hanging pendulum up, and keep it there.

    The state is the angle from upright and the angular speed. The observation is `[cos(angle), sin(angle), speed]`,
    and the action is the motor's torque, as an angular acceleration.

    Args:
        gravity: the angular acceleration of a level pendulum.
        damping: the rate at which friction slows it.
        sigma: the volatility of the speed.
        speed_cost: the cost per unit of time of the squared speed.
        action_cost: the cost per unit of time of the squared torque.
        start_spread: the standard deviation of the first angle and speed, around hanging still.
        discount_rate: the discount per second.
        dt: the length of a step, in seconds.
        truncate_after: the time after which an episode is cut off, or None.
        max_action: the greatest torque, or None.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    def __init__(
        self,
        *,
        gravity: float = 10.0,
        damping: float = 0.3,
        sigma: float = 0.7,
        speed_cost: float = 0.01,
        action_cost: float = 0.01,
        start_spread: float = 0.3,
        discount_rate: float = 0.3,
        dt: float = 0.02,
        truncate_after: float | None = 8.0,
        max_action: float | None = 5.0,
        temperature: float = 0.05,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = checks.each(
            checks.non_negative,
            gravity=gravity,
            damping=damping,
            sigma=sigma,
            speed_cost=speed_cost,
            action_cost=action_cost,
            start_spread=start_spread,
        )
        diffusion = Diffusion(
            _drift,
            _volatility,
            _reward_rate,
            _HANGING,
            params,
            noise_size=1,
            random_start=_start,
            observe=_observe,
            state_of=_state_of,
            periods=[2 * math.pi, 0.0],
        )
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
        most = np.array([1.0, 1.0, np.inf])
        self.observation_space = gym.spaces.Box(-most, most, dtype=np.float64)

    def draw(self, path: Any) -> np.ndarray:
        """Returns a frame of the pendulum at the last state of `path`."""
        return draw_pole(angle=path[-1][0])


make_vector = partial(make_copies, SwingUpEnv)
