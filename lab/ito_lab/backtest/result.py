"""What `backtest` returns."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ito_lab.backtest import plots, report
from ito_lab.backtest.settings import SETTINGS, record_text
from ito_lab.backtest.tables import BacktestTables
from ito_lab.files import csv_text, new_folder, write_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BacktestResult(BacktestTables):
    """A finished backtest. `backtest` makes it, and printing it gives the terminal's report.

    Attributes:
        summary: The figures, with a row for each strategy and NaN where one is undefined.
        horizons: A row for each strategy and horizon, with its return and warnings.
        years: The return in each calendar year, with a column for each strategy.
        contributions: What each asset added to each strategy's mean return per year.
        wealth: A row for each date and a column for each strategy, after that date's trade.
        costs: The costs paid, in the same form.
        turnover: The amounts traded over wealth, in the same form.
        weights: For each strategy, a row for each date and a column for each asset.
        descriptions: A line on what each strategy is.
        settings: The settings, which `allocate` can reuse.
        history: The prices.
        warnings: What may make the result mislead.
    """

    def __str__(self) -> str:
        return report.terminal_text(self)

    def plot(self) -> "Figure":
        """Plot wealth, drawdown, exposure, turnover and costs over time.

        Returns:
            A Matplotlib figure.
        """
        return plots.paths_figure(self)

    def save(self, folder: str | os.PathLike[str], *, price_options: Mapping[str, Any] | None = None) -> None:
        """Write the tables, the report and the settings to a new or empty folder.

        Args:
            folder: Where to write.
            price_options: The keywords of `load_prices` with which `itogym allocate --backtest` should read its file.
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
            "ledger.csv": table_csv(self.ledger),
            "summary.csv": table_csv(self.summary.reset_index()),
            "horizons.csv": table_csv(self.horizons),
            "years.csv": table_csv(self.years.reset_index(allow_duplicates=True)),
            "contributions.csv": table_csv(self.contributions.reset_index(allow_duplicates=True)),
            "report.html": report.page(self).html(),
            SETTINGS: record_text(self.settings, price_options or {}, details),  # last: it marks the folder as whole
        }
        write_together(new_folder(Path(folder), "backtest"), contents)


def table_csv(table: pd.DataFrame) -> str:
    def cells(column: pd.Series) -> np.ndarray:
        is_date = column.dtype.kind == "M"
        return (column.dt.strftime("%Y-%m-%d") if is_date else column).to_numpy(dtype=object, na_value=None)

    return csv_text(list(table.columns), zip(*(cells(column) for _, column in table.items()), strict=True))
