"""The one way in for prices: source, grid, table, assets, cleaning, checks."""

import datetime
import math
import numbers
import os
import re
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ito_lab.prices.anomalies import describe_jumps, describe_last_row, describe_shifted_days, describe_spacing
from ito_lab.prices.cleaning import gather, on_all_rows, on_common_rows
from ito_lab.prices.frequency import infer_periods_per_year
from ito_lab.prices.history import PriceHistory
from ito_lab.prices.layouts import locate_assets
from ito_lab.prices.options import PriceOptions
from ito_lab.prices.samples import sample_path
from ito_lab.prices.table import Table, find_table
from ito_lab.tables.grid import Grid, grid_of_frame
from ito_lab.tables.request import Findings, option
from ito_lab.tables.sources import read_file


def load_prices(
    source: str | os.PathLike[str] | pd.DataFrame | pd.Series,
    *,
    assets: str | Iterable[str] | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    periods_per_year: float | None = None,
    price_column: str | None = None,
    date_column: str | None = None,
    asset_column: str | None = None,
    date_order: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: str | Iterable[str] = (),
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    returns: str | None = None,
    all_rows: bool = False,
) -> PriceHistory:
    """Read prices, as vendors and spreadsheets save them, into a clean table. Repairs use only earlier days.

    Most keywords are needed only to settle what a file leaves open.

    Args:
        source: The path of a CSV, TSV or xlsx file, "sample:sp500", "sample:stocks", or a data frame with dates.
        assets: The assets to use, in this order. The default is all.
        start: The first date to use: a date, or text such as "2020", "2020-03" or "2020-03-31".
        end: The last date to use.
        periods_per_year: The rows in a year. The default follows from the dates.
        price_column: The column of prices, or of returns.
        date_column: The column of dates.
        asset_column: The column that names each row's asset.
        date_order: "dmy", "mdy" or "ymd": how to read a date such as 01/02/21.
        date_format: A `strptime` format for unusual dates.
        decimal: The decimal mark, "." or ",".
        missing: Further texts that mean a missing price.
        delimiter: The character between cells.
        encoding: The text encoding, such as "cp1250".
        sheet: The sheet of a workbook.
        returns: Says that the source holds returns, which are then compounded into prices. A gain of 2% is 2 in
            "percent", 0.02 in "decimal" and 1.02 in "gross". "none" insists that the numbers are prices.
        all_rows: Keep the rows on which only some assets trade, with NaN for the others. By default the table
            begins when every asset has a price.

    Returns:
        The prices, their frequency, and what was repaired.

    Raises:
        ValueError: Where the source is wrong or ambiguous. The message names the cause and the remedy.
    """
    options = PriceOptions(
        price_column=price_column,
        date_column=date_column,
        asset_column=asset_column,
        date_order=date_order,
        date_format=date_format,
        decimal=decimal,
        missing=_texts(missing),
        delimiter=delimiter,
        encoding=encoding,
        sheet=None if sheet is None else str(sheet),
        returns=returns,
    )
    if periods_per_year is not None and not (
        isinstance(periods_per_year, numbers.Real) and 0 < periods_per_year < math.inf
    ):
        raise ValueError(f"{option('periods_per_year')} must be a positive number, not {periods_per_year!r}.")
    first, last = _bound(start, "start"), _bound(end, "end")
    findings = Findings()
    name, grid = _open(source, options, findings)
    try:
        table = _between(find_table(grid, options, findings), first, last)
        locations = locate_assets(table, None if assets is None else _texts(assets), options, findings, all_rows)
        written = gather(table, locations, options, findings)
    except ValueError as error:
        raise ValueError(" ".join([str(error), *findings.doubts])) from None
    prices = (on_all_rows if all_rows else on_common_rows)(written, findings)
    if len(prices) < 2:
        raise ValueError(
            f"Only {prices.index[0]:%Y-%m-%d} has prices for every asset, and at least two dates are needed. "
            f"Give a longer history, or fewer {option('assets')}."
        )
    if not options.holds_returns:  # a return knows of its split
        lines = findings.notes if _is_sample(source) else findings.warnings  # nobody can mend a sample
        lines += describe_jumps(prices)
    if _has_times_of_day(table):
        findings.warnings += describe_shifted_days(written)
    found = (*findings.warnings, *describe_spacing(prices.index), *describe_last_row(prices.index))
    for message in found:
        warnings.warn(message, stacklevel=2)
    periods = float(periods_per_year or infer_periods_per_year(prices.index))
    return PriceHistory(prices, periods, found, (*findings.doubts, *findings.notes), name, periods_per_year is not None)


def _is_sample(source: object) -> bool:
    return isinstance(source, str) and source.startswith("sample:")


def _open(source: object, options: PriceOptions, findings: Findings) -> tuple[str, Grid]:
    if isinstance(source, pd.DataFrame | pd.Series):
        return "a data frame", grid_of_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"Prices must be a path or a pandas data frame with dates, not {type(source).__name__}.")
    name = os.fspath(source)
    path = sample_path(name, findings) if _is_sample(source) else Path(name).expanduser()
    return name, read_file(path, options, findings)


def _has_times_of_day(table: Table) -> bool:
    """Whether the dates are Unix times, or have a time other than midnight."""
    texts = table.grid.distinct(table.date_column, table.rows)[1]
    return any(re.search(r"^\d{9}|[ T](?!00?:00)\d\d?:\d\d", text) for text in texts)


def _texts(given: str | Iterable[str]) -> tuple[str, ...]:
    return tuple(map(str, given)) if isinstance(given, Iterable) and not isinstance(given, str) else (str(given),)


def _bound(given: str | datetime.date | None, keyword: str) -> np.datetime64 | None:
    """Return the first day of the year, month or day for a start, and the last for an end."""
    if given is None:
        return None
    match = re.fullmatch(r"(\d{4}(?:-\d\d){0,2})(?:[T ]\d\d:.*)?", str(given).strip())
    try:
        period = np.datetime64(match[1] if match else "invalid")
    except ValueError:
        raise ValueError(f"{option(keyword)} must be a date as YYYY-MM-DD, YYYY-MM or YYYY, not {given!r}.") from None
    return period.astype("datetime64[D]") if keyword == "start" else (period + 1).astype("datetime64[D]") - 1


def _between(table: Table, first: np.datetime64 | None, last: np.datetime64 | None) -> Table:
    """Cut before any price is read, so that nothing outside the range can matter."""
    earliest, latest = table.days.min(), table.days.max()
    is_kept = (table.days >= (earliest if first is None else first)) & (
        table.days <= (latest if last is None else last)
    )
    if not is_kept.any():
        raise ValueError(
            f"No dates lie between {option('start')} and {option('end')}. The prices run from {earliest} to {latest}."
        )
    return replace(table, rows=table.rows[is_kept], days=table.days[is_kept])
