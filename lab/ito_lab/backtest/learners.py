"""Training an agent on a window of prices."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_agents.core.task import Task, Tree
from ito_agents.families.classical import MeanVariancePolicy
from ito_lab import agents
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BacktestSettings

ENV = "MeanVariance-v0"
MOST_NEWTON_ASSETS = 32
_VOLATILITY = 0.2  # per year, of each portfolio: about that for which the agents' defaults were chosen
_WORST_LOSS = 0.5
_LEAST_STEPS, _MOST_STEPS = 512 * 252, 1_000_000  # the default of `itogym train`, and a bound on a retraining's cost


@dataclass(frozen=True)
class IndependentPolicy(MeanVariancePolicy):
    """The paper's policy without the covariances between actions, which uncorrelated portfolios do not need."""

    def init(self, task: Task, rng: np.random.Generator) -> Tree:
        return {name: value for name, value in super().init(task, rng).items() if name != "coupling"}


_POLICY = IndependentPolicy()  # one object for all retrainings: another would be compiled anew


def uncorrelated_portfolios(window: np.ndarray, interest_rate: float, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """The amounts in one unit of each portfolio, `(assets, portfolios)`, and the portfolios' prices over the window.

    The amounts are a multiple of mean(R R')^(-1/2), for the discounted returns R. The portfolios span the assets, so
    the best allocation is the same. But the best exploration is then independent, and alike for bonds and stocks.
    """
    interest = math.exp(interest_rate * dt)
    returns = window[1:] / window[:-1] / interest - 1
    _, sizes, directions = np.linalg.svd(returns / math.sqrt(len(returns) * dt), full_matrices=False)
    amounts = directions.T * (_VOLATILITY / sizes) @ directions
    amounts /= max(1.0, -(returns @ amounts).min() / _WORST_LOSS)  # a price must stay positive
    growth = (1 + returns @ amounts) * interest
    return amounts, np.cumprod(np.vstack([np.ones(len(amounts)), growth]), axis=0)


def target_growth(settings: BacktestSettings, schedule: Schedule) -> float:
    """The factor by which wealth should grow over one horizon, on average."""
    return (1 + settings.target_return) ** (schedule.horizon * schedule.dt)


def env_arguments(window: np.ndarray, settings: BacktestSettings, schedule: Schedule) -> dict[str, Any]:
    """Wealth starts at 1 in every horizon, so all retrainings share one task and its compiled code."""
    years = schedule.horizon * schedule.dt
    return {
        "prices": window,
        "dt": schedule.dt,
        "horizon": years,
        "interest_rate": settings.interest_rate,
        "target": target_growth(settings, schedule) * math.exp(-settings.interest_rate * years),
        "max_action": None,
    }


def _newton_defaults(assets: int, steps: int | None, schedule: Schedule) -> dict[str, Any]:
    """The agent sees only its total gain, which inflates its squared Sharpe ratio by assets^2 / years played.

    So the budget grows with that square, and is played as one batch: a solve on a part of it would find no root.
    """
    if assets > MOST_NEWTON_ASSETS:
        raise ValueError(f"It takes at most {MOST_NEWTON_ASSETS} assets.")
    enough = max(_LEAST_STEPS, 2 * assets**2 * max(schedule.horizon, schedule.periods_per_year))
    episodes = max(1, min(math.ceil((steps or enough) / schedule.horizon), _MOST_STEPS // schedule.horizon))
    return {"policy": _POLICY, "batch_size": episodes, "steps": episodes * schedule.horizon}


def new_agent(name: str, window: np.ndarray, settings: BacktestSettings, schedule: Schedule) -> tuple[Any, int]:
    """An untrained agent, and its budget."""
    own = dict(settings.agent_settings.get(name, {}))
    if name == "newton":
        own = _newton_defaults(window.shape[1], own.get("steps"), schedule) | own
    steps = own.pop("steps", None)
    agent = agents.make_agent(name, ENV, env_arguments(window, settings, schedule), seed=settings.seed, settings=own)
    return agent, int(steps or agents.default_steps(name, agent))
