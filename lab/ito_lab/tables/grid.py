"""The cells of a source before anything is known about their meaning."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

Cell = str | float  # a float only where the source stores a number as such

MAX_BYTES = 512 * 2**20
MAX_CELLS = 50_000_000
HEAD_ROWS = 200  # the table must start within these
_INVISIBLE = re.compile(r"[\x00-\x08\x0e-\x1b\x7f\u200b\u200e\u200f\u202a-\u202e\ufeff]")
_SMALLER = "Keep only the rows and columns that you need."


@dataclass(frozen=True)
class Grid:
    cells: np.ndarray  # (rows, columns); blank cells are ""
    lines: np.ndarray  # (rows,): the number by which the user knows each row
    unit: str  # what the user calls a row
    delimiter: str | None = None
    header_rows: int | None = None  # known only for a data frame
    counts_from_1904: bool = False  # a workbook's serial days, as Excel for the Mac once wrote them

    def head(self) -> list[list[str]]:
        return [[text_of(cell) for cell in row] for row in self.cells[:HEAD_ROWS].tolist()]

    def row(self, index: int) -> list[str]:
        return [text_of(cell) for cell in self.cells[index].tolist()]

    def column(self, index: int) -> np.ndarray:
        return self.cells[:, index].astype(object)

    def distinct(self, column: int, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return a code for each of `rows`, and the text of each code in order of first appearance."""
        codes, cells = pd.factorize(self.column(column)[rows], use_na_sentinel=False)
        merged, texts = pd.factorize(np.array([text_of(cell) for cell in cells], dtype=object))
        return merged[codes], list(texts)

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"

    def transposed(self) -> "Grid":
        return replace(self, cells=self.cells.T, lines=np.arange(self.cells.shape[1]) + 1, unit="column")


def text_of(cell: Cell) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(cell).removesuffix(".0")
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFC", cell)).split())


def cell_of(value: Any) -> Cell:
    """Turn a workbook's or data frame's value into a cell. A time stamp keeps its own calendar day."""
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, int | float | np.integer | np.floating | Decimal) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    return value.isoformat() if isinstance(value, datetime.date) else str(value)


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"The file is too large: the limit is {MAX_BYTES // 2**20} MiB, unpacked. {_SMALLER}")


def check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(f"The table is too large: the limit is {MAX_CELLS:,} cells. {_SMALLER}")


def grid_of_rows(numbered_rows: Iterable[tuple[int, Sequence[Cell]]], dtype: Any, unit: str) -> Grid:
    """Pad rows to one width. They are packed a block at a time, since Python's lists of strings are large."""
    remaining = iter(numbered_rows)
    blocks, lines = [], []
    height = width = 0
    while batch := list(islice(remaining, 512)):
        height += len(batch)
        width = max(width, *(len(row) for _, row in batch))
        check_cells(height, width)
        padded = [row if len(row) == width else [*row, *[""] * (width - len(row))] for _, row in batch]
        blocks.append(np.array(padded, dtype=dtype))
        lines.append(np.array([line for line, _ in batch]))
    cells = np.full((height, width), "", dtype=dtype)
    while blocks:
        block = blocks.pop()
        cells[height - len(block) : height, : block.shape[1]] = block
        height -= len(block)
    return Grid(cells, np.concatenate(lines) if lines else np.zeros(0, int), unit)


def grid_of_frame(source: pd.DataFrame | pd.Series) -> Grid:
    """Lay a data frame out as it would be saved, so that it passes the same checks as a file."""
    if isinstance(source, pd.Series):
        source = source.to_frame("price" if source.name is None else source.name)
    check_cells(*source.shape)
    levels = source.columns.nlevels
    labels = [label if levels > 1 else (label,) for label in source.columns]
    columns = [(label, source.iloc[:, position]) for position, label in enumerate(labels)]
    for level, name in reversed(list(enumerate(source.index.names))):
        index = source.index.get_level_values(level)
        is_ticker = name is None and source.index.nlevels > 1 and not isinstance(index, pd.DatetimeIndex)
        columns.insert(0, (("ticker" if is_ticker else name, *[None] * (levels - 1)), index))
    cells = np.empty((levels + len(source), len(columns)), dtype=object)
    for position, (label, values) in enumerate(columns):
        cells[:levels, position] = [text_of(cell_of(part)) for part in label]
        is_float = isinstance(values.dtype, np.dtype) and values.dtype.kind == "f"
        cells[levels:, position] = values.tolist() if is_float else [cell_of(value) for value in values]
    return Grid(cells, np.arange(len(cells)) - levels, "row", header_rows=levels)
