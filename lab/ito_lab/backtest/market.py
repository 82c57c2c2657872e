"""The prices that strategies trade."""

import os
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BacktestSettings
from ito_lab.prices import PriceHistory, load_prices
from ito_lab.prices.request import listed, option

Prices: TypeAlias = PriceHistory | pd.DataFrame | pd.Series | str | os.PathLike[str]

_LEAST_MOVE = 1e-12  # of a return's standard deviation: anything less is rounding
_LEAST_OWN_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Market:
    """`prices` is `(rows, assets)`, with the columns in the order of `names`, which is alphabetical.

    A learner's random numbers go by column, and a file's order of assets can depend on its latest rows.
    """

    dates: pd.DatetimeIndex
    names: list[str]
    prices: np.ndarray

    def window_up_to(self, row: int, schedule: Schedule) -> np.ndarray:
        """The only prices that a strategy sees when it is fitted on `row`."""
        return self.prices[row - schedule.window : row + 1]


def open_market(prices: Prices, settings: BacktestSettings) -> tuple[Market, PriceHistory, BacktestSettings]:
    """Also returns the settings with the assets filled in, and the frequency if the loader was told it."""
    if isinstance(prices, PriceHistory):
        history, assets = prices, list(prices.prices.columns if settings.assets is None else settings.assets)
        if missing := [name for name in assets if name not in history.prices]:
            raise ValueError(f"There are no prices for {listed(missing)}. Choose from: {listed(history.prices, 30)}.")
        if not 0 < len(assets) == len(set(assets)):
            raise ValueError(f"{option('assets')} must name at least one asset, and each only once.")
    else:
        history = load_prices(prices, assets=settings.assets)
        assets = list(history.prices.columns)
    periods = settings.periods_per_year or (history.periods_per_year if history.is_frequency_given else None)
    names = sorted(assets)
    market = Market(history.prices.index, names, np.ascontiguousarray(history.prices[names], dtype=np.float64))
    return market, history, replace(settings, assets=assets, periods_per_year=periods)


def tradable(window: np.ndarray) -> np.ndarray:
    """Which assets have a risk of their own in this window.

    One whose returns are constant, or follow exactly from the earlier columns', would look like free money.
    """
    returns = window[1:] / window[:-1]
    centred = (returns - returns.mean(axis=0)) / np.sqrt(len(returns))
    spread = np.linalg.norm(centred, axis=0)
    is_kept = spread > _LEAST_MOVE
    own_spread = np.abs(np.diag(np.linalg.qr(centred[:, is_kept], mode="r")))
    is_kept[is_kept] = own_spread > _LEAST_OWN_SHARE * spread[is_kept]
    return is_kept
