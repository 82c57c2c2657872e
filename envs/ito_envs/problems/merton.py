"""Merton's problem: invest and consume, with power utility and a discount."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import ConstantPolicy, DiffusionEnv
from ito_envs.problems.utility import check_risk_aversion, log_growth, utility
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return log_growth(params, action[..., 0], params["mu"] - params["interest_rate"]) - action[..., 1]


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return action[..., 0] * params["sigma"]


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    return utility(params, state[..., 0] + array_namespace(action).log(action[..., 1]))


class MertonEnv(DiffusionEnv):
    """Invest in one stock and consume, to maximise the discounted power utility of consumption.

    The observation is the logarithm of wealth. The actions are the share of wealth in the stock, and the share of
    wealth consumed per year.

    Args:
        mu: the stock's expected return per year.
        sigma: its volatility.
        interest_rate: the return on cash.
        risk_aversion: g in the utility `c^(1 - g) / (1 - g)`.
        initial_wealth: the wealth at the start.
        discount_rate: the discount per year.
        dt: the length of a step, in years.
        truncate_after: the time after which an episode is cut off, or None.
        action_low: the least risky share and rate of consumption. The second must be positive.
        action_high: the greatest risky share and rate of consumption.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    plain_description = "holding cash and consuming the best constant share of it"

    def __init__(
        self,
        *,
        mu: float = 0.12,
        sigma: float = 0.2,
        interest_rate: float = 0.02,
        risk_aversion: float = 2.0,
        initial_wealth: float = 1.0,
        discount_rate: float = 0.2,
        dt: float = 0.1,
        truncate_after: float | None = 20.0,
        action_low: Any = (-1.0, 0.02),
        action_high: Any = (3.0, 0.4),
        temperature: float = 0.5,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = {
            **checks.each(checks.number, mu=mu, interest_rate=interest_rate),
            "sigma": checks.positive("sigma", sigma),
            "risk_aversion": check_risk_aversion(risk_aversion),
        }
        low, high = checks.action_bounds(action_low, action_high, None, 2)
        checks.positive("The least consumption, action_low[1],", float(low[1]))
        checks.positive("The greatest consumption, action_high[1],", float(high[1]))
        start = math.log(checks.positive("initial_wealth", initial_wealth))
        diffusion = Diffusion(
            _drift, _volatility, _reward_rate, [start], params, action_size=2, action_low=low, action_high=high
        )
        super().__init__(
            diffusion,
            dt,
            discount_rate=checks.positive("discount_rate", discount_rate),
            truncate_after=truncate_after,
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )

        def marginal_value(share: float) -> float:
            """Has the sign of the derivative of the plain policy's value, a geometric series, in the share consumed."""
            return math.expm1((discount_rate - (1 - risk_aversion) * (interest_rate - share)) * dt) - share * dt

        if marginal_value(low[1]) > 0 > marginal_value(high[1]):
            share = brentq(marginal_value, low[1], high[1])
        else:
            share = high[1] if marginal_value(low[1]) > 0 else low[1]
        self.plain_policy = ConstantPolicy(np.clip([0.0, share], low, high))


make_vector = partial(make_copies, MertonEnv)
