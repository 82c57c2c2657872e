"""From an asset's cells to one complete table. No repair of a row depends on a later day."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ito_lab.prices.layouts import Location
from ito_lab.prices.options import PriceOptions
from ito_lab.prices.returns import MISSING_RETURNS, check_not_gross, compounded, growth_factors
from ito_lab.prices.table import Table
from ito_lab.tables.grid import check_cells
from ito_lab.tables.numerals import MISSING, find_decimal_mark, parse_numbers
from ito_lab.tables.request import Findings, counted, listed, option

_STALE_ROWS = 5
_STALE_DAYS = 45  # so that one missing month is carried, and a second is not


def gather(table: Table, locations: dict[str, Location], options: PriceOptions, findings: Findings) -> pd.DataFrame:
    """Return the prices as written, a row per day in ascending order, with NaN where one is missing."""
    days, day_of_row = np.unique(table.days, return_inverse=True)
    check_cells(len(days), len(locations))
    latest: dict[int, np.ndarray] = {}  # in a long file all assets share one column, which is unpacked only once

    def cells(location: Location) -> np.ndarray:
        if location.column not in latest:
            latest.clear()
            latest[location.column] = table.grid.column(location.column)
        return latest[location.column][table.rows[location.positions]]

    every_cell = (cell for location in locations.values() for cell in cells(location))
    decimal = options.decimal or find_decimal_mark(every_cell, table.grid.delimiter)
    if decimal == ",":
        findings.notes.append("Decimal mark: comma.")
    missing = MISSING | {text.strip().lower() for text in options.missing}
    kind = options.returns if options.holds_returns else None
    prices = np.full((len(days), len(locations)), np.nan, order="F")
    is_repeated = np.zeros(len(days), dtype=bool)
    is_shuffled = False
    for column, (name, location) in enumerate(locations.items()):
        place = _placer(table, name, location)
        if kind is None:
            values = parse_numbers(cells(location), decimal, missing, place)
            _check_positive(values, place)
        else:
            percent = 1.0 if kind == "percent" else 0.01
            returns = parse_numbers(cells(location), decimal, missing | MISSING_RETURNS, place, percent)
            values = growth_factors(returns, kind, place)
        present = np.flatnonzero(~np.isnan(values))
        rows = day_of_row[location.positions[present]]
        distinct, first, counts = np.unique(rows, return_index=True, return_counts=True)
        prices[distinct, column] = values[present[first]]
        if (conflicts := prices[rows, column] != values[present]).any():
            second = int(np.argmax(conflicts))
            earlier = present[np.argmax(rows == rows[second])]
            raise ValueError(
                f"{days[rows[second]]} appears more than once with different prices: {values[earlier]} {place(earlier)}"
                f" and {values[present[second]]} {place(present[second])}. Keep one price per day and asset (intraday "
                f"rows are not read). If a column names the assets, give it to {option('asset_column')}."
            )
        is_repeated[distinct[counts > 1]] = True
        steps = np.diff(rows[np.sort(first)])
        is_shuffled |= bool((steps > 0).any() and (steps < 0).any())
    if is_repeated.any():
        findings.warnings.append(
            f"Duplicate rows with equal prices count once, on {counted(is_repeated.sum(), 'date')}: "
            f"{listed(days[is_repeated], 4)}."
        )
    if is_shuffled:
        findings.warnings.append("The rows were not in order of date and have been sorted. Check for mistyped dates.")
    elif table.days[0] > table.days[-1]:
        findings.notes.append("The newest row came first; the order was reversed.")
    index = pd.DatetimeIndex(days.astype("datetime64[us]"), name="date")
    written = pd.DataFrame(prices, index=index, columns=list(locations))
    if options.returns is None:
        check_not_gross(written, findings)
    return written if kind is None else compounded(written, kind, findings)


def _placer(table: Table, name: str, location: Location) -> Callable[[int], str]:
    return lambda position: f"for {name} in {table.grid.place(table.rows[location.positions[position]])}"


def _check_positive(values: np.ndarray, place: Callable[[int], str]) -> None:
    if not (values <= 0).any():
        return
    position = int(np.argmax(values <= 0))
    found = f"{values[position]:g} {place(position)}"
    if (values < 0).sum() >= max(2, 0.15 * np.isfinite(values).sum()):
        raise ValueError(
            f"These look like returns or changes, not prices: many are negative, such as {found}. "
            f"If they are returns, set {option('returns')} to percent or decimal. "
            f"Otherwise leave such columns out with {option('assets')}."
        )
    raise ValueError(
        f"Prices must be positive, but there is {found}. Correct it, leave it out with {option('assets')}, "
        f"or, if it stands for a missing price, pass it to {option('missing')}."
    )


def _priced_days(written: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    prices = written.dropna(how="all")
    if prices.empty:
        raise ValueError(f"There are dates but no prices. Check the data, and {option('price_column')}.")
    if len(prices) < len(written):
        findings.notes.append(f"Dropped {counted(len(written) - len(prices), 'row')} without any price.")
    return prices


def on_all_rows(written: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Carry prices over short gaps only. NaN stays before an asset's first price, and once it has stopped trading."""
    prices = _priced_days(written, findings)
    rows = np.arange(len(prices))[:, None]
    last_priced = np.maximum.accumulate(np.where(prices.notna(), rows, 0), axis=0)
    days = prices.index.to_numpy().astype("datetime64[D]").astype(int)
    is_stale = (rows - last_priced >= _STALE_ROWS) | (days[rows] - days[last_priced] > _STALE_DAYS)
    carried = prices.ffill().mask(is_stale)
    _report_carried(prices.isna() & carried.notna(), findings)
    has_price = carried.notna()
    if late := [f"{name} ({own.idxmax():%Y-%m-%d})" for name, own in has_price.items() if own.any() > own.iloc[0]]:
        findings.notes.append(f"First priced after the first row: {listed(late)}.")
    if not has_price.iloc[-1].all():
        findings.warnings.append(
            f"No recent price on the last row, so it cannot be bought: {listed(prices.columns[~has_price.iloc[-1]])}."
        )
    return carried


