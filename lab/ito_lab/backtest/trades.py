"""From what a user holds to what to buy and sell."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ito_lab.backtest.asset_tables import AMOUNT, UNITS, numbers_by_name, read_asset_table, spelled_as
from ito_lab.backtest.ledger import total, wealth_after_costs
from ito_lab.backtest.market import Market
from ito_lab.tables.request import option
from ito_lab.tables.words import key

_ROUNDING = 1e-9  # of wealth: a smaller trade is none


class Holdings(NamedTuple):
    units: np.ndarray  # in the market's order
    cash: float | None  # None if it was not stated


def read_holdings(path: str | os.PathLike[str], assets: list[str], decimal: str | None = None) -> pd.DataFrame:
    return read_asset_table(path, [UNITS, AMOUNT], decimal, assets)


def holdings_in(market: Market, given: Any) -> Holdings:
    """Rows for one asset add up. An amount counts where the units are not given."""
    if isinstance(given, str | os.PathLike):
        table = read_holdings(given, market.names)
    elif isinstance(given, pd.DataFrame) and {UNITS, AMOUNT} & set(given.columns):
        table = given.reindex(columns=[UNITS, AMOUNT]).astype(float)
        if (is_empty := table.isna().all(axis=1)).any():
            raise ValueError(f"In {option('holdings')}, {is_empty.idxmax()} has no units. Fill them in, or write 0.")
    else:
        table = pd.DataFrame({UNITS: numbers_by_name(given, option("holdings")), AMOUNT: np.nan})
    units, cash = np.zeros(len(market.names)), None
    for name, number, amount in table.itertuples():
        if key(str(name)) == "cash" and name not in market.names:
            cash = (cash or 0.0) + (number if np.isnan(amount) else amount)
        elif (amount if np.isnan(number) else number) != 0:
            column = market.names.index(spelled_as(str(name), market.names, option("holdings")))
            if np.isnan(price := market.prices[-1, column]):
                raise ValueError(f"{name} is held but has no price. Add its prices, or take it out of the holdings.")
            units[column] += amount / price if np.isnan(number) else number
    return Holdings(units, cash)


def units_after(
    market: Market, held: np.ndarray, wealth: float, weights: np.ndarray | None, cost: float, whole_units: bool
) -> np.ndarray:
    """The units to hold after trading to `weights`, as the ledger does. None only closes what has stopped trading."""
    if weights is None:
        return np.where(market.is_trading[-1], held, 0.0)
    prices = np.nan_to_num(market.prices[-1], nan=1.0)
    left = wealth_after_costs(wealth, held * prices, weights, cost)
    exact = weights * left / prices
    exact = np.where(np.abs(exact - held) * prices < _ROUNDING * wealth, held, exact)
    if not whole_units:
        return exact

    def is_affordable(units: np.ndarray) -> bool:
        """Rounding may neither borrow nor pass a cap."""
        after = wealth - cost * total(np.abs(units - held) * prices)
        is_paid = total(units * prices) - after <= max(0.0, left * (total(weights) - 1)) + _ROUNDING * wealth
        return is_paid and market.limits.caps_allow(units * prices / after)

    # Trades are whole, so a fraction of a unit stays until its position is closed.
    nearest = held + np.round(exact - held)
    smaller = held + np.where(exact > 0, np.floor(exact - held), np.ceil(exact - held))
    units, smaller = (np.where(each * exact > 0, each, 0.0) for each in (nearest, smaller))
    while not is_affordable(units) and (units != smaller).any():
        # Undo first what rounding put over its own cap, and then what it raised most.
        is_over = np.abs(units) * prices > np.where(units > 0, market.limits.high, -market.limits.low) * left
        raised = np.where(units != smaller, np.abs(units - exact) * prices + is_over * wealth, -1.0)
        units[np.argmax(raised)] = smaller[np.argmax(raised)]
    return units


def trade_table(market: Market, held: np.ndarray, after: np.ndarray, cost: float) -> pd.DataFrame:
    """A row for each asset that is traded. Sales are negative and come first, since they pay for the purchases."""
    units, prices = after - held, market.prices[-1]
    units = np.where(np.abs(units - units.round()) < 1e-9 * np.abs(units), units.round(), units)
    columns = {
        "action": np.where(units > 0, "buy", "sell"),
        "units": units,
        "price": prices,
        "amount": (units * prices).round(10),
        "cost": (cost * np.abs(units) * prices).round(10),
        "units_after": after,
    }
    return pd.DataFrame(columns, pd.Index(market.names, name="asset"))[units != 0].sort_values("amount", kind="stable")
