"""What cash earns: one rate, or a series of rates that are each in force from their date."""

import numbers
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ito_lab.prices.frequency import gaps_in_days
from ito_lab.prices.headers import read_labels
from ito_lab.prices.options import PriceOptions
from ito_lab.prices.table import find_table
from ito_lab.tables.grid import Grid, grid_of_frame, text_of
from ito_lab.tables.numerals import MISSING, find_decimal_mark, parse_numbers
from ito_lab.tables.request import Findings, listed, option
from ito_lab.tables.sources import read_file

Rates: TypeAlias = float | Mapping[str, float]  # by YYYY-MM-DD, ascending

MOST_RATE = 0.5
_DOUBTFUL_FRACTION = 0.2


def checked_rates(given: Any) -> Rates:
    """Turn a number, a file, a series or a mapping from dates into plain data."""
    if isinstance(given, numbers.Real):
        rates: Any = given
    elif isinstance(given, str | os.PathLike):
        try:
            rates = _read(read_file(Path(given).expanduser(), PriceOptions(), Findings()), may_be_percent=True)
        except ValueError as error:
            raise ValueError(
                f"{option('interest_rate')} must be a number or a table of dates and rates. {error}"
            ) from None
    elif isinstance(given, Mapping | pd.Series | pd.DataFrame) and len(given):
        rates = _read(grid_of_frame(pd.Series(given) if isinstance(given, Mapping) else given), may_be_percent=False)
    else:
        raise ValueError(f"{option('interest_rate')} must be a number, a file or a dated series, not {given!r:.60}.")
    for rate in rates.values() if isinstance(rates, dict) else [rates]:
        if not abs(rate) <= MOST_RATE:
            raise ValueError(
                f"{option('interest_rate')} must lie between {-MOST_RATE} and {MOST_RATE}, not {rate:g}. "
                "It is a fraction: 0.01 means 1%."
            )
    return rates


def _read(grid: Grid, may_be_percent: bool) -> dict[str, float]:
    table = find_table(grid, PriceOptions(), Findings())
    labels = read_labels(table, Findings())
    columns = {at: grid_cells for at in labels if any(map(text_of, grid_cells := table.grid.column(at)[table.rows]))}
    if len(columns) != 1:
        names = listed(labels[at].name for at in columns) or "none"
        raise ValueError(f"There must be one column of rates beside the dates, but there are: {names}. Keep one.")
    ((column, cells),) = columns.items()
    decimal = find_decimal_mark(cells, table.grid.delimiter)
    values = parse_numbers(cells, decimal, MISSING | {"nd"}, lambda at: f"in {table.grid.place(table.rows[at])}", 0.01)
    rates = pd.Series(values, table.days.astype(str)).dropna().sort_index()
    if rates.empty or (rates.groupby(level=0).nunique() > 1).any():
        raise ValueError("The interest rates are missing, or a date has two. Give one rate for each date.")
    if may_be_percent and not any("%" in text_of(cell) for cell in cells):
        rates /= _unit(rates.abs().max(), labels[column].name)
    return dict(rates.items())


def _unit(largest: float, header: str) -> float:
    """Plain numbers are percent if the header says so, or if they are too large for fractions."""
    if largest > MOST_RATE or "%" in header or "percent" in header.lower():
        return 100.0
    if largest > _DOUBTFUL_FRACTION:
        warnings.warn(
            f"The interest rates were read as fractions, so they reach {largest:.0%} a year. "
            "If they are percentages, put % in the header of their column.",
            stacklevel=1,
        )
    return 1.0


def rates_on(dates: pd.DatetimeIndex, rates: Rates) -> np.ndarray:
    """The rate per year that is in force on each date. The first rate also stands for the time before it."""
    if not isinstance(rates, Mapping):
        return np.full(len(dates), float(rates))
    latest = pd.DatetimeIndex(list(rates)).searchsorted(dates, side="right") - 1
    return np.array(list(rates.values()))[np.maximum(latest, 0)]


def check_coverage(rates: Rates, first_decision: pd.Timestamp, last_row: pd.Timestamp) -> list[str]:
    """Refuse a series that begins after the first decision, and return a warning if it ends early."""
    if not isinstance(rates, Mapping):
        return []
    dates = pd.DatetimeIndex(list(rates))
    if dates[0] > first_decision:
        raise ValueError(
            f"The interest rates begin on {dates[0]:%Y-%m-%d}, after the first decision on {first_decision:%Y-%m-%d}. "
            f"Give earlier rates, or a later {option('start')}."
        )
    if (last_row - dates[-1]).days <= max(92, 2 * gaps_in_days(dates[-10:]).max(initial=0)):
        return []
    return [
        f"The interest rates end on {dates[-1]:%Y-%m-%d}. The last one, {next(reversed(list(rates.values()))):.2%}, "
        f"is used up to {last_row:%Y-%m-%d}."
    ]
