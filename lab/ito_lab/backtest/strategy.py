"""What a strategy is, and the one way in which both the backtest and `allocate` ask it for a decision."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ito_lab.backtest.limits import LimitsError
from ito_lab.backtest.market import Market, Window
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BacktestSettings
from ito_lab.tables.request import listed, option


@dataclass(frozen=True)
class Position:
    """Where an investor stands on a row."""

    step: int  # rows into the horizon
    wealth: float  # discounted, as a multiple of that at the horizon's start
    weights: np.ndarray  # what is held of the window's assets
    past: Callable[[], pd.DataFrame]  # a copy of their prices so far


@dataclass(frozen=True)
class Plan:
    """A rule from a position to allowed weights, or to None for no trade. `notes` are warnings about the fit."""

    rule: Callable[[Position], np.ndarray | None]
    notes: list[str] = field(default_factory=list)


def constant_plan(weights: np.ndarray, *notes: str) -> Plan:
    return Plan(lambda position: weights, list(notes))


class Strategy(ABC):
    """Makes a plan for each horizon from scratch, so that a decision needs nothing but the window and the position."""

    description: str
    needs_whole_window = False  # then it is not shown the assets that listed within the window
    pursues_target = False  # then its weights depend on the gain since the horizon began
    trades_once = False
    holds_assets = True

    def check(self, assets: int, settings: BacktestSettings, schedule: Schedule) -> None:  # noqa: B027
        """Refuse, before anything is fitted, what `fit` would refuse later."""

    @abstractmethod
    def fit(self, window: Window) -> Plan:
        """Plan a horizon. The window has at least one asset."""


class Desk:
    """Decides for any strategy within the horizon that begins on the row `start`. Nothing here reads a later row."""

    def __init__(self, market: Market, start: int, settings: BacktestSettings, schedule: Schedule) -> None:
        self._market, self._start, self._settings, self._schedule = market, start, settings, schedule
        self._years = schedule.years(market.dates[start : start + schedule.horizon])
        self._windows: dict[int, Window] = {}
        self._plans: dict[tuple[Strategy, int], tuple[Plan, np.ndarray, list[str]]] = {}

    def decide(self, strategy: Strategy, row: int, growth: float, held: np.ndarray) -> np.ndarray | None:
        """The weights to trade to, or None. Wealth has grown by the factor `growth` since the horizon began."""
        market = self._market
        interest = math.fsum((market.rates[self._start : row] * self._years[: row - self._start]).tolist())
        try:
            plan, columns, names = self._plan(strategy, row)
            position = Position(
                row - self._start, growth * math.exp(-interest), held[columns], lambda: self._past(row, names)
            )
            wanted = plan.rule(position)
        except LimitsError as error:
            raise ValueError(
                f"On {market.dates[row]:%Y-%m-%d}, with the assets that could be held then: {error}"
            ) from None
        if wanted is None and np.count_nonzero(held) == np.count_nonzero(position.weights):
            return None
        weights = np.zeros(len(held))
        weights[columns] = position.weights if wanted is None else wanted
        return weights

    def notes(self, strategy: Strategy) -> list[str]:
        plans = (plan for (owner, _), (plan, _, _) in self._plans.items() if owner is strategy)
        return list(dict.fromkeys(note for plan in plans for note in plan.notes)) if strategy.holds_assets else []

    def _plan(self, strategy: Strategy, row: int) -> tuple[Plan, np.ndarray, list[str]]:
        """When an asset stops trading, the plan is made again without it, on the same window."""
        is_open = self._market.trading_since[row] <= self._start
        count = int(is_open.sum())  # within a horizon it only falls, so it identifies the assets
        if (strategy, count) not in self._plans:
            if count not in self._windows:
                self._windows[count] = self._market.window_up_to(self._start, is_open, self._settings, self._schedule)
            window = self._windows[count]
            notes = self._cautions(window, is_open)
            if strategy.needs_whole_window and not window.is_whole.all():
                window = window.on(window.is_whole)
                notes.append("Assets without prices throughout the window were left out.")
            plan = strategy.fit(window) if window.names else constant_plan(np.zeros(0))
            columns = np.flatnonzero(np.isin(self._market.names, window.names))
            self._plans[strategy, count] = Plan(plan.rule, plan.notes + notes), columns, window.names
        return self._plans[strategy, count]

    def _cautions(self, window: Window, is_open: np.ndarray) -> list[str]:
        market, notes = self._market, []
        is_frozen = market.is_quoted[self._start] & ~market.is_trading[self._start]
        if left_out := sorted(set(np.array(market.names)[is_open | is_frozen]) - set(window.names)):
            notes.append(
                f"No position in {listed(left_out)}: the price stands still, or the window's returns are constant "
                "or follow exactly from other assets'."
            )
        if window.is_riskless.any():
            notes.append(
                f"Nearly free of risk: {listed(np.array(window.names)[window.is_riskless])}. Any gap between such an "
                "asset's yield and the interest rate looks like a sure gain, so the Sharpe ratio of a strategy that "
                f"holds much of it means nothing. Leave it out, and give its yield as {option('interest_rate')}."
            )
        return notes

    def _past(self, row: int, names: list[str]) -> pd.DataFrame:
        """In the user's order of assets. It is a copy, since a view would lead to the later rows."""
        market, shown = self._market, set(names)
        columns = {name: at for at, name in enumerate(market.names)}
        order = [name for name in self._settings.assets or () if name in shown]
        prices = market.prices[: row + 1, [columns[name] for name in order]]
        return pd.DataFrame(prices, market.dates[: row + 1].copy(deep=True), order, copy=True)
