"""Small tables with a row per asset: a user's holdings, and a reference portfolio's weights."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ito_agents.core.checks import check_number
from ito_lab.prices.headers import unescaped
from ito_lab.prices.vocabulary import ASSET_NAMES, header_key
from ito_lab.tables.numerals import MISSING, find_decimal_mark, looks_like_number, parse_numbers
from ito_lab.tables.request import Findings, ReadOptions, listed
from ito_lab.tables.sources import read_file

UNITS, AMOUNT, WEIGHT = "units", "amount", "weight"
_HEADERS = {
    UNITS: ("units", "shares", "quantity", "qty", "position"),
    AMOUNT: ("amount", "value", "marketvalue", "currentvalue"),
    WEIGHT: ("weight", "weights", "share", "allocation"),
}
_MOST_ROWS = 100_000
_TOTALS = ("total", "sum")


def numbers_by_name(given: Any, what: str) -> dict[str, float]:
    """Check a mapping or a series from names to numbers."""
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{what} must give a number for each name, as in {{'AAA': 0.2}}, not {given!r:.60}.")
    found = {str(name): check_number(f"In {what}, {name}", number) for name, number in given.items()}
    if len(found) < len(given):
        raise ValueError(f"{what} has a name twice. Give each only once.")
    return found


def read_asset_table(
    path: str | os.PathLike[str], kinds: list[str], decimal: str | None = None, assets: Sequence[str] = ()
) -> pd.DataFrame:
    """Return a row for each of the file's, by asset, with a column for each of `kinds` and NaN where it is empty.

    `assets` are the names that are known to be no title and no total.
    """
    try:
        return _read(Path(path).expanduser(), kinds, decimal, assets)
    except ValueError as error:
        raise ValueError(f"In {path}: {error}") from None


def _is_total(table: pd.DataFrame, assets: Sequence[str]) -> bool:
    """Whether the last row adds up the others, although an asset may be called so too."""
    name, last = table.index[-1], table.iloc[-1]
    if header_key(name) not in _TOTALS or len(table) < 2:
        return False
    adds_up = np.isclose(table.iloc[:-1].sum(), last, rtol=0.01).any()
    if WEIGHT in table:
        return bool(last.isna().all() or (adds_up and (not name.isupper() or last[WEIGHT] in (1, 100))))
    is_listed_above = name.casefold() in table.index[:-1].str.casefold()
    if adds_up and name in assets and not is_listed_above and len(table) > 2:
        raise ValueError(f"The last row could be the asset {name} or the total of the rest. Move it up, or delete it.")
    return bool((adds_up and name not in assets) or (is_listed_above and (adds_up or np.isnan(last[UNITS]))))


def _read(path: Path, kinds: list[str], decimal: str | None, assets: Sequence[str]) -> pd.DataFrame:
    grid = read_file(path, ReadOptions(), Findings())
    if len(grid.cells) > _MOST_ROWS:
        raise ValueError(f"The table is too long: the limit is {_MOST_ROWS:,} rows. Keep one row for each asset.")
    header, name_column, columns = _find_header(grid.head(), kinds)
    known = {name.casefold() for name in assets}

    def is_position(name: str, numbers: list[str]) -> bool:
        if name.casefold() in known or header_key(name) == "cash":
            return True
        if header_key(name) in _TOTALS:
            return WEIGHT in kinds and any(map(looks_like_number, numbers))
        return any(numbers if name else map(looks_like_number, numbers))

    names = {
        row: unescaped(cells[name_column])
        for row in range(header + 1, len(grid.cells))
        if (cells := grid.row(row)) != grid.row(header)
        and is_position(unescaped(cells[name_column]), [cells[column] for column in columns.values()])
    }
    rows = np.array(list(names), dtype=int)
    width = len(np.trim_zeros([len(title) for title in grid.row(header)], "b"))
    for row, name in names.items():
        if not name or any(map(looks_like_number, grid.row(row)[width:])):
            raise ValueError(
                f"The cells of {grid.place(row)} do not fit the header. Name the asset, and put quotation marks "
                "around numbers that contain the delimiter."
            )
    cells_of = {kind: grid.column(column)[rows] for kind, column in columns.items()}
    decimal = decimal or find_decimal_mark(np.concatenate(list(cells_of.values())), grid.delimiter)
    table = pd.DataFrame(np.nan, list(names.values()), kinds)
    for kind, own in cells_of.items():
        percent = 0.01 if kind == WEIGHT else None
        table[kind] = parse_numbers(
            own, decimal, MISSING | {"-", "--"}, lambda at: f"in {grid.place(rows[at])}", percent
        )
    if len(table) and _is_total(table, assets):
        table = table.iloc[:-1]
    for row, name, is_empty in zip(rows, table.index, table.isna().all(axis=1), strict=False):
        is_marked = any(grid.row(row)[column].strip("-") for column in columns.values())
        is_title = header_key(name) == "cash" and table.loc[[name]].notna().any(axis=None)
        if is_empty and (is_marked or name.casefold() in known or (header_key(name) == "cash" and not is_title)):
            raise ValueError(f"{name} in {grid.place(row)} has no {' or '.join(columns)}. Fill it in, or write 0.")
    return table.dropna(how="all")


def _find_header(head: list[list[str]], kinds: list[str]) -> tuple[int, int, dict[str, int]]:
    """The header's row, the column of names, and the column of each kind of number that the table has."""
    for index, row in enumerate(head):
        keys = [header_key(text) for text in row]
        columns = {kind: keys.index(name) for kind in kinds for name in _HEADERS[kind][::-1] if name in keys}
        others = [column for column in range(len(row)) if column not in columns.values()]
        if columns and others:
            if "action" in keys:
                raise ValueError("A column is named action, so these look like trades. Give what is held.")
            return index, next((keys.index(name) for name in ASSET_NAMES if name in keys), others[0]), columns
    raise ValueError(
        f"No column is named {' or '.join(kinds)}. Begin with a header such as asset,{kinds[0]}."
        + (f" The first row has: {listed(head[0])}." if head else "")
    )


def spelled_as(name: str, assets: list[str], what: str) -> str:
    """The asset that a user means by `name`, whose case may differ."""
    found = [name] if name in assets else [asset for asset in assets if asset.casefold() == name.casefold()]
    if len(found) != 1:
        raise ValueError(f"{what} names {name!r}, which is none of the assets. Choose from: {listed(assets, 30)}.")
    return found[0]
