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

from ito_lab.prices.anomalies import describe_jumps, describe_spacing
from ito_lab.prices.cleaning import complete, gather
from ito_lab.prices.frequency import infer_periods_per_year
from ito_lab.prices.grid import grid_of_frame
from ito_lab.prices.history import PriceHistory
from ito_lab.prices.layouts import locate_assets
from ito_lab.prices.request import Findings, ReadOptions, option
from ito_lab.prices.sources import read_file, sample_path
from ito_lab.prices.table import Table, find_table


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
) -> PriceHistory:
    """Read a CSV, TSV or xlsx file, "sample:sp500", "sample:stocks" or a data frame as a clean price history.

    `assets` chooses and orders the assets. `start` and `end` are inclusive: a date, or "2020", "2020-03" or
    "2020-03-31". The other keywords override what is otherwise found out: the rows per year; the names of columns;
    `date_order` ("dmy", "mdy" or "ymd") or a `strptime` format; the `decimal` mark; further texts that mean
    a `missing` price; and a file's delimiter, encoding or sheet.

    Raises ValueError, with the cause and the remedy, rather than guess. Repairs use only earlier days.
    """
    options = ReadOptions(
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
    )
    if periods_per_year is not None and not (
        isinstance(periods_per_year, numbers.Real) and 0 < periods_per_year < math.inf
    ):
        raise ValueError(f"{option('periods_per_year')} must be a positive number, not {periods_per_year!r}.")
    first, last = _bound(start, "start"), _bound(end, "end")
    findings = Findings()
    is_sample = isinstance(source, str) and source.startswith("sample:")
    if isinstance(source, pd.DataFrame | pd.Series):
        name, grid = "a data frame", grid_of_frame(source)
    elif isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        grid = read_file(sample_path(name, findings) if is_sample else Path(name).expanduser(), options, findings)
    else:
        raise ValueError(f"Prices must be a path or a pandas data frame with dates, not {type(source).__name__}.")

    table = _between(find_table(grid, options, findings), first, last)
    locations = locate_assets(table, None if assets is None else _texts(assets), options, findings)
    prices = complete(gather(table, locations, options, findings), findings)
    if len(prices) < 2:
        raise ValueError(
            f"Only {prices.index[0]:%Y-%m-%d} has prices for every asset, and at least two dates are needed. "
            f"Give a longer history, or fewer {option('assets')}."
        )
    (findings.notes if is_sample else findings.warnings).extend(describe_jumps(prices))  # nobody can mend a sample
    findings.warnings += describe_spacing(prices.index)
    for message in findings.warnings:
        warnings.warn(message, stacklevel=2)
    periods = float(periods_per_year or infer_periods_per_year(prices.index))
    is_given = periods_per_year is not None
    return PriceHistory(prices, periods, tuple(findings.warnings), tuple(findings.notes), name, is_given)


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
