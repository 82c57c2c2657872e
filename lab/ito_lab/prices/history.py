"""The loader's result."""

from dataclasses import dataclass

import pandas as pd

from ito_lab.prices.frequency import frequency_name
from ito_lab.tables.request import counted, listed


@dataclass(frozen=True, eq=False)
class PriceHistory:
    """A clean table of prices, and how it was read.

    Args:
        prices: Positive float64 prices, with an ascending index named date and a column per asset. There are no holes,
            except with `load_prices(all_rows=True)`: there NaN means that the asset does not trade on that day.
        periods_per_year: The rows in a year.
        warnings: What was repaired, or looks wrong.
        notes: How the source was read.
        source: The name of the file or sample.
        is_frequency_given: Whether the user set `periods_per_year`. Otherwise it comes from all the dates.
    """

    prices: pd.DataFrame
    periods_per_year: float
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    source: str = "a data frame"
    is_frequency_given: bool = False

    @property
    def dt(self) -> float:
        """The time between two rows, in years."""
        return 1 / self.periods_per_year

    def summary(self, *, with_warnings: bool = True) -> str:
        """Say what was read and what was repaired.

        Args:
            with_warnings: Whether to repeat the warnings.

        Returns:
            A few lines of text.
        """
        dates, assets = self.prices.index, self.prices.columns
        lines = [
            f"Assets ({len(assets)}): {listed(assets, 20)}.",
            f"Dates: {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}.",
            f"Frequency: {frequency_name(self.periods_per_year)}, dt = 1/{self.periods_per_year:g} of a year.",
            *self.notes,
            *(self.warnings if with_warnings else ()),
        ]
        return "\n  ".join([f"Read {counted(len(dates), 'row')} of prices from {self.source}.", *lines])
