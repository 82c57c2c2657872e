"""The library's agents as strategies: each is trained on the window, in the paper's task."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_agents.core.task import Task, Tree
from ito_agents.families.classical import MeanVariancePolicy
from ito_lab import agents
from ito_lab.backtest.market import Window
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BacktestSettings
from ito_lab.backtest.strategy import Plan, Position
from ito_lab.backtest.targets import ENV, TargetStrategy, best_allowed, env_arguments, prices_at_latest_rate
from ito_lab.tables.request import counted, option

MOST_NEWTON_ASSETS = 32
_VOLATILITY = 0.2  # per year, of each portfolio: about that for which the agents' defaults were chosen
_WORST_LOSS = 0.5
_STEPS_PER_CALL = 64 * 252  # a horizon of a few rows would otherwise mean thousands of calls to compiled code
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


class Learner(TargetStrategy):
    def __init__(self, name: str) -> None:
        self._name = name
        self.description = (
            "Learns to pursue the target with the least variance, by playing random stretches of the window. "
            "It buys after losses."
        )

    def check(self, assets: int, settings: BacktestSettings, schedule: Schedule) -> None:
        prices = np.exp(0.01 * np.random.default_rng(0).standard_normal((schedule.window + 1, assets)))
        self._new_agent(prices[:, :1], 0.0, settings, schedule)  # what fails on one asset is not for their number
        try:
            self._new_agent(prices, 0.0, settings, schedule)
        except ValueError as error:
            raise ValueError(
                f"{self._name} cannot run on {counted(assets, 'asset')}. {error} Choose fewer with "
                f"{option('assets')}, or do without it: --agents anchored, or --agents none (in Python, agents=[])."
            ) from None

    def pursue(self, window: Window) -> Plan:
        rate, dt = float(window.rates[-1]), window.schedule.dt
        portfolios, prices = uncorrelated_portfolios(prices_at_latest_rate(window), rate, dt)
        agent, steps = self._new_agent(prices, rate, window.settings, window.schedule)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the notes, which are gathered over all horizons instead
                agent.learn(steps)
        except FloatingPointError:
            has_rate = "learning_rate" in agent.settings
            remedy = f"a smaller --set {self._name}.learning_rate" if has_rate else "another --seed"
            return self.in_cash(window, f"Learning diverged, so it held cash. Try {remedy}, or another agent.")
        within_limits = best_allowed(window)

        def wanted(step: int, wealth: float) -> np.ndarray:
            units, _ = agent.predict(np.array([step * dt, wealth]), deterministic=True)
            return portfolios @ np.asarray(units, dtype=np.float64) / wealth

        def rule(position: Position) -> np.ndarray:
            return within_limits(wanted(position.step, position.wealth))

        return Plan(rule, [note if wanted(0, 1.0).any() else f"{note} It held cash." for note in agent.notes])

    def _new_agent(
        self, prices: np.ndarray, rate: float, settings: BacktestSettings, schedule: Schedule
    ) -> tuple[Any, int]:
        """An untrained agent, and its budget."""
        own = self._own_settings(prices.shape[1], settings, schedule)
        steps, arguments = own.pop("steps", None), env_arguments(prices, rate, settings, schedule)
        agent = agents.make_agent(self._name, ENV, arguments, seed=settings.seed, settings=own)
        return agent, int(steps or agents.default_steps(self._name, agent))

    def _own_settings(self, assets: int, settings: BacktestSettings, schedule: Schedule) -> dict[str, Any]:
        return dict(settings.agent_settings.get(self._name, {}))


class NewtonLearner(Learner):
    def _own_settings(self, assets: int, settings: BacktestSettings, schedule: Schedule) -> dict[str, Any]:
        """The agent sees only its total gain, which inflates its squared Sharpe ratio by assets^2 / years played.

        So the budget grows with that square.
        """
        if assets > MOST_NEWTON_ASSETS:
            raise ValueError(f"It takes at most {MOST_NEWTON_ASSETS} assets.")
        given = super()._own_settings(assets, settings, schedule)
        enough = max(_LEAST_STEPS, 2 * assets**2 * max(schedule.horizon, schedule.periods_per_year))
        steps = given.get("steps", min(enough, _MOST_STEPS))
        episodes_per_call = math.ceil(min(steps, _STEPS_PER_CALL) / schedule.horizon)
        return {"policy": _POLICY, "steps": steps, "batch_size": episodes_per_call} | given
