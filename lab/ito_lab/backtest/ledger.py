"""The one account through which every strategy trades."""

import math

import numpy as np

from ito_lab.backtest.settings import BacktestSettings


def wealth_after_costs(wealth: float, holdings: np.ndarray, weights: np.ndarray, cost: float) -> float:
    """Solve V = wealth - cost * sum |weights * V - holdings|, so that the weights hold once the costs are paid.

    The equation is convex and piecewise linear, so Newton's method ends on the root after at most one step for each
    kink. There is a positive root if the wealth would pay for closing the positions.
    """
    left = wealth
    for _ in range(len(weights) + 1):
        trades = weights * left - holdings
        excess = left + cost * np.abs(trades).sum() - wealth
        if excess <= 1e-15 * wealth:
            break
        left -= excess / (1 + cost * (np.sign(trades) @ weights))
    return float(left)


class Ledger:
    """Cash and holdings in currency, and what they were at the end of each row. After ruin all of it is zero."""

    def __init__(self, wealth: float, rows: int, assets: int, settings: BacktestSettings, dt: float) -> None:
        self._cash, self._holdings = wealth, np.zeros(assets)
        self._cost = settings.cost
        self._lending = math.exp(settings.interest_rate * dt)
        self._borrowing = math.exp((settings.interest_rate + settings.borrow_spread) * dt)
        self.ruin_row: int | None = None
        self.wealth_before_trading, self.wealth = np.zeros(rows), np.zeros(rows)
        self.traded, self.weights = np.zeros(rows), np.zeros((rows, assets))

    @property
    def costs(self) -> np.ndarray:
        return self._cost * self.traded

    def open_row(self, row: int, price_ratios: np.ndarray | None) -> None:
        """Earn what the prices and interest did since the row before, if there is one."""
        if price_ratios is not None:
            self._cash *= self._lending if self._cash >= 0 else self._borrowing
            self._holdings = self._holdings * price_ratios
        wealth = float(self._cash + self._holdings.sum())
        if not math.isfinite(wealth):
            raise FloatingPointError("Wealth overflows. Check the prices, and keep a cap on leverage.")
        if wealth <= self._cost * np.abs(self._holdings).sum():  # nothing would be left after closing the positions
            self.ruin_row = row
            return
        self.wealth_before_trading[row] = self.wealth[row] = wealth
        self.weights[row] = self._holdings / wealth

    def trade(self, row: int, weights: np.ndarray) -> None:
        """Move to `weights` at the row's prices."""
        wealth = wealth_after_costs(self.wealth[row], self._holdings, weights, self._cost)
        holdings = weights * wealth
        self.traded[row] = np.abs(holdings - self._holdings).sum()
        self.wealth[row], self.weights[row] = wealth, weights
        self._cash, self._holdings = wealth - holdings.sum(), holdings
