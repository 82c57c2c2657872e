"""De Finetti's problem: pay out a firm's reserves without ruining it too soon."""

from functools import partial
from typing import Any

from ito_envs import checks
from ito_envs.arrays import Array
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["income"] - action


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["sigma"]


def _paid(params: Params, t: Array, state: Array, action: Array) -> Array:
    return action[..., 0]


def _is_ruined(params: Params, t: Array, state: Array) -> Array:
    return state[..., 0] <= 0


class DividendsEnv(DiffusionEnv):
    """Maximise the discounted dividends that a firm pays before its reserves run out.

    The observation is the reserves, and the action is the rate at which dividends are paid.

    Args:
        income: the drift of the reserves, before dividends.
        sigma: their volatility.
        initial_reserves: where they start.
        discount_rate: per unit of time.
        max_action: the greatest rate. A high one stands for lump sums.
        dt: the length of a step.
        truncate_after: the time after which an episode is cut off, or None.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    def __init__(
        self,
        *,
        income: float = 0.5,
        sigma: float = 1.0,
        initial_reserves: float = 1.0,
        discount_rate: float = 0.1,
        max_action: float = 5.0,
        dt: float = 0.05,
        truncate_after: float | None = 50.0,
        temperature: float = 0.01,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = {"income": checks.number("income", income), "sigma": checks.positive("sigma", sigma)}
        start = [checks.positive("initial_reserves", initial_reserves)]
        super().__init__(
            Diffusion(_drift, _volatility, _paid, start, params, exit=_is_ruined, action_low=0.0),
            dt,
            discount_rate=checks.positive("discount_rate", discount_rate),
            truncate_after=truncate_after,
            max_action=checks.positive("max_action", max_action),
            temperature=temperature,
            render_mode=render_mode,
            step_lengths=step_lengths,
        )


make_vector = partial(make_copies, DividendsEnv)