def on_common_rows(written: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Drop the days without prices and those before every asset has one, then carry prices forward."""
    prices = _priced_days(written, findings)
    if (is_absent := prices.isna().all()).any():
        raise ValueError(
            f"There are no prices for {listed(written.columns[is_absent])} on these dates. "
            f"Choose the other assets with {option('assets')}, or another {option('price_column')}."
        )
    starts = prices.notna().to_numpy().argmax(axis=0)
    first = starts.max()
    if first > 0:
        findings.warnings.append(
            f"Dropped the first {counted(first, 'row')}: no price for {listed(prices.columns[starts == first])}"
            f" before {prices.index[first]:%Y-%m-%d}. To keep those rows, choose other assets with {option('assets')}."
        )
    if (has_ended := prices.iloc[first:].isna().all()).any():
        findings.warnings.append(
            f"Left out {listed(prices.columns[has_ended])}: no price from {prices.index[first]:%Y-%m-%d} on, "
            "which is when the last of the other assets begins."
        )
        prices = prices.loc[:, ~has_ended]
    _report_carried(prices.iloc[first:].isna(), findings)
    return prices.ffill().iloc[first:]


def _report_carried(is_missing: pd.DataFrame, findings: Findings) -> None:
    affected = is_missing.loc[:, is_missing.any()]
    if affected.empty:
        return
    details = (f"{name} ({gaps.sum()}, first on {gaps.idxmax():%Y-%m-%d})" for name, gaps in affected.items())
    findings.warnings.append(
        f"Carried the previous price forward into {counted(affected.to_numpy().sum(), 'missing cell')}: "
        f"{listed(details, 4)}."
    )
    is_stale = (affected.rolling(_STALE_ROWS).sum() == _STALE_ROWS).any()
    if is_stale.any():
        findings.warnings.append(
            f"No price for {_STALE_ROWS} or more rows in a row: {listed(affected.columns[is_stale])}. A carried price "
            f"looks free of risk. If trading stopped, narrow {option('assets')} or {option('end')}."
        )
