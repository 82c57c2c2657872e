"""A cart-pole, linearised about upright, with additive noise."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from ito_envs import checks
from ito_envs.arrays import Array
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.rendering import draw_pole
from ito_envs.vector import make_copies

# The plain policy is the best one for the default costs, had force cost fifty times as much.
_DETUNED_STATE_COST, _DETUNED_ACTION_COST = np.diag([1.0, 0.1, 10.0, 0.1]), np.array([[5.0]])


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return state @ params["A"].T + action * params["B"][:, 0]


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["sigma"] * np.eye(4)[:, [1, 3]]


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    return -(state**2 @ params["state_cost"]) - params["action_cost"] * action[..., 0] ** 2


def _start(params: Params, noise: Array) -> Array:
    return params["start_spread"] * noise


def _linearised(gravity: float, cart_mass: float, pole_mass: float, pole_length: float) -> dict[str, np.ndarray]:
    """A and B in `dX = (A X + B force) dt`, for a uniform pole."""
    moment = pole_mass * pole_length / 2
    inertia = np.array([[cart_mass + pole_mass, moment], [moment, pole_mass * pole_length**2 / 3]])
    A, B = np.zeros((4, 4)), np.zeros((4, 1))
    A[0, 1] = A[2, 3] = 1.0
    A[[1, 3], 2] = np.linalg.solve(inertia, [0.0, moment * gravity])
    B[[1, 3], 0] = np.linalg.solve(inertia, [1.0, 0.0])
    return {"A": A, "B": B}


def _linear_policy(gain: np.ndarray, observations: np.ndarray) -> np.ndarray:
    return np.asarray(observations) @ gain.T


class BalanceEnv(DiffusionEnv):
    """Keep a pole upright and its cart near the centre, at the least cost per unit of time in the long run.

    The observation is `[position, velocity, angle, angular speed]`, and the action is the force on the cart.

    Args:
        gravity: its acceleration, in metres per second squared.
        cart_mass: the cart's mass, in kilograms.
        pole_mass: the pole's mass, in kilograms.
        pole_length: the pole's length, in metres.
        sigma: the volatility of the velocity, and independently of the angular speed.
        state_cost: the cost per second of the square of each of the four state variables.
        action_cost: the cost per second of the squared force.
        start_spread: the standard deviation of each state variable at the start, around zero.
        dt: the length of a step, in seconds.
        truncate_after: the time after which an episode is cut off, or None.
        max_action: the greatest force, or None.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    plain_description = "a stabilising linear gain that is too sparing with force"

    def __init__(
        self,
        *,
        gravity: float = 9.8,
        cart_mass: float = 1.0,
        pole_mass: float = 0.1,
        pole_length: float = 1.0,
        sigma: float = 0.2,
        state_cost: Any = (1.0, 0.1, 10.0, 0.1),
        action_cost: float = 0.1,
        start_spread: float = 0.02,
        dt: float = 0.01,
        truncate_after: float | None = 2.0,
        max_action: float | None = 10.0,
        temperature: float = 0.05,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        body = checks.each(
            checks.positive, gravity=gravity, cart_mass=cart_mass, pole_mass=pole_mass, pole_length=pole_length
        )
        costs = checks.array("state_cost", state_cost, 1)
        if costs.shape != (4,) or (costs < 0).any():
            raise ValueError(
                f"state_cost must be four numbers from zero up, one per state variable, not {state_cost!r}."
            )
        system = _linearised(**body)
        params = {
            **system,
            **checks.each(checks.non_negative, sigma=sigma, start_spread=start_spread),
            "state_cost": costs,
            "action_cost": checks.positive("action_cost", action_cost),
        }
        diffusion = Diffusion(_drift, _volatility, _reward_rate, np.zeros(4), params, noise_size=2, random_start=_start)
        super().__init__(
            diffusion,
            dt,
            truncate_after=truncate_after,
            max_action=max_action,
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )
        A, B = np.eye(4) + system["A"] * dt, system["B"] * dt
        value = solve_discrete_are(A, B, _DETUNED_STATE_COST, _DETUNED_ACTION_COST)
        gain = -np.linalg.solve(_DETUNED_ACTION_COST + B.T @ value @ B, B.T @ value @ A)
        self.plain_policy = partial(_linear_policy, gain)

    def draw(self, path: Any) -> np.ndarray:
        """Returns a frame of the cart and the pole at the last state of `path`."""
        return draw_pole(angle=path[-1][2], cart=path[-1][0])


make_vector = partial(make_copies, BalanceEnv)
