"""The one account through which every strategy trades."""

import math

import numpy as np

from ito_lab.backtest.settings import BacktestSettings


def total(amounts: np.ndarray) -> float:
    """An exact sum, so that the zeros of assets that list later do not change even the last bit."""
    return math.fsum(amounts.tolist())


def wealth_after_costs(wealth: float, holdings: np.ndarray, weights: np.ndarray, cost: float) -> float:
    """Solve V = wealth - cost * sum |weights * V - holdings|, so that the weights hold once the costs are paid.

    The equation is convex and piecewise linear, so Newton's method ends on the root after at most one step for each
    kink. There is a positive root if the wealth would pay for closing the positions.
    """
    left = wealth
    for _ in range(len(weights) + 1):
        trades = weights * left - holdings
        excess = left + cost * total(np.abs(trades)) - wealth
        if excess <= 1e-15 * wealth:
            break
        left -= excess / (1 + cost * total(np.sign(trades) * weights))
    return float(left)


class Ledger:
    """Cash and holdings in currency, and what they were at the end of each row. After ruin all of it is zero."""

    def __init__(
        self, wealth: float, rates: np.ndarray, assets: int, settings: BacktestSettings, dt: float | np.ndarray
    ) -> None:
        """`rates` has the interest rate of each row, which cash earns for the `dt` years until the next."""
        rows = len(rates)
        self._cash, self._holdings = wealth, np.zeros(assets)
        self._cost = settings.cost
        self.years = np.broadcast_to(dt, rows - 1)
        self.lending = np.array([math.exp(rate * years) for rate, years in zip(rates, self.years, strict=False)])
        self._spread = settings.borrow_spread
        self.ruin_row: int | None = None
        self.wealth_before_trading, self.wealth = np.zeros(rows), np.zeros(rows)
        self.traded, self.weights = np.zeros(rows), np.zeros((rows, assets))

    @property
    def costs(self) -> np.ndarray:
        return self._cost * self.traded

    def open_row(self, row: int, price_ratios: np.ndarray | None) -> None:
        """Earn what the prices and interest did since the row before, if there is one."""
        if price_ratios is not None:
            spread = 1.0 if self._cash >= 0 else math.exp(self._spread * self.years[row - 1])
            self._cash *= self.lending[row - 1] * spread
            self._holdings = self._holdings * price_ratios
        if not np.abs(self._holdings).max() + abs(self._cash) < 1e300:
            raise FloatingPointError("Wealth overflows. Check the prices, and keep a cap on leverage.")
        wealth = float(self._cash + total(self._holdings))
        if wealth <= self._cost * total(np.abs(self._holdings)):  # nothing would be left after closing the positions
            self.ruin_row = row
            return
        self.wealth_before_trading[row] = self.wealth[row] = wealth
        self.weights[row] = self._holdings / wealth

    def trade(self, row: int, weights: np.ndarray) -> None:
        """Move to `weights` at the row's prices."""
        wealth = wealth_after_costs(self.wealth[row], self._holdings, weights, self._cost)
        holdings = weights * wealth
        self.traded[row] += total(np.abs(holdings - self._holdings))
        self.wealth[row], self.weights[row] = wealth, weights
        self._cash, self._holdings = wealth - total(holdings), holdings

    def close(self, row: int, is_closed: np.ndarray) -> None:
        """Close some positions at the row's prices, and leave the others as they are."""
        closed = self._holdings[is_closed]
        if closed.any():
            traded = total(np.abs(closed))
            self.traded[row] += traded
            self._cash += total(closed) - self._cost * traded
            self._holdings = np.where(is_closed, 0.0, self._holdings)
            self.wealth[row] -= self._cost * traded
            self.weights[row] = self._holdings / self.wealth[row]
