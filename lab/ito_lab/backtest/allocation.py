"""The backtest's decision, taken on the last row of a history."""

import datetime
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ito_agents.core.checks import check_choice, check_number
from ito_lab.backtest.ledger import total
from ito_lab.backtest.market import Market, Prices, open_market
from ito_lab.backtest.rates import check_coverage
from ito_lab.backtest.report import describe, money, wrapped
from ito_lab.backtest.schedule import Schedule, frequency_warnings, rebalancing_rows, settle
from ito_lab.backtest.settings import ANCHORED, EQUAL_WEIGHT, BacktestSettings, changed
from ito_lab.backtest.strategies import BUILT_IN, strategies_of
from ito_lab.backtest.strategy import Desk
from ito_lab.backtest.targets import target_growth
from ito_lab.backtest.trades import holdings_in, trade_table, units_after
from ito_lab.rendering import terminal_table
from ito_lab.tables.request import counted, listed, option

_MOST_ROUNDING = 0.1  # of wealth


@dataclass(frozen=True, eq=False)
class Allocation:
    """What to hold at the prices of one day. Printing it gives the terminal's report.

    Args:
        strategy: Whose decision this is.
        date: The day of the last prices.
        table: A row for each asset, with its weight, amount, price and units. A negative amount is a short position.
            Amounts are before the cost of trading to them.
        wealth: The wealth before trading, with any deposit.
        horizon_start: The day of the strategy's fit.
        start_wealth: The wealth on that day, scaled so that a deposit is no gain.
        target_wealth: The mean wealth at the horizon's end that a strategy with a target aims at.
        rows_left: The rows until the next horizon starts.
        rebalance_due: False on a row that the backtest would skip.
        settings: The settings, with the assets and the frequency filled in.
        warnings: What may make the result mislead.
        trades: If holdings were given, a row for each asset to trade, with its action, units, price, amount, cost and
            units_after. Sales are negative. It is empty on a day without a trade.
        pursues_target: Whether the weights depend on the gain since the horizon began.
    """

    strategy: str
    date: pd.Timestamp
    table: pd.DataFrame
    wealth: float
    horizon_start: pd.Timestamp
    start_wealth: float
    target_wealth: float
    rows_left: int
    rebalance_due: bool
    settings: BacktestSettings
    warnings: tuple[str, ...]
    trades: pd.DataFrame | None = None
    pursues_target: bool = True

    @property
    def weights(self) -> pd.Series:
        """The share of wealth in each asset."""
        return self.table["weight"]

    @property
    def amounts(self) -> pd.Series:
        """The money in each asset."""
        return self.table["amount"]

    @property
    def cash(self) -> float:
        """The money that is not invested, before the cost of trading. A negative amount is a loan."""
        return self.wealth - float(self.amounts.sum())

    def __str__(self) -> str:
        opening = (
            f"What {self.strategy} holds on {self.date:%Y-%m-%d} with a wealth of {money(self.wealth, self.wealth)}. "
            + describe(self.settings, with_target=self.pursues_target)
        )
        aim = f", aims at a mean wealth of {money(self.target_wealth, self.wealth)}," * self.pursues_target
        closing = (
            f"The horizon began on {self.horizon_start:%Y-%m-%d}{aim} and ends in {counted(self.rows_left, 'row')}."
        )
        return "\n\n".join([*self._what_to_do(), wrapped(opening), self._holdings_table(), wrapped(closing)])

    def _what_to_do(self) -> list[str]:
        day, anyway = f"{self.date:%Y-%m-%d}", f"To rebalance today all the same, set {option('rebalance_every')} to 1."
        if self.trades is None or self.trades.empty:
            if not self.rebalance_due:
                return [f"No trade on {day}. No rebalancing is due, so keep what you hold.\n{anyway}"]
            return [] if self.trades is None else [f"No trade on {day}. None would be worth making."]
        rows = [
            [
                row.Index,
                row.action,
                _units(abs(row.units)),
                f"{row.price:,.7g}",
                *(money(x, self.wealth) for x in (abs(row.amount), row.cost)),
            ]
            for row in self.trades.itertuples()
        ]
        heading = (
            f"{counted(len(rows), 'trade')} at the prices of {day}, for a cost of {money(self._cost, self.wealth)}:"
        )
        listing = [heading, terminal_table(["asset", "action", "units", "price", "amount", "cost"], rows)]
        if self.rebalance_due:
            return listing
        return [f"No rebalancing is due on {day}, so only what has stopped trading is sold.\n{anyway}", *listing]

    @property
    def _cost(self) -> float:
        return 0.0 if self.trades is None else float(self.trades["cost"].sum())

    def _holdings_table(self) -> str:
        """After a list of trades, it shows what they leave."""
        table, wealth = self.table.dropna(), self.wealth - self._cost
        scale = wealth / self.wealth
        rows = [
            [name, f"{weight:z.2%}", money(scale * amount, wealth), f"{price:,.7g}", _units(scale * units)]
            for name, weight, amount, price, units in table.itertuples()
        ]
        rows.append(["(cash)", f"{self.cash / self.wealth:z.2%}", money(scale * self.cash, wealth), "", ""])
        return terminal_table(["asset", *table.columns], rows)


