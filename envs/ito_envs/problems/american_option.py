"""When to exercise an option."""

from functools import partial
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.arrays import Array, array_namespace, column
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.vector import make_copies

# Longstaff and Schwartz's first put, and Broadie and Glasserman's max-call.
_DEFAULTS = {
    "put": {"spot": 36.0, "strike": 40.0, "interest_rate": 0.06, "dividend_yield": 0.0, "horizon": 1.0, "dt": 0.02},
    "max-call": {
        "spot": 100.0,
        "strike": 100.0,
        "interest_rate": 0.05,
        "dividend_yield": 0.1,
        "horizon": 3.0,
        "dt": 1 / 3,
    },
}


def _prices(params: Params, t: Array, state: Array, action: Array, noise: Array) -> tuple[Array, float]:
    dt, sigma = column(params["dt"]), params["sigma"]
    return state * array_namespace(state).exp((params["growth"] - sigma**2 / 2) * dt + sigma * dt**0.5 * noise), 0.0


def _payoff(params: Params, state: Array) -> Array:
    return array_namespace(state).maximum(params["side"] * (state.max(axis=-1) - params["strike"]), 0.0)


def _exercised(params: Params, t: Array, state: Array) -> Array:
    return _payoff(params, state)


class AmericanOptionEnv(DiffusionEnv):
    """Choose when to exercise a put, or a call on the dearest of several assets.

    The observation is `[t, prices...]`. An action above a half exercises the option, as the horizon does.
    Arguments that are None take the values of the standard example of that `payoff`. The put has a spot of 36, a
    strike of 40, a rate of 0.06, no dividends, and 50 dates in one year. The max-call has 100, 100, 0.05, a yield of
    0.1, and nine dates in three years.

    Args:
        payoff: `"put"` or `"max-call"`.
        assets: the number of independent assets. It is 1 for a put, and by default 2 for a max-call.
        spot: the price of each at the start.
        strike: that of the option.
        sigma: the volatility of each asset.
        interest_rate: the discount rate, continuously compounded.
        dividend_yield: that of each asset.
        horizon: the time to maturity, in years.
        dt: the time between two dates on which the option may be exercised.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    plain_description = "exercising at once or at maturity, whichever is better"

    def __init__(
        self,
        *,
        payoff: str = "put",
        assets: int | None = None,
        spot: float | None = None,
        strike: float | None = None,
        sigma: float = 0.2,
        interest_rate: float | None = None,
        dividend_yield: float | None = None,
        horizon: float | None = None,
        dt: float | None = None,
        temperature: float = 0.1,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        if payoff not in tuple(_DEFAULTS):
            raise ValueError(f"payoff must be 'put' or 'max-call', not {payoff!r}.")
        is_put = payoff == "put"
        assets = checks.count("assets", 2 - is_put if assets is None else assets)
        if is_put and assets > 1:
            raise ValueError(f"A put is on one asset. For {assets} of them, pass payoff='max-call'.")
        given = zip(_DEFAULTS[payoff].items(), (spot, strike, interest_rate, dividend_yield, horizon, dt), strict=True)
        terms = {name: usual if own is None else own for (name, usual), own in given}
        rate = checks.non_negative("interest_rate", terms["interest_rate"])
        params = {
            **checks.each(checks.positive, strike=terms["strike"], sigma=sigma),
            "growth": rate - checks.number("dividend_yield", terms["dividend_yield"]),
            "side": -1.0 if is_put else 1.0,
        }
        diffusion = Diffusion(
            initial_state=np.broadcast_to(checks.positive("spot", terms["spot"]), assets),
            params=params,
            exact_transition=_prices,
            action_size=0,
            stop_reward=_exercised,
            terminal_reward=_payoff,
        )
        super().__init__(
            diffusion,
            terms["dt"],
            horizon=terms["horizon"],
            discount_rate=rate,
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )
        self.levels = (params["strike"],)


make_vector = partial(make_copies, AmericanOptionEnv)
