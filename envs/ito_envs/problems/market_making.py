"""Cartea and Jaimungal's market maker, whose quotes set the rates at which orders are filled."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace, stack
from ito_envs.diffusion import Diffusion, Jump, Params
from ito_envs.env import DiffusionEnv
from ito_envs.vector import make_copies


def _move_price(params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
    """The reward is the inventory's change in value, which the same noise drives."""
    inventory, change = state[..., 0], params["sigma"] * params["dt"] ** 0.5 * noise[..., 0]
    return state + stack(0.0, change), inventory * (change - params["running_penalty"] * inventory * params["dt"])


def _terminal_reward(params: Params, state: Array) -> Array:
    return -params["terminal_penalty"] * state[..., 0] ** 2


@dataclass(frozen=True)
class _Quote:
    """The quote whose depth is action `index`. A fill changes the inventory by `change`."""

    index: int
    change: float

    def intensity(self, params: Params, t: Array, state: Array, action: Array) -> Array:
        has_room = self.change * state[..., 0] < params["max_inventory"] - 0.5
        decay = array_namespace(action).exp(-params["fill_decay"] * action[..., self.index])
        return has_room * params["arrival_rate"] * decay

    def size(self, params: Params, t: Array, state: Array, action: Array, noise: Array) -> Array:
        return np.array([self.change, 0.0])

    def reward(self, params: Params, t: Array, state: Array, action: Array, noise: Array) -> Array:
        return action[..., self.index]


_FILLS = [Jump(quote.intensity, quote.size, quote.reward) for quote in (_Quote(0, 1.0), _Quote(1, -1.0))]


class MarketMakingEnv(DiffusionEnv):
    """Quote a bid and an ask, to earn the spread without building up an inventory.

    The observation is `[t, inventory, price]`. The actions are the depths of the bid below the price and of the ask
    above it. A quote is filled at the rate `arrival_rate * exp(-fill_decay * depth)`, and then earns its depth.

    Args:
        arrival_rate: the orders that arrive on each side per unit of time.
        fill_decay: how fast the chance of a fill falls with the depth.
        sigma: the price's volatility, in units of the price.
        initial_price: the price at the start.
        running_penalty: the cost per unit of time of the squared inventory.
        terminal_penalty: the cost of the squared inventory at the horizon.
        max_inventory: a quote is withdrawn when a fill would take the inventory beyond this, long or short.
        horizon: the length of an episode.
        dt: the length of a step, at most `1 / arrival_rate`.
        max_action: the greatest depth. The least is zero.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    separate_axes = True

    def __init__(
        self,
        *,
        arrival_rate: float = 140.0,
        fill_decay: float = 1.5,
        sigma: float = 2.0,
        initial_price: float = 100.0,
        running_penalty: float = 0.25,
        terminal_penalty: float = 0.02,
        max_inventory: int = 10,
        horizon: float = 1.0,
        dt: float = 0.005,
        max_action: float | None = 3.0,
        temperature: float = 1.0,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = {
            **checks.each(checks.positive, arrival_rate=arrival_rate, fill_decay=fill_decay),
            **checks.each(
                checks.non_negative, sigma=sigma, running_penalty=running_penalty, terminal_penalty=terminal_penalty
            ),
            "max_inventory": float(checks.count("max_inventory", max_inventory)),
        }
        diffusion = Diffusion(
            exact_transition=_move_price,
            jumps=_FILLS,
            terminal_reward=_terminal_reward,
            initial_state=[0.0, checks.positive("initial_price", initial_price)],
            params=params,
            action_size=2,
            noise_size=1,
            action_low=0.0,
        )
        super().__init__(
            diffusion,
            dt,
            horizon=checks.positive("horizon", horizon),
            max_action=max_action,
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )


make_vector = partial(make_copies, MarketMakingEnv)
