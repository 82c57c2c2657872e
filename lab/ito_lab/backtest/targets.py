"""Pursuing a target for the mean return, as the paper does: the task, its limits, and the plug-in strategy."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import nnls

from ito_envs.solutions import plug_in_policy
from ito_lab.backtest.market import Window
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BacktestSettings
from ito_lab.backtest.strategy import Plan, Position, Strategy, constant_plan
from ito_lab.environments import make_env

ENV = "MeanVariance-v0"
_GRID = 2**0.25


def target_growth(settings: BacktestSettings, schedule: Schedule) -> float:
    """The factor by which wealth should grow over one horizon, on average."""
    return (1 + settings.target_return) ** (schedule.horizon * schedule.dt)


def env_arguments(prices: np.ndarray, rate: float, settings: BacktestSettings, schedule: Schedule) -> dict[str, Any]:
    """Wealth starts at 1 in every horizon, so at one interest rate all fits share one task and its compiled code."""
    years = schedule.horizon * schedule.dt
    return {
        "prices": prices,
        "dt": schedule.dt,
        "horizon": years,
        "interest_rate": rate,
        "target": target_growth(settings, schedule) * math.exp(-rate * years),
        "max_action": None,
    }


def prices_at_latest_rate(window: Window) -> np.ndarray:
    """Prices with the window's excess returns, had cash always earned what it does on the last row."""
    gaps = np.append(0.0, np.cumsum(window.rates[-1] - window.rates[:-1]))
    return window.prices * np.exp(gaps * window.schedule.dt)[:, None]


def best_allowed(window: Window) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the weights u that are best without limits to those that are best within them.

    The task's loss over a step is (w - u)' mean(R R') (w - u) plus a constant, for the excess returns R.
    """
    returns = window.excess_returns
    mean, moments = returns.mean(axis=0), returns.T @ returns / len(returns)

    def within_limits(wanted: np.ndarray) -> np.ndarray:
        if window.settings.long_only and wanted @ mean < 0:
            # Ahead of its aim, the rule wants to lose money. Cash does better than buying what is expected to fall.
            wanted = np.zeros(len(wanted))
        return wanted + 0.0 if window.limits.allow(wanted) else window.limits.best(moments, moments @ wanted)

    return within_limits


class TargetStrategy(Strategy):
    needs_whole_window = pursues_target = True

    def fit(self, window: Window) -> Plan:
        if math.expm1(window.rates[-1]) >= window.settings.target_return:
            return self.in_cash(window, "Cash alone met the target, so it took no risk.")
        return self.pursue(window)

    def in_cash(self, window: Window, *notes: str) -> Plan:
        return constant_plan(best_allowed(window)(np.zeros(len(window.names))), *notes)

    @abstractmethod
    def pursue(self, window: Window) -> Plan:
        """Plan for a target that needs risk."""


class PlugIn(TargetStrategy):
    description = (
        "Pursues the target with the least variance, as if the window's means and covariances were the true ones. "
        "It buys after losses."
    )

    def pursue(self, window: Window) -> Plan:
        slope, multiplier = _slope_and_multiplier(window)
        allowed_slope, returns = slope, window.excess_returns
        if window.settings.long_only:
            # Without short sales the best rule is that of the assets it holds (Li, Zhou and Lim, 2002).
            allowed_slope = nnls(returns, np.ones(len(returns)), maxiter=100 * len(slope))[0]
            if not allowed_slope.any():
                return self.in_cash(window)
            multiplier = _slope_and_multiplier(window.on(allowed_slope > 0))[1]
        within_limits = best_allowed(window)
        on_grid = cache(lambda sign, power: within_limits(sign * _GRID**power * slope))

        def rule(position: Position) -> np.ndarray:
            gap = multiplier / position.wealth - 1
            if gap == 0 or (gap < 0 and window.settings.long_only):
                return within_limits(0 * slope)
            if window.limits.allow(gap * allowed_slope):
                return gap * allowed_slope
            # The best weights are piecewise linear in the gap, so a few solves serve all of a horizon's rows.
            sign, power = np.sign(gap), math.floor(math.log(abs(gap), _GRID))
            share = (abs(gap) / _GRID**power - 1) / (_GRID - 1)
            return (1 - share) * on_grid(sign, power) + share * on_grid(sign, power + 1)

        return Plan(rule)


def _slope_and_multiplier(window: Window) -> tuple[np.ndarray, float]:
    """The best amounts are slope (multiplier - wealth)."""
    arguments = env_arguments(prices_at_latest_rate(window), window.rates[-1], window.settings, window.schedule)
    policy = plug_in_policy(make_env(ENV, arguments))
    slope = -policy.slope[:, 0]
    return slope, float(policy.intercept @ slope / (slope @ slope)) if slope.any() else 1.0