def _units(number: float) -> str:
    return f"{number:z,.6g}" if abs(number) < 1e5 else f"{number:,.0f}"


def allocate(
    prices: Prices,
    settings: BacktestSettings | None = None,
    *,
    wealth: float | None = None,
    horizon_start: str | datetime.date | None = None,
    start_wealth: float | None = None,
    strategy: str | None = None,
    strategies: Mapping[str, Any] | None = None,
    holdings: Any = None,
    deposit: float = 0.0,
    whole_units: bool = False,
    **changes: Any,
) -> Allocation:
    """Say what to hold after the last row of a price history, exactly as `backtest` would decide it there.

    Args:
        prices: A data frame with dates, a `PriceHistory`, or anything else that `load_prices` takes.
        settings: How to trade. Pass a backtest's to reuse them.
        wealth: Today's wealth, before trading and before the deposit. The default is what the holdings are worth, or 1.
        horizon_start: The day on which the current horizon began. By default a new one begins today.
        start_wealth: The wealth on that day. Only a strategy that pursues a target needs it.
        strategy: Whose decision to take. The default is the first of your own strategies, or else the first agent.
        strategies: Your own, by name, as `backtest` takes them.
        holdings: What is held now: the units by asset, with "cash" for the money, or the path of such a table.
        deposit: Money paid in today, or taken out if negative. It does not count as a gain. It changes only the cash
            on a day when no rebalancing is due.
        whole_units: Whether to trade only whole units.
        **changes: Fields of `BacktestSettings`, as in `allocate(prices, long_only=True)`.

    Returns:
        The weights, amounts and units to hold. With `holdings`, `whole_units` or both, also the trades to make.
    """
    market, _, settings = open_market(prices, changed(settings, changes))
    choices = strategies_of(settings, strategies) | {ANCHORED: BUILT_IN[ANCHORED]}
    name = check_choice("strategy", strategy or next(iter(choices)), choices)
    if (chosen := choices[name]).trades_once:
        raise ValueError(f"{name} never trades again after it has bought. It buys what {EQUAL_WEIGHT} holds.")
    dates, start, latest = market.dates, _start_row(market.dates, horizon_start), np.nan_to_num(market.prices[-1])
    assets = int(market.is_quoted[start].sum())
    schedule = settle(dates[: start + 1], settings, assets, rows_after=0)
    settings, step = replace(schedule.recorded_in(settings), agents=tuple(settings.agents)), len(dates) - 1 - start
    found = check_coverage(settings.interest_rate, dates[start], dates[-1]) + frequency_warnings(dates, schedule)

    held, before = _position(market, holdings, wealth, found)
    wealth = before + check_number(option("deposit"), deposit)
    if not wealth > settings.cost * total(np.abs(held) * latest):
        raise ValueError(f"A wealth of {wealth:,.10g} leaves nothing to invest. Check the holdings and the deposit.")
    if start_wealth is None and not chosen.pursues_target:
        start_wealth = before
    start_wealth = (
        _start_wealth(start_wealth, before, dates[start:], schedule) * (wealth / before) if before else wealth
    )
    chosen.check(assets, settings, schedule)

    desk, held_weights = Desk(market, start, settings, schedule), held * latest / wealth
    is_due = rebalancing_rows(dates, start, schedule, settings.rebalance_every)[-1] or (step == 0 and not held.any())
    weights = None
    if is_due or holdings is None:
        weights = desk.decide(chosen, len(dates) - 1, wealth / start_wealth, held_weights)
    trades = None
    if holdings is not None or whole_units:
        after = units_after(market, held, wealth, weights, settings.cost, whole_units)
        trades = trade_table(market, held, after, settings.cost)
        reached = after * latest / (wealth - trades["cost"].sum())
        if weights is not None and (missed := total(np.abs(reached - weights))) > _MOST_ROUNDING:
            found.append(f"A whole unit is large beside this wealth: rounding moves {missed:.0%} of it.")
        if weights is None or whole_units:
            weights = reached
    if (is_stranded := (held != 0) & ~market.is_trading[-1]).any():
        found.append(
            f"No recent price for {listed(np.array(market.names)[is_stranded])}. It is valued and sold at its last "
            "price, which it may no longer fetch."
        )
    found += desk.notes(chosen)
    for message in found:
        warnings.warn(message, stacklevel=2)
    return Allocation(
        strategy=name,
        date=dates[-1],
        table=_table(market, np.asarray(weights), wealth).loc[list(settings.assets or ())],
        wealth=wealth,
        horizon_start=dates[start],
        start_wealth=start_wealth,
        target_wealth=start_wealth * target_growth(settings, schedule),
        rows_left=schedule.horizon - step,
        rebalance_due=bool(is_due),
        settings=settings,
        warnings=tuple(found),
        trades=trades,
        pursues_target=chosen.pursues_target,
    )


