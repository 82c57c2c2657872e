"""The walk forward: fit on the trailing window, trade one horizon, and again."""

import warnings
from typing import Any

from tqdm.auto import tqdm

from ito_agents.core.checks import check_number
from ito_lab.backtest.ledger import Ledger
from ito_lab.backtest.market import Market, Prices, open_market
from ito_lab.backtest.result import BacktestResult
from ito_lab.backtest.schedule import Schedule, frequency_warnings, settle
from ito_lab.backtest.settings import BUY_AND_HOLD, CASH, BacktestSettings, changed
from ito_lab.backtest.strategies import check_agents, fit, untraded_note
from ito_lab.prices.request import option


def backtest(
    prices: Prices,
    settings: BacktestSettings | None = None,
    *,
    wealth: float = 1.0,
    progress_bar: bool = False,
    **changes: Any,
) -> BacktestResult:
    """Walk forward through `prices`, net of costs, with the agents and the benchmarks, each starting with `wealth`.

    `prices` is a data frame with dates, a `PriceHistory`, or anything else that `load_prices` takes. `changes` are
    fields of `BacktestSettings`, as in `backtest(prices, window=5, long_only=True)`.
    """
    wealth = check_number(option("wealth"), wealth, above=0)
    market, history, settings = open_market(prices, changed(settings, changes))
    schedule = settle(market.dates, settings, len(market.names), rows_after=1)
    settings = schedule.recorded_in(settings)
    check_agents(list(settings.agents), market.window_up_to(schedule.first, schedule), settings, schedule)

    rows = len(market.dates) - schedule.first
    ledgers = {name: Ledger(wealth, rows, len(market.names), settings, schedule.dt) for name in settings.strategies}
    notes: dict[tuple[str, int], list[str]] = {}
    for start in tqdm(range(0, rows, schedule.horizon), unit="horizon", disable=not progress_bar):
        for name, ledger in ledgers.items():
            notes[name, start] = _trade_horizon(name, ledger, start, market, settings, schedule)

    found = frequency_warnings(market.dates, schedule)
    result = BacktestResult(history, market, settings, schedule, ledgers, notes, found)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def _trade_horizon(
    name: str, ledger: Ledger, start: int, market: Market, settings: BacktestSettings, schedule: Schedule
) -> list[str]:
    """Trade from the ledger's row `start`, and return the notes on that horizon. Nothing here reads a later row."""
    prices, plan = market.prices[schedule.first :], None
    for step, row in enumerate(range(start, min(start + schedule.horizon, len(prices)))):
        if ledger.ruin_row is None:
            ledger.open_row(row, prices[row] / prices[row - 1] if row else None)
        if ledger.ruin_row is not None:
            break
        if step % settings.rebalance_every or (name == BUY_AND_HOLD and row):
            continue
        plan = plan or fit(name, market.window_up_to(schedule.first + start, schedule), settings, schedule)
        growth = ledger.wealth_before_trading[row] / ledger.wealth_before_trading[start]
        ledger.trade(row, plan.weights(step, growth))
    return [] if plan is None or name == CASH else plan.notes + untraded_note(market.names, plan.is_traded)
