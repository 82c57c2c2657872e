"""Small tables with a row per asset: a user's holdings, and a reference portfolio's weights."""

import os
from collections.abc import Mapping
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


def numbers_by_name(given: Any, what: str) -> dict[str, float]:
    """Check a mapping or a series from names to numbers."""
    if not isinstance(given, Mapping | pd.Series):
        raise ValueError(f"{what} must give a number for each name, as in {{'AAA': 0.2}}, not {given!r:.60}.")
    found = {str(name): check_number(f"In {what}, {name}", number) for name, number in given.items()}
    if len(found) < len(given):
        raise ValueError(f"{what} has a name twice. Give each only once.")
    return found


def read_asset_table(path: str | os.PathLike[str], kinds: list[str], decimal: str | None = None) -> pd.DataFrame:
    """Return a row for each of the file's, by asset, with a column for each of `kinds` and NaN where it is empty."""
    try:
        return _read(Path(path).expanduser(), kinds, decimal)
    except ValueError as error:
        raise ValueError(f"In {path}: {error}") from None


def _read(path: Path, kinds: list[str], decimal: str | None) -> pd.DataFrame:
    grid = read_file(path, ReadOptions(), Findings())
    if len(grid.cells) > _MOST_ROWS:
        raise ValueError(f"The table is too long: the limit is {_MOST_ROWS:,} rows. Keep one row for each asset.")
    header, name_column, columns = _find_header(grid.head(), kinds)
    names = {
        row: unescaped(cells[name_column])
        for row in range(header + 1, len(grid.cells))
        if (cells := grid.row(row)) != grid.row(header)
        and header_key(cells[name_column]) not in ("total", "sum")
        and any(
            cells[column] if cells[name_column] else looks_like_number(cells[column]) for column in columns.values()
        )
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
