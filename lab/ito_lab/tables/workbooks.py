"""Excel workbooks: which sheet holds the table, and its cells."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.utils.datetime import MAC_EPOCH

from ito_lab.tables.dates import looks_like_date
from ito_lab.tables.grid import HEAD_ROWS, Cell, Grid, cell_of, check_bytes, grid_of_rows, text_of
from ito_lab.tables.numerals import looks_like_number
from ito_lab.tables.request import Findings, listed, option

DAMAGED = "The workbook is damaged or incomplete. Download or save it again."
# What zipfile and openpyxl raise on a damaged file.
_FAILURES = (zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, SyntaxError, TypeError, RuntimeError)


def read_workbook(content: bytes, sheet: str | None, findings: Findings) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            if not any(name.endswith("workbook.xml") for name in archive.namelist()):
                raise ValueError(
                    "The file is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and charts, which we do not read
            with closing(_open(content, saved_values=True)) as book:
                is_visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
                name = choose_sheet(is_visible, lambda title: book[title].iter_rows(values_only=True), sheet, findings)
                grid = grid_of_rows(_rows(book[name], content), object, "row")
                return replace(grid, counts_from_1904=book.epoch == MAC_EPOCH)
    except _FAILURES:
        raise ValueError(DAMAGED) from None


class _Reader(openpyxl.reader.excel.ExcelReader):
    def read_chartsheet(self, sheet: Any, rel: Any) -> None:
        """A sheet that is one chart has no cells, and openpyxl fails on some."""


def _open(content: bytes, saved_values: bool) -> Any:
    reader = _Reader(io.BytesIO(content), read_only=True, data_only=saved_values, keep_links=False)
    reader.read()
    for sheet in reader.wb.worksheets:
        sheet.reset_dimensions()  # some exporters state a wrong size, which would cut the table short
    return reader.wb


def choose_sheet(
    is_visible: Mapping[str, bool],
    rows_of: Callable[[str], Iterable[Sequence[Any]]],
    chosen: str | None,
    findings: Findings,
) -> str:
    """Return the chosen sheet's name, or that of the first visible one with dates, or with the most numbers."""
    if not is_visible:
        raise ValueError("The workbook has no sheet with cells. Save the data as a table.")
    if chosen is not None:
        matches = [name for name in is_visible if name.casefold() == chosen.casefold()]
        if not matches:
            raise ValueError(f"There is no sheet {chosen!r}. Set {option('sheet')} to one of: {listed(is_visible)}.")
    else:
        visible = [name for name in is_visible if is_visible[name]] or list(is_visible)
        matches = [name for name in visible if _count(looks_like_date, rows_of(name)) >= 3]
        matches = matches or [max(visible, key=lambda name: _count(looks_like_number, rows_of(name)))]
        if len(matches) > 1:
            findings.warnings.append(
                f"Several sheets have dates ({listed(matches)}); only the first was read. "
                f"Choose with {option('sheet')}."
            )
    findings.notes.append(f"Sheet: {matches[0]}.")
    return matches[0]


def _count(is_wanted: Callable[[str], bool], rows: Iterable[Sequence[Any]]) -> int:
    cells = (cell for row in islice(rows, HEAD_ROWS) for cell in row[:16])
    return sum(is_wanted(text_of(cell_of(cell))) for cell in cells)


def _rows(sheet: Any, content: bytes) -> Iterator[tuple[int, list[Cell]]]:
    """A formula counts as its saved value. One that was never calculated stays text, as a name like =1+1 must."""
    with closing(_open(content, saved_values=False)) as book:
        # Reading the formulas doubles the time, so they are read only as far as a cell without a value needs them.
        formulas = enumerate(book[sheet.title].iter_rows(values_only=True))
        for index, stored in enumerate(sheet.iter_rows()):
            row = [cell_of(cell.value) for cell in stored]
            if unsaved := [place for place, cell in enumerate(stored) if _may_be_unsaved(cell)]:
                written = next(cells for number, cells in formulas if number == index)
                for place in unsaved:
                    row[place] = cell_of(written[place])
            while row and not text_of(row[-1]):
                row.pop()
            if row:
                yield index + 1, row


def _may_be_unsaved(cell: Any) -> bool:
    return cell.value is None and cell.data_type == "n" and cell is not openpyxl.cell.read_only.EMPTY_CELL
