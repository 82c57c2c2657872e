"""Fitting a strategy to a window of prices, and the limits that all strategies keep."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ito_envs.solutions import plug_in_policy
from ito_lab.backtest.learners import ENV, env_arguments, new_agent, uncorrelated_portfolios
from ito_lab.backtest.market import tradable
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BUY_AND_HOLD, CASH, EQUAL_WEIGHT, MINIMUM_VARIANCE, PLUG_IN, BacktestSettings
from ito_lab.environments import make_env
from ito_lab.prices.request import counted, listed, option

# (steps into the horizon, discounted wealth as a multiple of that at its start) -> weights before the limits
Rule = Callable[[int, float], np.ndarray]


@dataclass(frozen=True, eq=False)
class Plan:
    """A strategy's rule for one horizon. `notes` are what its learner had to say."""

    rule: Rule
    notes: list[str]
    is_traded: np.ndarray
    settings: BacktestSettings
    schedule: Schedule

    def weights(self, step: int, growth: float) -> np.ndarray:
        """The shares of wealth to hold `step` rows into the horizon, when wealth has grown by the factor `growth`."""
        weights = np.zeros(len(self.is_traded))
        discount = math.exp(-self.settings.interest_rate * step * self.schedule.dt)
        weights[self.is_traded] = self.rule(step, growth * discount)
        return within_limits(weights, self.settings)


def within_limits(weights: np.ndarray, settings: BacktestSettings) -> np.ndarray:
    """Drop the short positions if long-only, then scale all down until sum |w| <= max_leverage."""
    if settings.long_only:
        weights = np.maximum(weights, 0.0)
    leverage, cap = np.abs(weights).sum(), settings.max_leverage or math.inf
    return (weights * (cap / leverage) if leverage > cap else weights) + 0.0  # the sum turns -0.0 into 0.0


def minimum_variance(window: np.ndarray, long_only: bool) -> np.ndarray:
    """Minimise w' C w for the returns' covariance C, with sum w = 1.

    The weights are proportional to the v that minimises v' C v + (1 - sum v)^2, also under v >= 0: least squares.
    """
    returns = window[1:] / window[:-1]
    root = np.linalg.qr(returns - returns.mean(axis=0), mode="r")
    matrix = np.vstack([root / np.abs(root).max(), np.ones(len(root))])
    goal = np.append(np.zeros(len(root)), 1.0)
    solution = nnls(matrix, goal, maxiter=100 * len(root))[0] if long_only else np.linalg.lstsq(matrix, goal)[0]
    return solution / solution.sum()


def check_agents(names: list[str], window: np.ndarray, settings: BacktestSettings, schedule: Schedule) -> None:
    """Refuse before anything is trained what an agent would refuse later."""
    for name in names:
        new_agent(name, window[:, :1], settings, schedule)  # what fails on one asset is not for their number
        try:
            new_agent(name, window, settings, schedule)
        except ValueError as error:
            raise ValueError(
                f"{name} cannot run on {counted(window.shape[1], 'asset')}. {error} Choose fewer with "
                f"{option('assets')}, or run only the benchmarks with --agents none (in Python, agents=[])."
            ) from None


def _constant(weights: np.ndarray) -> Rule:
    return lambda step, wealth: weights


def _learnt(name: str, window: np.ndarray, settings: BacktestSettings, schedule: Schedule) -> tuple[Rule, list[str]]:
    portfolios, prices = uncorrelated_portfolios(window, settings.interest_rate, schedule.dt)
    agent, steps = new_agent(name, prices, settings, schedule)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the notes, which are gathered over all horizons instead
            agent.learn(steps)
    except FloatingPointError:
        remedy = f"a smaller --set {name}.learning_rate" if "learning_rate" in agent.settings else "another --seed"
        note = f"Learning diverged, so it held cash. Try {remedy}, or another agent."
        return _constant(np.zeros(window.shape[1])), [note]

    def rule(step: int, wealth: float) -> np.ndarray:
        units, _ = agent.predict(np.array([step * schedule.dt, wealth]), deterministic=True)
        return portfolios @ np.asarray(units, dtype=np.float64) / wealth

    return rule, [note if rule(0, 1.0).any() else f"{note} It held cash." for note in agent.notes]


def _fitted(name: str, window: np.ndarray, settings: BacktestSettings, schedule: Schedule) -> tuple[Rule, list[str]]:
    assets = window.shape[1]
    if name == CASH or assets == 0:
        return _constant(np.zeros(assets)), []
    if name in (BUY_AND_HOLD, EQUAL_WEIGHT):
        return _constant(np.full(assets, 1 / assets)), []
    if name == MINIMUM_VARIANCE:
        return _constant(minimum_variance(window, settings.long_only)), []
    if name == PLUG_IN:
        policy = plug_in_policy(make_env(ENV, env_arguments(window, settings, schedule)))
        return lambda step, wealth: policy.slope[:, 0] + policy.intercept / wealth, []
    return _learnt(name, window, settings, schedule)


def fit(name: str, window: np.ndarray, settings: BacktestSettings, schedule: Schedule) -> Plan:
    """Plan a horizon from scratch. So a decision needs nothing but the window, the settings and wealth."""
    is_traded = tradable(window)
    return Plan(*_fitted(name, window[:, is_traded], settings, schedule), is_traded, settings, schedule)


def untraded_note(names: list[str], is_traded: np.ndarray) -> list[str]:
    if is_traded.all():
        return []
    left_out = listed(name for name, is_kept in zip(names, is_traded, strict=True) if not is_kept)
    return [f"No position in {left_out}: the window's returns are constant, or follow exactly from other assets'."]
