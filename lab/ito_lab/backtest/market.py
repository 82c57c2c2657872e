"""The prices that strategies trade, and the window of them that a strategy is shown."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from ito_lab.backtest.asset_tables import spelled_as
from ito_lab.backtest.limits import Limits, limits_of
from ito_lab.backtest.rates import rates_on
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BacktestSettings
from ito_lab.prices import PriceHistory, load_prices
from ito_lab.tables.request import listed, option

Prices: TypeAlias = PriceHistory | pd.DataFrame | pd.Series | str | os.PathLike[str]

MOST_ASSETS, MOST_PRICES = 2000, 10_000_000
_LEAST_MOVE = 1e-12  # of a return's standard deviation: anything less is rounding
_LEAST_OWN_SHARE = 1e-6
_FROZEN_ROWS, _FROZEN_DAYS = 5, 92  # a price that stands still for longer than both is no longer quoted
_MOST_MISSING = 0.1  # of a window that counts as whole
_RISKLESS = 0.01  # a volatility per year that bills stay below, and bonds above


@dataclass(frozen=True, eq=False)
class Window:
    """The only prices that a strategy is fitted to: those of the assets that it may hold, up to the day of the fit.

    `prices` is `(rows, assets)`, with NaN before an asset's first price. `is_whole` marks the assets that have a price
    throughout. `rates` has the interest rate on each row.
    """

    dates: pd.DatetimeIndex
    names: list[str]
    prices: np.ndarray
    is_whole: np.ndarray
    rates: np.ndarray
    limits: Limits
    settings: BacktestSettings
    schedule: Schedule

    def on(self, is_kept: np.ndarray) -> "Window":
        if is_kept.all():
            return self
        names, prices = [self.names[at] for at in np.flatnonzero(is_kept)], self.prices[:, is_kept]
        limits = self.limits.on(is_kept)
        return replace(
            self, names=names, prices=np.ascontiguousarray(prices), is_whole=self.is_whole[is_kept], limits=limits
        )

    @cached_property
    def excess_returns(self) -> np.ndarray:
        """Each step's discounted return, `(rows - 1, assets)`."""
        return self.prices[1:] / self.prices[:-1] / np.exp(self.rates[:-1, None] * self.schedule.dt) - 1

    @cached_property
    def is_riskless(self) -> np.ndarray:
        """Which assets are more like cash than like an investment."""
        spread = (self.prices[1:] / self.prices[:-1]).std(axis=0)
        return self.is_whole & (spread * np.sqrt(self.schedule.periods_per_year) < _RISKLESS)


@dataclass(frozen=True, eq=False)
class Market:
    """`prices` is `(rows, assets)`, with the columns in the order of `names`, which is alphabetical.

    A learner's random numbers go by column, and a file's order of assets can depend on its latest rows.
    An asset's price is NaN before its first, and its last one wherever it has stopped. `is_quoted` says where the
    source has a recent price, and `is_trading` where that price also moves.
    """

    dates: pd.DatetimeIndex
    names: list[str]
    prices: np.ndarray
    is_quoted: np.ndarray
    rates: np.ndarray
    limits: Limits

    @cached_property
    def is_trading(self) -> np.ndarray:
        rows, days = np.arange(len(self.dates))[:, None], self.dates.to_numpy().astype("datetime64[D]").astype(int)
        last_move = np.maximum.accumulate(np.where(np.diff(self.prices, axis=0, prepend=np.nan) != 0, rows, 0), axis=0)
        return self.is_quoted & ((rows - last_move < _FROZEN_ROWS) | (days[rows] - days[last_move] < _FROZEN_DAYS))

    @cached_property
    def trading_since(self) -> np.ndarray:
        """The row from which each asset has traded without a break. It is a later row where the asset does not."""
        return np.maximum.accumulate(np.where(self.is_trading, 0, np.arange(len(self.dates))[:, None] + 1), axis=0)

    @cached_property
    def price_ratios(self) -> np.ndarray:
        """Each price over the one before it, and 1 where there is none."""
        return np.nan_to_num(np.vstack([np.ones(len(self.names)), self.prices[1:] / self.prices[:-1]]), nan=1.0)

    @property
    def most_at_once(self) -> int:
        return int(self.is_quoted.sum(axis=1).max())

    def window_up_to(self, row: int, is_open: np.ndarray, settings: BacktestSettings, schedule: Schedule) -> Window:
        """The window that ends on `row`, of the open assets that have a risk of their own."""
        rows = slice(row - schedule.window, row + 1)
        prices = self.prices[rows]
        is_whole = ~np.isnan(prices[0]) & (self.is_quoted[rows].mean(axis=0) >= 1 - _MOST_MISSING)
        is_kept = is_open.copy()
        is_kept[is_open & is_whole] = _has_own_risk(prices[:, is_open & is_whole])
        every = Window(
            self.dates[rows], self.names, prices, is_whole, self.rates[rows], self.limits, settings, schedule
        )
        return every.on(is_kept)


def open_market(prices: Prices, settings: BacktestSettings) -> tuple[Market, PriceHistory, BacktestSettings]:
    """Also returns the settings with the assets filled in, and the frequency if the loader was told it."""
    if isinstance(prices, PriceHistory):
        history, assets = prices, list(prices.prices.columns if settings.assets is None else settings.assets)
        if missing := [name for name in assets if name not in history.prices]:
            raise ValueError(f"There are no prices for {listed(missing)}. Choose from: {listed(history.prices, 30)}.")
        if not 0 < len(assets) == len(set(assets)):
            raise ValueError(f"{option('assets')} must name at least one asset, and each only once.")
    else:
        history = load_prices(prices, assets=settings.assets, all_rows=True)
        assets = list(history.prices.columns)
    names = sorted(assets)
    table = history.prices[names]
    if table.size > MOST_PRICES or table.count(axis=1).max() > MOST_ASSETS:
        raise ValueError(
            f"The history is too large: the limits are {MOST_ASSETS:,} assets at a time and {MOST_PRICES:,} prices. "
            f"Choose fewer {option('assets')}, or a later {option('start')}."
        )
    reference = settings.reference
    if not isinstance(reference, str):
        reference = {spelled_as(name, names, option("reference")): weight for name, weight in reference.items()}
    market = Market(
        dates=table.index,
        names=names,
        prices=np.ascontiguousarray(table.ffill(), dtype=np.float64),
        is_quoted=table.notna().to_numpy(),
        rates=rates_on(table.index, settings.interest_rate),
        limits=limits_of(settings, names),
    )
    periods = settings.periods_per_year or (history.periods_per_year if history.is_frequency_given else None)
    return market, history, replace(settings, assets=assets, periods_per_year=periods, reference=reference)


def _has_own_risk(prices: np.ndarray) -> np.ndarray:
    """An asset whose returns are constant, or follow exactly from the earlier columns', would look like free money."""
    returns = prices[1:] / prices[:-1]
    centred = (returns - returns.mean(axis=0)) / np.sqrt(len(returns))
    spread = np.linalg.norm(centred, axis=0)
    is_kept = spread > _LEAST_MOVE
    own_spread = np.abs(np.diag(np.linalg.qr(centred[:, is_kept], mode="r")))
    is_kept[is_kept] = own_spread > _LEAST_OWN_SHARE * spread[is_kept]
    return is_kept
