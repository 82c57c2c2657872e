"""The walk forward: fit on the trailing window, trade one horizon, and again."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ito_agents.core.checks import check_number
from ito_lab.backtest.ledger import Ledger
from ito_lab.backtest.market import Market, Prices, open_market
from ito_lab.backtest.rates import check_coverage
from ito_lab.backtest.result import BacktestResult
from ito_lab.backtest.schedule import frequency_warnings, rebalancing_rows, settle
from ito_lab.backtest.settings import BacktestSettings, changed
from ito_lab.backtest.strategies import strategies_of, with_able_agents
from ito_lab.backtest.strategy import Desk, Strategy
from ito_lab.tables.request import option


def backtest(
    prices: Prices,
    settings: BacktestSettings | None = None,
    *,
    wealth: float = 1.0,
    strategies: Mapping[str, Any] | None = None,
    progress_bar: bool = False,
    **changes: Any,
) -> BacktestResult:
    """Walk forward through a price history, net of costs, with the agents and the benchmarks.

    Args:
        prices: A data frame with dates, a `PriceHistory`, or anything else that `load_prices` takes.
        settings: How to trade. The default is `BacktestSettings()`.
        wealth: What each strategy starts with.
        strategies: Your own, by name. Each is a function from the prices so far to weights, or an object with
            `fit(returns)` and `weights_`, as skfolio's estimators are. The first is compared with all other strategies.
        progress_bar: Whether to show one.
        **changes: Fields of `BacktestSettings`, as in `backtest(prices, window=5, long_only=True)`.

    Returns:
        The tables of the backtest, which can print, plot and save themselves.
    """
    wealth = check_number(option("wealth"), wealth, above=0)
    market, history, settings = open_market(prices, changed(settings, changes))
    schedule = settle(market.dates, settings, market.most_at_once, rows_after=1 + settings.delay)
    settings, found = with_able_agents(schedule.recorded_in(settings), market.most_at_once, schedule)
    first, chosen = schedule.first, strategies_of(settings, strategies)
    found += check_coverage(settings.interest_rate, market.dates[first], market.dates[-1])

    is_due = rebalancing_rows(market.dates, first, schedule, settings.rebalance_every)
    accounts = {
        name: _Account(
            strategy,
            Ledger(wealth, market.rates[first:], len(market.names), settings, schedule.years(market.dates[first:])),
            first,
            settings.delay,
        )
        for name, strategy in chosen.items()
    }
    notes: dict[tuple[str, int], list[str]] = {}
    for start in tqdm(range(first, len(market.dates), schedule.horizon), unit="horizon", disable=not progress_bar):
        desk = Desk(market, start, settings, schedule)
        for name, account in accounts.items():
            account.trade_horizon(range(start, min(start + schedule.horizon, len(market.dates))), is_due, market, desk)
            notes[name, start - first] = desk.notes(account.strategy)

    ledgers = {name: account.ledger for name, account in accounts.items()}
    found += frequency_warnings(market.dates, schedule)
    descriptions = {name: strategy.description for name, strategy in chosen.items()}
    result = BacktestResult(history, market, settings, schedule, ledgers, notes, found, descriptions=descriptions)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


@dataclass
class _Account:
    """A strategy, its ledger from the market's row `first` on, and its orders by the row that fills them."""

    strategy: Strategy
    ledger: Ledger
    first: int
    delay: int
    orders: dict[int, np.ndarray] = field(default_factory=dict)

    def trade_horizon(self, rows: range, is_due: np.ndarray, market: Market, desk: Desk) -> None:
        ledger, before = self.ledger, self.ledger.wealth_before_trading
        for row in rows:
            line = row - self.first
            if ledger.ruin_row is None:
                ledger.open_row(line, market.price_ratios[row] if line else None)
            if ledger.ruin_row is not None:
                return
            self._fill(row, market)
            if line == 0 or (is_due[row] and not self.strategy.trades_once):
                growth = before[line] / before[rows.start - self.first]
                if (weights := desk.decide(self.strategy, row, growth, ledger.weights[line])) is not None:
                    self.orders[row + self.delay] = weights
                    self._fill(row, market)
            ledger.close(line, ~market.is_trading[row])

    def _fill(self, row: int, market: Market) -> None:
        if row in self.orders:
            self.ledger.trade(row - self.first, np.where(market.is_trading[row], self.orders.pop(row), 0.0))
