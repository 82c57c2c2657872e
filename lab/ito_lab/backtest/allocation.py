"""The backtest's decision, taken on the last row of a history."""

import datetime
import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ito_agents.core.checks import check_choice, check_number
from ito_lab.backtest.learners import target_growth
from ito_lab.backtest.market import Prices, open_market
from ito_lab.backtest.report import describe, money, wrapped
from ito_lab.backtest.schedule import Schedule, frequency_warnings, settle
from ito_lab.backtest.settings import BUY_AND_HOLD, EQUAL_WEIGHT, BacktestSettings, changed
from ito_lab.backtest.strategies import check_agents, fit, untraded_note
from ito_lab.prices.request import counted, option
from ito_lab.rendering import terminal_table


@dataclass(frozen=True, eq=False)
class Allocation:
    """What to hold at the prices of `date`. `table` has a row for each asset: weight, amount, price and units.

    Amounts are before the cost of trading to them. A negative one is a short position, and negative `cash` a loan.
    `rows_left` counts to the next horizon's start. `rebalance_due` is False on a row that the backtest would skip.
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

    @property
    def weights(self) -> pd.Series:
        return self.table["weight"]

    @property
    def amounts(self) -> pd.Series:
        return self.table["amount"]

    @property
    def cash(self) -> float:
        return self.wealth - float(self.amounts.sum())

    def __str__(self) -> str:
        rows = [
            [name, f"{weight:z.2%}", money(amount, self.wealth), f"{price:,.7g}", f"{units:z,.6g}"]
            for name, weight, amount, price, units in self.table.itertuples()
        ]
        rows.append(["(cash)", f"{self.cash / self.wealth:z.2%}", money(self.cash, self.wealth), "", ""])
        opening = (
            f"What {self.strategy} holds on {self.date:%Y-%m-%d} with a wealth of {self.wealth:,.10g}. "
            + describe(self.settings)
        )
        closing = (
            f"The horizon began on {self.horizon_start:%Y-%m-%d}, aims at a mean wealth of "
            f"{money(self.target_wealth, self.wealth)}, and ends in {counted(self.rows_left, 'row')}."
        )
        if not self.rebalance_due:
            closing += " No rebalancing is due: on this row the backtest keeps what it holds."
        return "\n\n".join([wrapped(opening), terminal_table(["asset", *self.table.columns], rows), wrapped(closing)])


def allocate(
    prices: Prices,
    settings: BacktestSettings | None = None,
    *,
    wealth: float = 1.0,
    horizon_start: str | datetime.date | None = None,
    start_wealth: float | None = None,
    strategy: str | None = None,
    **changes: Any,
) -> Allocation:
    """Say what to hold after the last row of `prices`, exactly as `backtest` would decide it there.

    `wealth` is today's, before trading. The current horizon began on `horizon_start` with `start_wealth`; by default
    a new one begins today. `strategy` defaults to the first agent. Pass a backtest's `settings` to reuse them.
    """
    wealth = check_number(option("wealth"), wealth, above=0)
    market, _, settings = open_market(prices, changed(settings, changes))
    strategy = check_choice("strategy", strategy or settings.strategies[0], settings.strategies)
    if strategy == BUY_AND_HOLD:
        raise ValueError(f"{BUY_AND_HOLD} never trades again after it has bought. It buys what {EQUAL_WEIGHT} holds.")
    dates, start = market.dates, _start_row(market.dates, horizon_start)
    schedule = settle(dates[: start + 1], settings, len(market.names), rows_after=0)
    settings, step = schedule.recorded_in(settings), len(dates) - 1 - start
    start_wealth = _start_wealth(start_wealth, wealth, dates[start:], schedule)

    window = market.window_up_to(start, schedule)
    check_agents([name for name in settings.agents if name == strategy], window, settings, schedule)
    plan = fit(strategy, window, settings, schedule)
    weights, latest = plan.weights(step, wealth / start_wealth), market.prices[-1]
    columns = {"weight": weights, "amount": weights * wealth, "price": latest, "units": weights * wealth / latest}
    found = (*frequency_warnings(dates, schedule), *plan.notes, *untraded_note(market.names, plan.is_traded))
    for message in found:
        warnings.warn(message, stacklevel=2)
    return Allocation(
        strategy=strategy,
        date=dates[-1],
        table=pd.DataFrame(columns, pd.Index(market.names, name="asset")).loc[list(settings.assets or ())],
        wealth=wealth,
        horizon_start=dates[start],
        start_wealth=start_wealth,
        target_wealth=start_wealth * target_growth(settings, schedule),
        rows_left=schedule.horizon - step,
        rebalance_due=step % settings.rebalance_every == 0,
        settings=settings,
        warnings=found,
    )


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