def _table(market: Market, weights: np.ndarray, wealth: float) -> pd.DataFrame:
    prices, amounts = market.prices[-1], weights * wealth
    columns = {"weight": weights, "amount": amounts, "price": prices, "units": np.nan_to_num(amounts / prices)}
    return pd.DataFrame(columns, pd.Index(market.names, name="asset"))


def _position(market: Market, holdings: Any, wealth: float | None, found: list[str]) -> tuple[np.ndarray, float]:
    """The units that are held, and the wealth before any deposit."""
    if wealth is not None:
        wealth = check_number(option("wealth"), wealth, above=0)
    if holdings is None:
        return np.zeros(len(market.names)), wealth or 1.0
    units, cash = holdings_in(market, holdings)
    worth = total(units * np.nan_to_num(market.prices[-1])) + (cash or 0.0)
    if cash is None and wealth is None:
        found.append(f"The holdings state no cash, so there is none. Add a row named cash, or give {option('wealth')}.")
    if cash is not None and wealth is not None and abs(wealth - worth) > 1e-6 * wealth:
        raise ValueError(
            f"The holdings are worth {worth:,.10g} with their cash, not {wealth:,.10g}. Leave out {option('wealth')}, "
            f"and give any new money as {option('deposit')}."
        )
    if wealth is None and not worth >= 0:
        raise ValueError(
            f"The holdings are worth {worth:,.10g}, which is less than nothing. Check their signs and cash."
        )
    return units, wealth or worth


def _start_row(dates: pd.DatetimeIndex, given: str | datetime.date | None) -> int:
    """The row of the date, or on a holiday that of the latest prices then known."""
    if given is None:
        return len(dates) - 1
    try:
        day = pd.Timestamp(datetime.datetime.fromisoformat(str(given).strip()).date())
    except ValueError:
        raise ValueError(f"{option('horizon_start')} must be a date as YYYY-MM-DD, not {given!r}.") from None
    if not dates[1] <= day <= dates[-1]:
        raise ValueError(
            f"{option('horizon_start')} is {day:%Y-%m-%d}, but the prices run from {dates[0]:%Y-%m-%d} to "
            f"{dates[-1]:%Y-%m-%d}. They must cover the window before it, and the days since."
        )
    return int(dates.searchsorted(day, side="right")) - 1


def _start_wealth(given: float | None, wealth: float, since: pd.DatetimeIndex, schedule: Schedule) -> float:
    """`since` are the dates from the horizon's start on."""
    if len(since) > schedule.horizon:
        latest = since[(len(since) - 1) // schedule.horizon * schedule.horizon]
        raise ValueError(
            f"The horizon that began on {since[0]:%Y-%m-%d} ended on {since[schedule.horizon]:%Y-%m-%d}. Set "
            f"{option('horizon_start')} to {latest:%Y-%m-%d} with that day's {option('start_wealth')}, or leave both "
            "out to begin a horizon today."
        )
    if given is None and len(since) > 1:
        raise ValueError(
            f"The allocation depends on the gain since the horizon began. Give the wealth on {since[0]:%Y-%m-%d} "
            f"as {option('start_wealth')}."
        )
    start_wealth = wealth if given is None else check_number(option("start_wealth"), given, above=0)
    if len(since) == 1 and abs(start_wealth - wealth) > 1e-9 * wealth:
        raise ValueError(
            f"The horizon begins on the last row, so {option('start_wealth')} must equal {option('wealth')}. "
            f"If it began earlier, set {option('horizon_start')}."
        )
    return start_wealth
