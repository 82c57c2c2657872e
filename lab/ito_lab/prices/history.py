"""The loader's result."""

from dataclasses import dataclass

import pandas as pd

from ito_lab.prices.frequency import frequency_name
from ito_lab.prices.request import counted, listed


@dataclass(frozen=True, eq=False)
class PriceHistory:
    """Positive float64 `prices` without holes: an ascending index named date, and a column per asset.

    `notes` say how the source was read. `warnings` say what was repaired or looks wrong.
    `periods_per_year` comes from all the dates, unless `is_frequency_given`.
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
        """Say what was read and what was repaired."""
        dates, assets = self.prices.index, self.prices.columns
        lines = [
            f"Assets ({len(assets)}): {listed(assets, 20)}.",
            f"Dates: {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}.",
            f"Frequency: {frequency_name(self.periods_per_year)}, dt = 1/{self.periods_per_year:g} of a year.",
            *self.notes,
            *(self.warnings if with_warnings else ()),
        ]
        return "\n  ".join([f"Read {counted(len(dates), 'row')} of prices from {self.source}.", *lines])
