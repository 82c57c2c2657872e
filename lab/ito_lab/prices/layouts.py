"""Deciding which cells hold which asset's prices: a column per asset, a row per asset and day, or one asset's bars."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ito_lab.prices.headers import Label, read_labels, unescaped
from ito_lab.prices.options import PriceOptions
from ito_lab.prices.table import Table
from ito_lab.prices.vocabulary import (
    ASSET_NAMES,
    PRICE_NAMES,
    header_key,
    is_adjusted,
    is_field,
    price_rank,
    return_rank,
)
from ito_lab.tables.dates import looks_like_date
from ito_lab.tables.grid import text_of
from ito_lab.tables.numerals import MISSING, looks_like_number
from ito_lab.tables.request import Findings, listed, option, quoted
from ito_lab.tables.words import key


class Location(NamedTuple):
    column: int
    positions: np.ndarray  # into the table's dated rows


def locate_assets(
    table: Table, chosen: Sequence[str] | None, options: PriceOptions, findings: Findings, keep_empty: bool = False
) -> dict[str, Location]:
    """With `keep_empty`, a column without any cell counts as an asset that has no price yet."""
    labels = _named_columns(table, read_labels(table, findings))
    every_row = np.arange(len(table.rows))
    names = {column: label.name for column, label in labels.items()}
    if any(label.field for label in labels.values()):
        columns = _by_asset_and_field(labels, options, findings)
    elif (asset_column := _asset_column(table, names, options)) is not None:
        findings.notes.append(f"Asset column: {names.pop(asset_column)}.")
        numeric = {column: name for column, name in names.items() if is_field(name) or _has_numbers(table, column)}
        column = _price_column(numeric, options)
        _warn_of_returns(names, column, options, findings)
        findings.notes.append(f"Price column: {names[column]}.")
        groups = _rows_by_asset(table, asset_column)
        return {name: Location(column, groups[name]) for name in _choose(list(groups), chosen)}
    elif options.price_column is not None or (_is_one_asset(list(names.values())) and not _are_columns(chosen, names)):
        column = _price_column(names, options)
        _warn_of_returns(names, column, options, findings)
        unused = [name for other, name in names.items() if other != column]
        findings.notes.append(f"Price column: {names[column]}" + (f" (not used: {listed(unused)})." if unused else "."))
        if options.price_column is None and not any(map(is_field, unused)):
            _warn_of_unused(table, names, column, findings)
        columns = {names[column]: column}
    else:
        if chosen is None:
            names = _without_percentages(table, names, options, findings)
        columns = _by_asset(table, names, chosen, keep_empty, findings)
    return {name: Location(columns[name], every_row) for name in _choose(list(columns), chosen)}


def _are_columns(chosen: Sequence[str] | None, names: dict[int, str]) -> bool:
    return chosen is not None and {part.strip() for text in chosen for part in text.split(",")} <= set(names.values())


def _warn_of_unused(table: Table, names: dict[int, str], used: int, findings: Findings) -> None:
    if numeric := [name for column, name in names.items() if column != used and _has_numbers(table, column)]:
        findings.warnings.append(
            f"Only {names[used]} was read, not {listed(numeric)}. To read more, set {option('assets')}."
        )


def _warn_of_returns(names: dict[int, str], used: int, options: PriceOptions, findings: Findings) -> None:
    returns = [name for name in names.values() if return_rank(name) is not None]
    if returns and options.returns is None and options.price_column is None and not is_adjusted(names[used]):
        findings.warnings.append(
            f"{names[used]} may leave out dividends and splits. To use the column {returns[0]} instead, set "
            f"{option('returns')} to decimal or percent."
        )


def _without_percentages(
    table: Table, names: dict[int, str], options: PriceOptions, findings: Findings
) -> dict[int, str]:
    def is_percentages(column: int) -> bool:
        texts = (text_of(table.grid.cells[row, column]) for row in table.rows)
        return next((text for text in texts if text.lower() not in MISSING), "").endswith("%")

    others = {column: name for column, name in names.items() if not is_percentages(column)}
    if options.holds_returns or len(others) == len(names) or not any(_has_numbers(table, column) for column in others):
        return names
    left_out = listed(name for column, name in names.items() if column not in others)
    findings.warnings.append(f"Left out columns of percentages, which are no prices: {left_out}.")
    return others


def _cells(table: Table, column: int) -> np.ndarray:
    return table.grid.column(column)[table.rows]


def _has_numbers(table: Table, column: int) -> bool:
    first = table.grid.cells[table.rows[0], column]
    return looks_like_number(text_of(first)) or any(map(looks_like_number, table.grid.distinct(column, table.rows)[1]))


def _named_columns(table: Table, labels: dict[int, Label]) -> dict[int, Label]:
    """Drop blank columns and row numbers. Refuse what shows that cells have shifted."""
    named = {}
    for column, label in labels.items():
        if column < table.date_column and _numbers_rows(table, column, label.name):
            continue
        if label.name:
            named[column] = label
        elif _has_numbers(table, column):
            row = next(row for row in table.rows if looks_like_number(text_of(table.grid.cells[row, column])))
            raise ValueError(
                f"Column {column + 1} has no name, yet {table.grid.place(row)} has {table.grid.row(row)[column]}"
                " in it. Name the column, or put quotation marks around numbers that contain the delimiter."
            )
    if not named:
        raise ValueError(f"There are dates but no prices. Add a column of prices, or set {option('delimiter')}.")
    return named


def _numbers_rows(table: Table, column: int, name: str) -> bool:
    texts = table.grid.distinct(column, table.rows)[1]
    if not all(text.isdecimal() and len(text) < 16 for text in texts):
        return False
    counts_up = len(texts) == len(table.rows) and bool((np.diff([int(text) for text in texts]) == 1).all())
    return key(name) in ("", "index", "unnamed0") or (counts_up and key(name) in ("id", "n", "no", "nr", "row", "obs"))


def _find(names: dict[int, str], wanted: str, keyword: str) -> int:
    for same in (str, key):
        if found := [column for column, name in names.items() if same(name) == same(wanted)]:
            _check_distinct(names, found)
            return found[0]
    raise ValueError(f"No column is named {wanted!r}. Set {option(keyword)} to one of: {listed(names.values(), 20)}.")


def _check_distinct(names: dict[int, str], columns: list[int]) -> None:
    if len(columns) > 1 and names[columns[0]] == names[columns[1]]:
        raise ValueError(
            f"Two columns are both named {names[columns[0]]!r}, so nothing tells them apart. "
            "In the header, name each after its asset, or remove one of the duplicates."
        )


def _rank(field: str, options: PriceOptions) -> int | None:
    return return_rank(field) if options.holds_returns else price_rank(field)


def _price_column(fields: dict[int, str], options: PriceOptions) -> int:
    ranks = {column: rank for column, field in fields.items() if (rank := _rank(field, options)) is not None}
    if options.price_column is not None:
        return _find(fields, options.price_column, "price_column")
    best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
    if len(best) == 1:
        return best[0]
    _check_distinct(fields, best)
    if len(fields) == 1 and (options.holds_returns or not is_field(*fields.values())):
        return next(iter(fields))
    remedy = f"{option('price_column')} to one of: {listed(fields.values(), 20)}."
    if options.holds_returns:
        raise ValueError(f"No single column is named as the return. Leave out {option('returns')}, or set {remedy}")
    raise ValueError(
        f"No single column is named as the closing price. For returns, set {option('returns')}. Otherwise set {remedy}"
    )


def _by_asset_and_field(labels: dict[int, Label], options: PriceOptions, findings: Findings) -> dict[str, int]:
    fields: dict[str, dict[int, str]] = defaultdict(dict)
    for column, label in labels.items():
        fields[label.name][column] = label.field
    priced = {
        name: own for name, own in fields.items() if any(_rank(field, options) is not None for field in own.values())
    }
    if 0 < len(priced) < len(fields) and options.price_column is None:
        findings.warnings.append(
            f"Left out, for want of a closing price: {listed(n for n in fields if n not in priced)}."
        )
        fields = priced
    columns = {name: _price_column(own, options) for name, own in fields.items()}
    used = dict.fromkeys(labels[column].field for column in columns.values())
    findings.notes.append(f"Price column: {listed(used)}.")
    return columns


def _asset_column(table: Table, names: dict[int, str], options: PriceOptions) -> int | None:
    """Find the column that says which asset a row is about, if there is one."""
    if options.asset_column is not None:
        return _find(names, options.asset_column, "asset_column")
    if len(names) < 2:
        return None
    days_repeat = len(np.unique(table.days)) < 0.75 * len(table.days)
    keys = {header_key(name): column for column, name in names.items()}
    for column in (keys[name] for name in ASSET_NAMES if name in keys):
        texts = table.grid.distinct(column, table.rows)[1]
        is_code = days_repeat and all(text.isdecimal() for text in texts)  # exchanges in Asia number their stocks
        is_one_of_bars = len(texts) == 1 and any(price_rank(name) is not None for name in names.values())
        if any(texts) and (is_code or is_one_of_bars or not all(looks_like_number(text) or not text for text in texts)):
            return column if days_repeat or _is_one_asset_beside(names, column) else None
    if days_repeat:
        words = (column for column, name in names.items() if not is_field(name) and not _has_numbers(table, column))
        return next((column for column in words if len(table.grid.distinct(column, table.rows)[1]) > 1), None)
    return None


def _is_one_asset_beside(names: dict[int, str], asset_column: int) -> bool:
    others = [name for column, name in names.items() if column != asset_column]
    return len(others) == 1 or _is_one_asset(others)


def _rows_by_asset(table: Table, column: int) -> dict[str, np.ndarray]:
    codes, names = table.grid.distinct(column, table.rows)
    if "" in names:
        row = table.rows[np.argmax(codes == names.index(""))]
        raise ValueError(f"The asset's name is missing in {table.grid.place(row)}. Add it, or remove the row.")
    spellings: dict[str, str] = {}
    for name in names:
        first = spellings.setdefault(unicodedata.normalize("NFKC", unescaped(name)).casefold().rstrip("."), name)
        if first != name:
            row = table.rows[np.argmax(codes == names.index(name))]
            raise ValueError(f"{first!r} is spelled {name!r} in {table.grid.place(row)}. Give each asset one name.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(map(unescaped, names), groups, strict=True))


def _is_one_asset(names: list[str]) -> bool:
    """Whether the columns are fields of one asset. LOW, OPEN and NAV are also tickers."""
    fields = [name for name in names if is_field(name)]
    if len(set(names)) > 1 and len(set(map(header_key, names))) == 1:  # Close (AAA), Close (BBB)
        return False
    if any(header_key(name) in PRICE_NAMES for name in names):
        return True
    if any(price_rank(name) is not None for name in names):
        may_be_tickers = len(fields) <= 3 and all(name.isupper() and len(name) <= 5 for name in fields)
        return len(names) == 1 or (2 * len(fields) > len(names) and not may_be_tickers)
    return len(fields) >= 3 and 2 * len(fields) > len(names)


def _by_asset(
    table: Table, names: dict[int, str], chosen: Sequence[str] | None, keep_empty: bool, findings: Findings
) -> dict[str, int]:
    columns: dict[str, int] = {}
    without_prices = []
    for column, name in names.items():
        if not _has_numbers(table, column):
            _check_same_dates(table, column)
            is_empty = all(text.lower() in MISSING for text in table.grid.distinct(column, table.rows)[1])
            if chosen is None and not (keep_empty and is_empty):
                without_prices.append(name)
                continue
        if chosen is None and len(names) > 1 and re.search(r"(^|[ _.])volume$", name, re.IGNORECASE):
            without_prices.append(name)
            continue
        if name in columns:
            if np.array_equal(_cells(table, column), _cells(table, columns[name])):
                findings.warnings.append(f"The column {name} appears twice with the same prices; it counts once.")
                continue
            _check_distinct(names, [columns[name], column])
        columns[name] = column
    if not columns:
        cells = (cell for column in names for cell in table.grid.distinct(column, table.rows)[1])
        example = next((f", only text such as {quoted(cell)}" for cell in cells if cell.lower() not in MISSING), "")
        raise ValueError(f"No column holds numbers{example}. Write each price as a plain number.")
    if without_prices:
        findings.warnings.append(f"Left out columns that hold no prices: {listed(without_prices)}.")
    return columns


def _check_same_dates(table: Table, column: int) -> None:
    """Series that stand side by side, each with its own dates, must not be read as if they shared the first's."""
    if looks_like_date(text_of(table.grid.cells[table.rows[0], column])):
        differs = _cells(table, column) != _cells(table, table.date_column)
        if differs.any():
            raise ValueError(
                f"Column {column + 1} has dates of its own, which differ in "
                f"{table.grid.place(table.rows[np.argmax(differs)])}. Put all prices beside one column of dates."
            )


def _choose(available: list[str], chosen: Sequence[str] | None) -> list[str]:
    if chosen is None:
        return available
    spelled = {name.casefold(): name for name in available} | {name: name for name in available}
    wanted: list[str] = []
    for text in chosen:
        for name in [text] if text in spelled else map(str.strip, text.split(",")):
            found = spelled.get(name) or spelled.get(name.casefold())
            if found is None:
                raise ValueError(
                    f"There is no asset {name!r}. Choose {option('assets')} from: {listed(available, 30)}."
                )
            wanted.append(found)
    if not wanted or len(set(wanted)) < len(wanted):
        raise ValueError(f"{option('assets')} must name at least one asset, and each only once.")
    return wanted
