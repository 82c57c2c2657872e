"""The figures of a backtest. docs/backtest.md gives each formula."""

import math
from typing import Any

import numpy as np
import pandas as pd

from ito_lab.backtest.ledger import Ledger

LEAST_RETURNS_FOR_INTERVAL = 20
_RESAMPLES = 2000
_WORST_SHARE = 0.05
_ROUNDING = 1e-12  # a smaller standard deviation of returns is no risk

Interval = tuple[float | None, float | None, float | None]  # the estimate, and its 95% interval


def wealth_path(ledger: Ledger) -> np.ndarray:
    """Wealth up to the end or to ruin. It starts before the first trade, so that the first return bears its cost."""
    end = None if ledger.ruin_row is None else ledger.ruin_row + 1
    return np.append(ledger.wealth_before_trading[0], ledger.wealth[1:end])


def returns_of(ledger: Ledger) -> np.ndarray:
    path = wealth_path(ledger)
    return path[1:] / path[:-1] - 1


def excess_returns_of(ledger: Ledger) -> np.ndarray:
    returns = returns_of(ledger)
    return returns - (ledger.lending[: len(returns)] - 1)


def rows_per_year(ledger: Ledger) -> float:
    """On average, up to the end or to ruin."""
    return 1 / float(ledger.years[: len(returns_of(ledger))].mean())


def drawdown(wealth: np.ndarray) -> np.ndarray:
    """The share of the highest wealth so far that has been lost."""
    return 1 - wealth / np.maximum.accumulate(wealth)


def _sharpe(mean: Any, variance: Any, periods_per_year: float) -> np.ndarray:
    """sqrt(periods per year) mean / standard deviation, and 0 without risk."""
    spread = np.sqrt(np.maximum(variance, 0.0))
    return math.sqrt(periods_per_year) * mean / np.where(spread > _ROUNDING, spread, np.inf)


def annual_sharpe(excess: np.ndarray, periods_per_year: float) -> float | None:
    if len(excess) < 2 or excess.std(ddof=1) <= _ROUNDING:
        return None
    return float(_sharpe(excess.mean(), excess.var(ddof=1), periods_per_year))


def block_length(count: int) -> int:
    return math.ceil(count ** (1 / 3) - 1e-9)


def _resampled_sharpes(excess: np.ndarray, periods_per_year: float) -> np.ndarray:
    """Politis and Romano's circular block bootstrap. Series of one length get the same blocks, so they stay paired."""
    count, length = len(excess), block_length(len(excess))
    starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, math.ceil(count / length)))
    blocks = np.lib.stride_tricks.sliding_window_view(np.resize(excess, count + length - 1), length)
    mean, square = ((blocks**power).mean(axis=1)[starts].mean(axis=1) for power in (1, 2))
    size = starts.shape[1] * length
    variance = np.where(square - mean**2 > 1e-12 * square, square - mean**2, 0.0)  # the subtraction leaves rounding
    return _sharpe(mean, variance * size / (size - 1), periods_per_year)


def sharpe_interval(excess: np.ndarray, periods_per_year: float, less: np.ndarray | None = None) -> Interval:
    """The annual Sharpe ratio of excess returns, or its difference from that of `less` on the rows that both have."""
    series = [excess] if less is None else [excess[: len(less)], less[: len(excess)]]
    estimates = [annual_sharpe(each, periods_per_year) for each in series]
    if None in estimates:
        return None, None, None
    signs = np.array([1.0, -1.0][: len(series)])
    estimate = float(signs @ np.array(estimates))
    if len(series[0]) < LEAST_RETURNS_FOR_INTERVAL:
        return estimate, None, None
    resampled = signs @ np.array([_resampled_sharpes(each, periods_per_year) for each in series])
    low, high = np.quantile(resampled, [0.025, 0.975])
    return estimate, float(low), float(high)


def share_of_wealth(amounts: np.ndarray, ledger: Ledger) -> np.ndarray:
    """Each row's amount over the wealth before that row's trade."""
    return amounts / np.where(ledger.wealth_before_trading > 0, ledger.wealth_before_trading, np.inf)


def figures_of(ledger: Ledger, lead: Ledger) -> dict[str, float | None]:
    """`lead` is the strategy that is compared with the others."""
    path, returns, weights = wealth_path(ledger), returns_of(ledger), ledger.weights[: ledger.ruin_row]
    periods_per_year = rows_per_year(ledger)
    years, excess = len(returns) / periods_per_year, excess_returns_of(ledger)
    sharpe = sharpe_interval(excess, periods_per_year)
    difference: Interval = (None, None, None)
    if ledger is not lead:
        difference = sharpe_interval(excess_returns_of(lead), periods_per_year, less=excess)
    with np.errstate(over="ignore"):  # a wrong price in a history of a few rows
        annual_return = float((path[-1] / path[0]) ** (1 / years) - 1)
    return {
        "final_wealth": float(path[-1]),
        "annual_return": annual_return,
        "annual_volatility": float(returns.std(ddof=1) * math.sqrt(periods_per_year)) if len(returns) > 1 else None,
        **dict(zip(("annual_sharpe", "sharpe_low", "sharpe_high"), sharpe, strict=True)),
        **dict(zip(("sharpe_difference", "difference_low", "difference_high"), difference, strict=True)),
        "max_drawdown": float(drawdown(path).max()),
        "gross_exposure": float(np.abs(weights).sum(axis=1).mean()),
        "net_exposure": float(weights.sum(axis=1).mean()),
        "annual_turnover": float(share_of_wealth(ledger.traded, ledger).sum() / years),
        "annual_cost": float(share_of_wealth(ledger.costs, ledger).sum() / years),
        "total_cost": float(ledger.costs.sum()),
    }


def risks_of(ledger: Ledger, reference: Ledger) -> dict[str, float | None]:
    """The mean loss on the worst rows, and how the strategy follows the reference on the rows that both have."""
    returns, own, other = returns_of(ledger), excess_returns_of(ledger), excess_returns_of(reference)
    own, other = own[: len(other)], other[: len(own)]
    has_risk = len(other) > 1 and other.std() > _ROUNDING
    return {
        "expected_shortfall": float(-np.sort(returns)[: math.ceil(_WORST_SHARE * len(returns) - 1e-9)].mean()),
        "beta": float(np.cov(own, other)[0, 1] / other.var(ddof=1)) if has_risk else None,
        "tracking_error": float((own - other).std(ddof=1) * math.sqrt(rows_per_year(ledger))) if len(own) > 1 else None,
    }


def yearly_returns(ledger: Ledger, dates: pd.DatetimeIndex) -> pd.Series:
    """A row's return counts in the year of its date. After ruin there is none."""
    returns = returns_of(ledger)
    return pd.Series(1 + returns).groupby(dates.year[1 : len(returns) + 1]).prod().rename_axis("year") - 1


def contributions(ledger: Ledger, asset_returns: np.ndarray) -> np.ndarray:
    """Each asset's part of the mean return per year, and last the rest: interest, less the costs."""
    returns = returns_of(ledger)
    parts = (ledger.weights[: len(returns)] * asset_returns[: len(returns)]).mean(axis=0)
    return np.append(parts, returns.mean() - parts.sum()) * rows_per_year(ledger)
