"""A finished backtest, as tables."""

import os
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ito_lab.backtest import measures, plots, report
from ito_lab.backtest.learners import target_growth
from ito_lab.backtest.ledger import Ledger
from ito_lab.backtest.market import Market
from ito_lab.backtest.schedule import Schedule
from ito_lab.backtest.settings import SETTINGS, BacktestSettings, record_text
from ito_lab.files import csv_text, new_folder, write_atomically
from ito_lab.prices import PriceHistory
from ito_lab.prices.request import counted, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEDGER_COLUMNS = ("date", "strategy", "wealth", "cost")
_HORIZON_COLUMNS = ("strategy", "start", "end", "start_wealth", "return", "target_met", "notes")


class BacktestResult:
    """What `backtest` returns. Printing it gives the terminal's report.

    `summary` has a row for each strategy, with NaN where a figure is undefined. `horizons` has a row for each strategy
    and horizon. `wealth`, `costs` and `turnover` have a row for each date and a column for each strategy.
    `weights[strategy]` has a column for each asset. All are as they stood after that date's trade.
    """

    def __init__(
        self,
        history: PriceHistory,
        market: Market,
        settings: BacktestSettings,
        schedule: Schedule,
        ledgers: Mapping[str, Ledger],
        notes: Mapping[tuple[str, int], list[str]],
        warnings: list[str],
    ) -> None:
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
        self.warnings = (*warnings, *self._gathered(notes), *self._cautions(ledgers))

    def _horizon_rows(self, name: str, ledger: Ledger, notes: Mapping[tuple[str, int], list[str]]) -> list[list[Any]]:
        """A horizon runs from before its first trade to before the next one's. After ruin, each misses its target."""
        dates, wealth, length = self.wealth.index, ledger.wealth_before_trading, self._schedule.horizon
        target, rows = target_growth(self.settings, self._schedule), []
        for start in range(0, len(dates), length):
            end = min(start + length, len(dates) - 1)
            growth = wealth[end] / wealth[start] if wealth[start] > 0 else 1.0
            is_met = bool(wealth[end] > 0 and growth >= target) if end == start + length else None
            rows.append(
                [name, dates[start], dates[end], wealth[start], growth - 1, is_met, " ".join(notes[name, start])]
            )
        return rows

    def _summary(self, ledgers: Mapping[str, Ledger]) -> pd.DataFrame:
        lead, periods = next(iter(ledgers.values())), self._schedule.periods_per_year
        figures = [measures.figures_of(each, lead, periods, self.settings.interest_rate) for each in ledgers.values()]
        summary = pd.DataFrame(figures, pd.Index(ledgers, name="strategy"), dtype=float)
        met = self.horizons.groupby("strategy")["target_met"]
        ruined = [ledger.ruin_row is not None for ledger in ledgers.values()]
        return summary.assign(targets_met=met.sum().astype(int), horizons=met.count().astype(int), ruined=ruined)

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

    def _cautions(self, ledgers: Mapping[str, Ledger]) -> list[str]:
        dates = self.wealth.index
        lines = [
            f"{name} was ruined on {dates[ledger.ruin_row]:%Y-%m-%d}. Its wealth stays at zero, any debt is left out, "
            "and its figures end on that day."
            for name, ledger in ledgers.items()
            if ledger.ruin_row is not None
        ]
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

    def __str__(self) -> str:
        return report.terminal_text(self)

    def plot(self) -> "Figure":
        """Wealth, drawdown, exposure, turnover and costs over time."""
        return plots.paths_figure(self)

    def save(self, folder: str | os.PathLike[str], *, price_options: Mapping[str, Any] | None = None) -> None:
        """Write the tables, the report and the settings to a new or empty folder.

        `price_options` are the keywords with which `itogym allocate --backtest` should read its file.
        """
        details = {
            "source": self.history.source,
            "wealth": self.initial_wealth,
            "first_decision": f"{self.wealth.index[0]:%Y-%m-%d}",
            "dt": self._schedule.dt,
            "window_rows": self._schedule.window,
            "horizon_rows": self._schedule.horizon,
        }
        contents = {
            "ledger.csv": _csv(self.ledger),
            "summary.csv": _csv(self.summary.reset_index()),
            "horizons.csv": _csv(self.horizons),
            "report.html": report.page(self).html(),
            SETTINGS: record_text(self.settings, price_options or {}, details),  # last: it marks the folder as whole
        }
        path = new_folder(Path(folder), "backtest")
        for name, content in contents.items():
            write_atomically(path / name, content)


def _csv(table: pd.DataFrame) -> str:
    def cells(column: pd.Series) -> np.ndarray:
        is_date = column.dtype.kind == "M"
        return (column.dt.strftime("%Y-%m-%d") if is_date else column).to_numpy(dtype=object, na_value=None)

    return csv_text(list(table.columns), zip(*(cells(column) for _, column in table.items()), strict=True))
