"""The anchored agent: a reference portfolio, tilted as far as the evidence carries, and traded with patience."""

import math
from dataclasses import dataclass, fields
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtri

from ito_agents.core.checks import check_choice, check_number
from ito_lab.backtest.benchmarks import REFERENCES
from ito_lab.backtest.limits import Limits
from ito_lab.backtest.market import Window
from ito_lab.backtest.schedule import Schedule, rows_between_trades
from ito_lab.backtest.settings import ANCHORED, BacktestSettings
from ito_lab.backtest.strategy import Plan, Position, Strategy, constant_plan

PATIENCES = 2.0 ** np.arange(-4, 3)  # years
_LEAST_STEP = 0.1  # of the way to the aim: a shorter trade is not worth an order
_MOST_IDLE = 0.02  # of wealth, in cash beyond the aim's


@dataclass(frozen=True, kw_only=True)
class AnchoredSettings:
    """`reference_sharpe` is the reference's Sharpe ratio in the long run, which is assumed and not estimated.

    `significance` is the share of windows in which luck alone would move the agent away from the reference.
    """

    reference_sharpe: float = 0.4
    significance: float = 0.15

    def __post_init__(self) -> None:
        check_number("anchored's reference_sharpe", self.reference_sharpe, above=0)
        if not 0 < check_number("anchored's significance", self.significance) < 1:
            raise ValueError(f"anchored's significance must lie between 0 and 1, not {self.significance:g}.")

    @classmethod
    def of(cls, settings: BacktestSettings) -> "AnchoredSettings":
        given = settings.agent_settings.get(ANCHORED, {})
        return cls(**{check_choice("setting of anchored", name, SETTING_NAMES): given[name] for name in given})


SETTING_NAMES = [entry.name for entry in fields(AnchoredSettings)]


