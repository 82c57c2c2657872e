"""Giving each of a log's numbers a column of its own, under the header that belongs to it."""

import re
from dataclasses import replace

import numpy as np

from ito_lab.tables.grid import Cell, Grid, check_cells, text_of
from ito_lab.tables.numerals import looks_like_number
from ito_lab.tables.request import Findings, counted

_WRAPPING = re.compile(r",? ?(dtype|device|shape)=(\([^)]*\)|[^,)]*)|[A-Za-z][\w.]*\(|[\[\](){}']")


def _width(cells: list[str]) -> int:
    return len(np.trim_zeros([len(text) for text in cells], "b"))


def under_header(grid: Grid, row: int, findings: Findings) -> Grid:
    """Refuse a text whose rows have more or fewer cells than its header, since every later column would shift."""
    if grid.delimiter is None:
        return grid
    is_comment = (grid.cells[:, 0] == "#") | np.strings.startswith(grid.cells[:, 0], "# ")
    if (is_comment := is_comment & (np.arange(len(is_comment)) > row)).any():
        grid = replace(grid, cells=grid.cells[~is_comment], lines=grid.lines[~is_comment])
    if not (below := [cells for cells in grid.head()[row + 1 :] if any(map(looks_like_number, cells))]):
        return grid
    names = grid.row(row)
    names, widest = names[: _width(names)], max(map(_width, below))
    if grid.delimiter == " " and len(names) > widest:
        names = re.findall(r"\S+(?: [(\[].*?[)\]])?", " ".join(names).lstrip("#%"))  # a unit belongs to its name
        if len(names) != widest:
            raise ValueError(
                f"The header in {grid.place(row)} has {counted(len(names), 'word')}, and the rows have "
                f"{counted(widest, 'cell')}. Put quotation marks around names that contain a space."
            )
    elif widest == len(names) + 1 and [cells[0] for cells in below] == [str(n + 1) for n in range(len(below))]:
        findings.notes.append("The first column only numbers the rows, and has no header.")  # as R writes it
        names.insert(0, "")
    if len(names) < grid.cells.shape[1]:
        for index in (row + 1 + np.flatnonzero((grid.cells[row + 1 :, len(names) :] != "").any(axis=1))).tolist():
            # Only a remark in the last column may run on.
            if any(looks_like_number(text.strip("[]()")) for text in grid.row(index)[len(names) - 1 :]):
                raise ValueError(
                    f"The log's {grid.place(index)} has more cells than its header in {grid.place(row)}. Give every "
                    "column a name, and put quotation marks around cells that contain the delimiter."
                )
    grid.cells[row] = names + [""] * (grid.cells.shape[1] - len(names))
    return grid


def _items(text: str) -> list[str]:
    inner = _WRAPPING.sub(" ", text)
    return [item.strip() for item in inner.split(";")] if ";" in inner else re.findall(r"[^\s,|]+", inner)


def _cell(item: str) -> Cell:
    """A spreadsheet leaves a list alone, so its point is a decimal one whatever the other columns have."""
    return float(item) if re.fullmatch(r"[-+]?\d*\.\d+([eE][-+]?\d+)?", item) else item


def _is_list(text: str) -> bool:
    """Such as `[1, 2]`, `array([1. 2.])` or `1;2`. But `(1)` is an accountant's minus, and `1 234` one number."""
    items = _items(text)
    return not looks_like_number(text) and bool(items) and all(map(looks_like_number, items)) and items != [text]


def with_lists_spread(grid: Grid, row: int, kept: list[int]) -> Grid:
    """Put the columns `x[0]`, `x[1]` in place of a column `x` of lists, unless it is one of `kept`."""
    below = grid.head()[row + 1 :]
    blocks: dict[int, np.ndarray] = {}
    for position, name in enumerate(grid.row(row)):
        filled = [cells[position] for cells in below if cells[position]]
        if position in kept or 2 * sum(map(_is_list, filled)) <= len(filled):
            continue
        lists = [_items(text_of(cell)) for cell in grid.column(position)[row + 1 :]]
        size = max(len(items) for items in lists if items and looks_like_number(items[0]))
        check_cells(len(grid.cells), grid.cells.shape[1] + size + sum(each.shape[1] for each in blocks.values()))
        names = [f"{name}[{index}]" for index in range(size)] if size > 1 else [name]
        rows = [*[[""] * size] * row, names, *([*map(_cell, items), *[""] * size][:size] for items in lists)]
        blocks[position] = np.array(rows, dtype=object)
    if not blocks:
        return grid
    columns = [blocks[at] if at in blocks else grid.column(at)[:, None] for at in range(grid.cells.shape[1])]
    return replace(grid, cells=np.hstack(columns))
