"""Reading a header of one or two rows as a label for each column."""

import re
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd

from ito_lab.prices.table import Table
from ito_lab.prices.vocabulary import header_key, is_date_name, is_field, is_unit, price_rank
from ito_lab.tables.grid import HEAD_ROWS, text_of
from ito_lab.tables.request import Findings, counted

_SEPARATOR = re.compile(r"[ _.:|/-]+")


class Label(NamedTuple):
    name: str
    field: str = ""  # such as Close, where the header gives both an asset and a field


def read_labels(table: Table, findings: Findings) -> dict[int, Label]:
    """Return a label for every column but the dates'. The name is empty where the header is."""
    columns = [index for index in range(table.grid.cells.shape[1]) if index != table.date_column]
    above = [row for row in table.above if any(row[index] for index in columns)]
    rows = [[unescaped(row[index]) for index in columns] for row in above]
    if not rows:
        filled = [index for index in columns if any(table.grid.column(index)[table.rows])]
        if bars := _bars(table, filled):
            findings.notes.append("There is no header. The columns behave as one asset's open, high, low and close.")
            return bars
        findings.warnings.append("There is no header, so every column was taken for an asset and given a number.")
        return {index: Label(f"asset {number}") for number, index in enumerate(filled, 1)}
    if len(rows) > 2 and 2 * rows[-1].count("") > len(columns) and _two_rows(*rows[-3:-1]):
        del rows[-1], above[-1]  # the row on which pandas names the index, with something added
    labels = _two_rows(*rows[-2:]) if len(rows) > 1 else None
    header_rows = 2
    if labels is None:
        # A row of units or descriptions may follow the names.
        named = [position for position, row in enumerate(above) if is_date_name(row[table.date_column])]
        names = min([rows[position] for position in named[-1:]] + rows[-1:], key=lambda row: row.count(""))
        labels = _joined(names) or [Label(name) for name in names]
        header_rows = 1
    if len(rows) > header_rows:
        findings.notes.append(f"Skipped {counted(len(rows) - header_rows, table.grid.unit)} of titles or units.")
    return dict(zip(columns, labels, strict=True))


def _bars(table: Table, filled: list[int]) -> dict[int, Label] | None:
    """Name the first four columns of numbers if two of them bracket the others, and each day opens near a close."""
    rows = table.rows[np.argsort(table.days, kind="stable")[:HEAD_ROWS]]
    texts = {
        column: [normalize("NFKC", text_of(cell)).replace(",", ".") for cell in table.grid.column(column)[rows]]
        for column in filled[:8]
    }
    numbers = pd.DataFrame(texts).apply(pd.to_numeric, errors="coerce").dropna(axis=1).iloc[:, :4]
    if numbers.shape[1] < 4 or len(numbers) < 3:
        return None
    for names in (("Open", "High", "Low", "Close"), ("Low", "High", "Open", "Close")):
        bars = numbers.set_axis(names, axis=1)
        is_bracketed = (bars["High"] == bars.max(axis=1)).all() and (bars["Low"] == bars.min(axis=1)).all()
        overnight, daily = ((bars[name] - bars["Close"].shift()).abs().median() for name in ("Open", "Close"))
        if is_bracketed and overnight <= daily:
            return {column: Label(name) for column, name in zip(numbers.columns, names, strict=True)} | {
                column: Label("Volume") for column in filled if column > numbers.columns[-1]
            }
    return None


def unescaped(text: str) -> str:
    """Undo the apostrophe that keeps a spreadsheet from running a name."""
    return text[1:] if re.match(r"'[-=+@]", text) else text


def _are_fields(texts: list[str]) -> bool:
    distinct = set(filter(None, texts))
    return 2 * sum(map(is_field, distinct)) > len(distinct)


def _two_rows(upper: list[str], lower: list[str]) -> list[Label] | None:
    """One row names the assets and the other the fields, as yfinance and Bloomberg write them."""
    if all(map(is_unit, lower)):
        return None
    if _are_fields(upper) == _are_fields(lower):
        # Tickers such as LOW and OPEN can make both rows look like fields, but only one has a price.
        has_price = [any(price_rank(text) is not None for text in row) for row in (upper, lower)]
        if not _are_fields(upper) or has_price[0] == has_price[1]:
            return None
        fields_above = has_price[0]
    else:
        fields_above = _are_fields(upper)
    if fields_above and len(set(filter(None, upper))) == 1 and all(price_rank(text) is None for text in upper):
        return None  # a title such as Currency
    spread, last = [], ""
    for text, below in zip(upper, lower, strict=True):  # a merged cell holds its text only once
        last = text or last
        spread.append(last if below else "")
    names, fields = (lower, spread) if fields_above else (spread, lower)
    repeats = len(set(filter(None, fields))) < sum(map(bool, fields))
    over_fields = {text for text, below in zip(upper, lower, strict=True) if below}
    if not fields_above and not repeats and (len(over_fields) > 1 or "" in over_fields):
        return None  # a title above an ordinary header
    return [Label(name, field) for name, field in zip(names, fields, strict=True)]


def _joined(names: list[str]) -> list[Label] | None:
    """Split names such as AAA.Close or Close_AAA, if the header has several fields of an asset."""
    labels = [_split(name) if name else Label("") for name in names]
    found = [label for label in labels if label is not None]
    fields = {header_key(label.field) for label in found if label.name}
    assets = [label.name for label in found if label.name]
    return found if len(found) == len(names) and len(fields) > 1 and len(set(assets)) < len(assets) else None


def _split(text: str) -> Label | None:
    if is_field(text):
        return None
    if pair := re.fullmatch(r"\('(.+)', '(.+)'\)", text):  # a flattened pandas header
        splits = [(pair[1], pair[2])]
    else:
        splits = [(text[: cut.start()], text[cut.end() :]) for cut in _SEPARATOR.finditer(text)]
    labels = [Label(name, field) for both in splits for name, field in (both, both[::-1]) if name and is_field(field)]
    return max(labels, key=lambda label: len(label.field), default=None)
