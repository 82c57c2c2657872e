"""Harvesting a noisy logistic population that can collapse."""

from functools import partial
from typing import Any

from ito_envs import checks
from ito_envs.arrays import Array
from ito_envs.diffusion import Diffusion, Params
from ito_envs.env import DiffusionEnv
from ito_envs.vector import make_copies


def _drift(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["growth_rate"] * state * (1 - state / params["capacity"]) - action


def _volatility(params: Params, t: Array, state: Array, action: Array) -> Array:
    return params["sigma"] * state


def _reward_rate(params: Params, t: Array, state: Array, action: Array) -> Array:
    return action[..., 0] * (1 - params["action_cost"] * action[..., 0])


def _collapsed(params: Params, t: Array, state: Array) -> Array:
    return state[..., 0] <= params["collapse_level"]


class HarvestEnv(DiffusionEnv):
    """Maximise the discounted profit from a population, which is lost for good if it falls too low.

    The observation is the population. The action is the amount harvested per unit of time, from zero up.

    Args:
        growth_rate: the rate of growth of a small population.
        capacity: the size at which growth stops.
        sigma: the volatility, as a share of the population.
        action_cost: c in the profit rate `a - c a^2`.
        collapse_level: the episode terminates when the population is at or below this.
        initial_state: the population at the start.
        discount_rate: the discount per unit of time.
        dt: the length of a step.
        truncate_after: the time after which an episode is cut off, or None.
        max_action: the greatest rate of harvesting, or None.
        temperature: the weight of the entropy bonus that agents add.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution of the steps' lengths, as for `DiffusionEnv`.
    """

    def __init__(
        self,
        *,
        growth_rate: float = 1.0,
        capacity: float = 1.0,
        sigma: float = 0.3,
        action_cost: float = 0.5,
        collapse_level: float = 0.05,
        initial_state: float = 0.5,
        discount_rate: float = 0.2,
        dt: float = 0.04,
        truncate_after: float | None = 12.0,
        max_action: float | None = 1.0,
        temperature: float = 0.01,
        render_mode: str | None = None,
        step_lengths: Any = None,
    ) -> None:
        params = {
            **checks.each(checks.positive, growth_rate=growth_rate, capacity=capacity),
            **checks.each(checks.non_negative, sigma=sigma, action_cost=action_cost, collapse_level=collapse_level),
        }
        start = [checks.positive("initial_state", initial_state)]
        diffusion = Diffusion(_drift, _volatility, _reward_rate, start, params, exit=_collapsed, action_low=0.0)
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
        self.levels = (collapse_level, capacity)


make_vector = partial(make_copies, HarvestEnv)