@dataclass(frozen=True, eq=False)
class Aim:
    """The `weights` that maximise w . means - w' penalty w / 2 per year. `gradient` is nonzero where a limit binds."""

    weights: np.ndarray
    penalty: np.ndarray
    gradient: np.ndarray

    def losses(self, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Holding `weights + k gaps` loses k linear + k^2 quadratic / 2 a year. Returns the two, for each row."""
        return np.maximum(-gaps @ self.gradient, 0.0), ((gaps @ self.penalty) * gaps).sum(axis=-1)


def kept_share(linear: np.ndarray, quadratic: np.ndarray, cost: np.ndarray, patience: np.ndarray | float) -> np.ndarray:
    """The share k of a gap to leave open, if closing all of it costs `cost`.

    k minimises (1 - k) cost + patience (k linear + k^2 quadratic / 2): a trade must pay within `patience` years.
    """
    kept = np.maximum(cost / patience - linear, 0.0) / np.maximum(quadratic, 1e-300)
    return np.where(kept > 1 - _LEAST_STEP, 1.0, kept)


def learn_patience(aim: Aim, returns: np.ndarray, cost: float, dt: float) -> float:
    """Replay the window's returns with each patience, and keep the one that lost least to costs and to gaps."""
    held, lost = np.tile(aim.weights, (len(PATIENCES), 1)), np.zeros(len(PATIENCES))
    for step in returns:
        wealth = np.maximum(1 + held @ step, 0.1)  # the replay plays on after a ruin
        gaps = held * (1 + step) / wealth[:, None] - aim.weights
        (linear, quadratic), whole_cost = aim.losses(gaps), cost * np.abs(gaps).sum(axis=1)
        kept = kept_share(linear, quadratic, whole_cost, PATIENCES)
        lost += (1 - kept) * whole_cost + dt * kept * (linear + kept * quadratic / 2)
        held = aim.weights + kept[:, None] * gaps
    return float(PATIENCES[np.argmin(lost)])


def credible_alphas(returns: np.ndarray, reference: np.ndarray, significance: float) -> np.ndarray:
    """The mean returns per step that the reference does not explain, shrunk by how easily luck could have given them.

    F is the statistic of Gibbons, Ross and Shanken (1989). The share 1 - F_critical / F is kept, if it is positive,
    times (1 - assets / rows)^2 for the error in the covariances.
    """
    rows, assets = returns.shape
    if assets < 2 or rows < assets + 3 or not reference.any():
        return np.zeros(assets)
    mean, covariance = returns.mean(axis=0), np.cov(returns.T, ddof=0)
    variance = reference @ covariance @ reference
    alphas = mean - covariance @ reference * (reference @ mean) / variance
    appraisal = alphas @ np.linalg.solve(covariance, alphas)
    statistic = (rows - assets) / (assets - 1) * appraisal / (1 + (reference @ mean) ** 2 / variance)
    critical = fdtri(assets - 1, rows - assets, 1 - significance)
    return alphas * (1 - critical / max(statistic, critical)) * (1 - assets / rows) ** 2


def find_aim(
    reference: np.ndarray, alphas: np.ndarray, covariance: np.ndarray, sharpe: float, limits: Limits, spread: float
) -> Aim:
    """The means are those that make the reference best, plus the alphas. All are per year.

    The aversion to variance is that of the reference's holder, raised until the aim is no riskier than the reference.
    """
    variance = reference @ covariance @ reference
    least = sharpe / math.sqrt(variance)
    means = least * covariance @ reference + alphas
    if not alphas.any():
        return Aim(reference, least * covariance, 0 * alphas)
    best = cache(lambda aversion: limits.best(aversion * covariance, means, loan_cost=spread))

    def excess_risk(aversion: float) -> float:
        return math.log(max(best(aversion) @ covariance @ best(aversion) / variance, 1e-12))

    # Without limits this aversion gives exactly the reference's variance.
    most = math.sqrt(means @ np.linalg.lstsq(covariance, means)[0] / variance)
    if excess_risk(most) >= 0:
        aversion = most
    else:
        aversion = least if excess_risk(least) <= 0 else brentq(excess_risk, least, most, rtol=1e-3)
    return Aim(best(aversion), aversion * covariance, means - aversion * covariance @ best(aversion))


def _returns_and_covariance(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Before it lists, an asset counts as the average one, with an average risk of its own."""
    returns, is_known = window.excess_returns, ~np.isnan(window.excess_returns)
    average = np.nansum(returns, axis=1, keepdims=True) / np.maximum(is_known.sum(axis=1, keepdims=True), 1)
    returns = np.where(is_known, returns, average)
    own_variance = np.square(returns - average).sum() / max(is_known.sum(), 1)
    covariance = np.cov(returns.T) + np.diag(own_variance * (1 - is_known.mean(axis=0)))
    return returns, covariance * window.schedule.periods_per_year


class Anchored(Strategy):
    description = (
        "Holds the reference portfolio, and leaves it only as far as the window's evidence carries. "
        "It trades when a trade is worth its cost, and has no target."
    )

    def check(self, assets: int, settings: BacktestSettings, schedule: Schedule) -> None:
        AnchoredSettings.of(settings)

    def fit(self, window: Window) -> Plan:
        settings, schedule, own = window.settings, window.schedule, AnchoredSettings.of(window.settings)
        reference = REFERENCES[settings.reference_name].weights(window)
        returns, covariance = _returns_and_covariance(window)
        if not reference @ covariance @ reference > 0:
            return constant_plan(reference)
        # A short history is no evidence, and the alpha of bills is only a wrong interest rate.
        is_tested = window.is_whole & ~window.is_riskless
        alphas = np.zeros(len(reference))
        alphas[is_tested] = credible_alphas(returns[:, is_tested], reference[is_tested], own.significance) / schedule.dt
        limits = window.limits.pinned(~is_tested, reference)
        aim = find_aim(reference, alphas, covariance, own.reference_sharpe, limits, settings.borrow_spread)
        if settings.cost == 0:
            return constant_plan(aim.weights)
        rows = rows_between_trades(schedule, settings.rebalance_every)
        between_trades = np.multiply.reduceat(1 + returns, np.arange(0, len(returns), rows)) - 1
        patience = learn_patience(aim, between_trades, settings.cost, rows * schedule.dt)

        def rule(position: Position) -> np.ndarray | None:
            if not position.weights.any():  # a first purchase costs the same now as later
                return aim.weights
            gaps = position.weights - aim.weights
            if has_idle_cash := gaps.sum() < -_MOST_IDLE:  # so does investing a deposit: it goes where most is lacking
                lacking = np.minimum(gaps, 0.0)
                gaps = gaps - lacking * gaps.sum() / lacking.sum()
            kept = kept_share(*aim.losses(gaps), settings.cost * np.abs(gaps).sum(), patience)
            if kept == 1 and not has_idle_cash and window.limits.allow(position.weights):
                return None
            return window.limits.nearest(aim.weights + kept * gaps)

        return Plan(rule)
