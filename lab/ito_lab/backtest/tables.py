"""A finished backtest, as tables."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ito_lab.backtest import measures
from ito_lab.backtest.ledger import Ledger
from ito_lab.backtest.market import Market
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import BacktestSettings
from ito_lab.prices import PriceHistory
from ito_lab.tables.request import counted, listed, option

REST = "(cash and costs)"
_IMPLAUSIBLE_SHARPE = 3.0
_LEDGER_COLUMNS = ("date", "strategy", "wealth", "cost")
_HORIZON_COLUMNS = ("strategy", "start", "end", "start_wealth", "return", "target_met", "notes")


class BacktestTables:
    """The figures of a finished backtest. `BacktestResult` describes them."""

    def __init__(
        self,
        history: PriceHistory,
        market: Market,
        settings: BacktestSettings,
        schedule: Schedule,
        ledgers: Mapping[str, Ledger],
        notes: Mapping[tuple[str, int], list[str]],
        warnings: list[str],
        *,
        descriptions: Mapping[str, str] | None = None,
    ) -> None:
        self.descriptions = dict(descriptions or {})
        self.history, self.settings, self._schedule = history, settings, schedule
        dates = market.dates[schedule.first :]
        self.initial_wealth = float(next(iter(ledgers.values())).wealth_before_trading[0])
        self.wealth = pd.DataFrame({name: ledger.wealth for name, ledger in ledgers.items()}, dates)
        self.costs = pd.DataFrame({name: ledger.costs for name, ledger in ledgers.items()}, dates)
        self.turnover = pd.DataFrame(
            {name: measures.share_of_wealth(ledger.traded, ledger) for name, ledger in ledgers.items()}, dates
        )
        self.weights = {
            name: pd.DataFrame(ledger.weights, dates, market.names)[list(settings.assets or ())]
            for name, ledger in ledgers.items()
        }
        rows = [row for name, ledger in ledgers.items() for row in self._horizon_rows(name, ledger, notes)]
        self.horizons = pd.DataFrame(rows, columns=_HORIZON_COLUMNS).astype({"target_met": "boolean"})
        self.summary = self._summary(ledgers)
        self.years = pd.DataFrame({name: measures.yearly_returns(ledger, dates) for name, ledger in ledgers.items()})
        returns = market.price_ratios[schedule.first + 1 :] - 1
        parts = {name: measures.contributions(ledger, returns) for name, ledger in ledgers.items()}
        order = [*map(market.names.index, settings.assets or ()), -1]
        self.contributions = pd.DataFrame(parts, pd.Index([*market.names, REST], name="asset")).iloc[order]
        self.warnings = (*warnings, *self._gathered(notes), *self._stops(market), *self._cautions(ledgers))

    def _horizon_rows(self, name: str, ledger: Ledger, notes: Mapping[tuple[str, int], list[str]]) -> list[list[Any]]:
        """A horizon runs from before its first trade to before the next one's. After ruin, each misses its target."""
        dates, wealth, length = self.wealth.index, ledger.wealth_before_trading, self._schedule.horizon
        rows = []
        for start in range(0, len(dates), length):
            end = min(start + length, len(dates) - 1)
            growth = wealth[end] / wealth[start] if wealth[start] > 0 else 1.0
            target = (1 + self.settings.target_return) ** ledger.years[start:end].sum()
            is_met = bool(wealth[end] > 0 and growth >= target) if end == start + length else None
            rows.append(
                [name, dates[start], dates[end], wealth[start], growth - 1, is_met, " ".join(notes[name, start])]
            )
        return rows

    def _summary(self, ledgers: Mapping[str, Ledger]) -> pd.DataFrame:
        lead = next(iter(ledgers.values()))
        names, reference = pd.Index(ledgers, name="strategy"), ledgers[self.settings.reference_name]
        summary = pd.DataFrame([measures.figures_of(ledgers[name], lead) for name in names], names, dtype=float)
        risks = [measures.risks_of(ledgers[name], reference) for name in names]
        met = self.horizons.groupby("strategy")["target_met"]
        ruined = [ledger.ruin_row is not None for ledger in ledgers.values()]
        summary = summary.assign(targets_met=met.sum().astype(int), horizons=met.count().astype(int), ruined=ruined)
        return summary.join(pd.DataFrame(risks, names, dtype=float))

    def _gathered(self, notes: Mapping[tuple[str, int], list[str]]) -> list[str]:
        """One line for each note, however many horizons and strategies it is about."""
        places: dict[str, list[tuple[str, int]]] = defaultdict(list)
        for place, own in notes.items():
            for note in own:
                places[note].append(place)
        lines, total = [], len({start for _, start in notes})
        for note, found in places.items():
            names, starts = dict.fromkeys(name for name, _ in found), {start for _, start in found}
            first = self.wealth.index[min(starts)]
            lines.append(
                f"{listed(names)}, in {len(starts)} of {counted(total, 'horizon')} (first on {first:%Y-%m-%d}): {note}"
            )
        return lines

    def _stops(self, market: Market) -> list[str]:
        is_trading = market.is_trading[self._schedule.first :]
        rows, columns = np.nonzero(is_trading[:-1] & ~is_trading[1:])
        stops = [
            f"{market.names[at]} ({self.wealth.index[row + 1]:%Y-%m-%d})" for row, at in zip(rows, columns, strict=True)
        ]
        if not stops:
            return []
        return [
            f"Stopped trading, and sold at the last price: {listed(stops)}. If a failure left less than that, "
            "end the asset's prices with what it really paid."
        ]

    def _cautions(self, ledgers: Mapping[str, Ledger]) -> list[str]:
        dates = self.wealth.index
        lines = [
            f"{name} was ruined on {dates[ledger.ruin_row]:%Y-%m-%d}. Its wealth stays at zero, any debt is left out, "
            "and its figures end on that day."
            for name, ledger in ledgers.items()
            if ledger.ruin_row is not None
        ]
        if (is_implausible := self.summary["sharpe_low"] > _IMPLAUSIBLE_SHARPE).any():
            lines.append(
                f"The Sharpe ratio of {listed(self.summary.index[is_implausible])} is too high for a real market. "
                "Look for smoothed or stale prices, and for an asset like cash that earns more than "
                f"{option('interest_rate')}."
            )
        if len(dates) - 1 < max(self._schedule.horizon, measures.LEAST_RETURNS_FOR_INTERVAL):
            lines.append(
                f"Only {counted(len(dates) - 1, 'row')} of prices came after the first decision, so the annual figures "
                "say little. Give a longer history, or shorten the window."
            )
        return lines

    @property
    def ledger(self) -> pd.DataFrame:
        """The table of ledger.csv: date, strategy, wealth, cost, then a weight for each asset."""
        assets = list(self.settings.assets or ())
        labels: list[str] = []
        for label in assets:
            while label in _LEDGER_COLUMNS or (label in assets and assets.index(label) != len(labels)):
                label += " (weight)"
            labels.append(label)
        parts = []
        for name, weights in self.weights.items():
            own = pd.DataFrame({"strategy": name, "wealth": self.wealth[name], "cost": self.costs[name]})
            parts.append(own.join(weights.set_axis(labels, axis=1)).reset_index(names="date"))
        return pd.concat(parts, ignore_index=True)
