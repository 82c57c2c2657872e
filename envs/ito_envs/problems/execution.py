"""Almgren and Chriss's liquidation, with a decaying signal of the price's drift."""

from functools import partial
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.arrays import Array, stack
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import ConstantPolicy, DiffusionEnv
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    rate, signal = action[..., 0], state[..., 2]
    return stack(-rate, signal - params["permanent_impact"] * rate, -params["signal_decay"] * signal)


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["loadings"]


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    rate, inventory, gain = action[..., 0], state[..., 0], state[..., 1] - params["initial_price"]
    return rate * (gain - params["temporary_impact"] * rate) - params["running_penalty"] * inventory**2


def _terminal_reward(params: Params, state: Array) -> Array:
    inventory, gain = state[..., 0], state[..., 1] - params["initial_price"]
    return inventory * (gain - params["terminal_penalty"] * inventory)


class ExecutionEnv(DiffusionEnv):
    """Sell an inventory before a deadline, for as much as possible over its value at the starting price.

    The observation is `[t, inventory, price, signal]`, where the signal is the price's drift. The action is the rate
    of selling. A negative one buys.

    Args:
        initial_inventory: the amount to sell.
        initial_price: the price at the start, against which every sale is measured.
        sigma: the price's volatility, in units of the price.
        temporary_impact: how far below the price a sale is made, per unit of the rate.
        permanent_impact: how far the price falls, per unit sold.
        signal_decay: the rate at which the signal reverts to zero, where it starts.
        signal_volatility: the signal's volatility.
        running_penalty: the cost per unit of time of the squared inventory.
        terminal_penalty: the cost of the squared inventory that is left at the horizon.
        horizon: the deadline.
        dt: the length of a step.
        max_action: the greatest rate of selling or buying, or None.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    plain_description = "selling at a constant rate"
    separate_axes = True

    def __init__(
        self,
        *,
        initial_inventory: float = 1.0,
        initial_price: float = 100.0,
        sigma: float = 0.5,
        temporary_impact: float = 0.1,
        permanent_impact: float = 0.05,
        signal_decay: float = 2.0,
        signal_volatility: float = 1.5,
        running_penalty: float = 0.5,
        terminal_penalty: float = 1.0,
        horizon: float = 1.0,
        dt: float = 0.02,
        max_action: float | None = 8.0,
        temperature: float = 0.05,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params: dict[str, Any] = {
            **checks.each(checks.positive, initial_price=initial_price, temporary_impact=temporary_impact),
            **checks.each(
                checks.non_negative,
                sigma=sigma,
                permanent_impact=permanent_impact,
                signal_decay=signal_decay,
                signal_volatility=signal_volatility,
                running_penalty=running_penalty,
                terminal_penalty=terminal_penalty,
            ),
        }
        params["loadings"] = np.array([[0.0, 0.0], [params.pop("sigma"), 0.0], [0.0, params.pop("signal_volatility")]])
        start = [checks.number("initial_inventory", initial_inventory), initial_price, 0.0]
        diffusion = Diffusion(_drift, _volatility, _reward_rate, start, params, _terminal_reward, noise_size=2)
        super().__init__(
            diffusion,
            dt,
            horizon=checks.positive("horizon", horizon),
            max_action=max_action,
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )
        rate = initial_inventory / horizon
        if max_action is not None and abs(rate) > max_action:
            raise ValueError(f"Selling the inventory in time needs a rate of {abs(rate):g}. Raise max_action above it.")
        self.plain_policy = ConstantPolicy(np.array([rate]))


make_vector = partial(make_copies, ExecutionEnv)
