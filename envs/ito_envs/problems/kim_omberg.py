"""Kim and Omberg's problem: invest when the risk premium moves."""

import math
from functools import partial
from typing import Any

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace, stack
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.problems.utility import check_risk_aversion, log_growth, utility
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    premium = state[..., 1]
    return stack(log_growth(params, action[..., 0], premium), params["reversion"] * (params["mean_premium"] - premium))


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    """The first Brownian motion is the stock's. The premium loads on both."""
    rho, xp = params["correlation"], array_namespace(state)
    of_wealth = stack(action[..., 0] * params["sigma"], 0.0)
    of_premium = params["premium_volatility"] * stack(rho, (1 - rho**2) ** 0.5)
    return xp.stack(xp.broadcast_arrays(of_wealth, of_premium), axis=-2)


def _terminal_reward(params: Params, state: Array) -> Array:
    return utility(params, state[..., 0])


class KimOmbergEnv(DiffusionEnv):
    """Maximise the power utility of final wealth, when the stock's return over cash reverts to a mean.

    The observation is `[t, log wealth, risk premium]`. The action is the share of wealth in the stock.

    Args:
        interest_rate: the return on cash per year.
        sigma: the stock's volatility.
        mean_premium: the level to which the premium reverts, and at which it starts.
        reversion: the rate at which it reverts.
        premium_volatility: its volatility.
        correlation: the correlation between the shocks to the stock and to the premium.
        risk_aversion: g in the utility `wealth^(1 - g) / (1 - g)`.
        initial_wealth: the wealth at the start.
        horizon: the length of an episode, in years.
        dt: the length of a step, in years.
        action_low: the least risky share.
        action_high: the greatest risky share.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    separate_axes = True

    def __init__(
        self,
        *,
        interest_rate: float = 0.03,
        sigma: float = 0.18,
        mean_premium: float = 0.05,
        reversion: float = 0.25,
        premium_volatility: float = 0.03,
        correlation: float = -0.6,
        risk_aversion: float = 5.0,
        initial_wealth: float = 1.0,
        horizon: float = 10.0,
        dt: float = 0.25,
        action_low: float = -1.5,
        action_high: float = 2.5,
        temperature: float = 0.001,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = {
            **checks.each(checks.number, interest_rate=interest_rate, mean_premium=mean_premium),
            "correlation": checks.correlation("correlation", correlation),
            **checks.each(checks.non_negative, reversion=reversion, premium_volatility=premium_volatility),
            "sigma": checks.positive("sigma", sigma),
            "risk_aversion": check_risk_aversion(risk_aversion),
        }
        diffusion = Diffusion(
            _drift,
            _volatility,
            initial_state=[math.log(checks.positive("initial_wealth", initial_wealth)), mean_premium],
            params=params,
            terminal_reward=_terminal_reward,
            noise_size=2,
            action_low=action_low,
            action_high=action_high,
        )
        super().__init__(
            diffusion,
            dt,
            horizon=checks.positive("horizon", horizon),
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )


make_vector = partial(make_copies, KimOmbergEnv)
