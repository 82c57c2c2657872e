"""Hedging a call that has been sold, when the volatility moves and trading costs money."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace, stack
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.objectives import SHORTFALL
from ito_envs.vector import make_copies

_LEAST_VARIANCE = 1e-4  # of its mean. At zero, the root would have no slope.


def _trade(params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
    xp, dt, rho = array_namespace(state), params["dt"], params["correlation"]
    price, variance, held, wanted = state[..., 0], state[..., 1], state[..., 2], action[..., 0]
    spread, shock = (variance * dt) ** 0.5, rho * noise[..., 0] + (1 - rho**2) ** 0.5 * noise[..., 1]
    moved = price * xp.exp(spread * noise[..., 0] - spread**2 / 2)
    pull = params["reversion"] * (params["mean_variance"] - variance) * dt
    variance = variance + pull + params["variance_volatility"] * spread * shock
    reached = stack(moved, xp.maximum(variance, _LEAST_VARIANCE * params["mean_variance"]), wanted)
    return reached, wanted * (moved - price) - params["cost"] * price * abs(wanted - held)


def _settlement(params: Params, state: Array) -> Array:
    return -array_namespace(state).maximum(state[..., 0] - params["strike"], 0.0)


@dataclass(frozen=True)
class DeltaHedge:
    """Black and Scholes's delta, at the present variance."""

    strike: float
    horizon: float

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        time, price, variance = np.moveaxis(np.asarray(observations)[..., :3], -1, 0)
        spread = np.sqrt(np.maximum(variance * (self.horizon - time), 1e-30))
        return ndtr(np.log(price / self.strike) / spread + spread / 2)[..., None]


class HedgingEnv(DiffusionEnv):
    """Hedge a sold call under Heston's model and proportional costs, for the least expected shortfall.

    The observation is `[t, price, variance, shares held, gains so far]`, and the action is the shares to hold. A step
    pays their gain less the cost of the trade, and the last also pays out the call. There is no interest.

    Args:
        spot: the price at the start.
        strike: that of the call.
        sigma: the volatility at the start. The variance reverts to its square.
        reversion: the rate at which it does.
        variance_volatility: the volatility of the variance, over its root.
        correlation: that of the shocks to the price and to the variance.
        cost: the share of a trade's value that it costs.
        level: the objective is the mean total reward of the worst `1 - level` of the episodes.
        horizon: the time to maturity, in years.
        dt: the time between two trades.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    plain_description = "the delta hedge"
    separate_axes = True

    def __init__(
        self,
        *,
        spot: float = 100.0,
        strike: float = 100.0,
        sigma: float = 0.2,
        reversion: float = 1.0,
        variance_volatility: float = 0.5,
        correlation: float = -0.7,
        cost: float = 0.002,
        level: float = 0.95,
        horizon: float = 30 / 365,
        dt: float = 1 / 365,
        temperature: float = 0.1,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = {
            **checks.each(checks.positive, strike=strike),
            "mean_variance": checks.positive("sigma", sigma) ** 2,
            **checks.each(checks.non_negative, reversion=reversion, variance_volatility=variance_volatility, cost=cost),
            "correlation": checks.correlation("correlation", correlation),
        }
        diffusion = Diffusion(
            initial_state=[checks.positive("spot", spot), sigma**2, 0.0],
            params=params,
            exact_transition=_trade,
            terminal_reward=_settlement,
            noise_size=2,
            action_low=0.0,
            action_high=1.0,
        )
        super().__init__(
            diffusion,
            dt,
            horizon=checks.positive("horizon", horizon),
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
            risk={"measure": SHORTFALL, "level": level},
        )
        self.plain_policy = DeltaHedge(strike, horizon)


make_vector = partial(make_copies, HedgingEnv)
