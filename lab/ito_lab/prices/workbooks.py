"""Excel workbooks: which sheet holds the prices, and its cells."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import openpyxl

from ito_lab.prices.dates import looks_like_date
from ito_lab.prices.grid import HEAD_ROWS, Cell, Grid, cell_of, check_bytes, grid_of_rows, text_of
from ito_lab.prices.request import Findings, listed, option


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
                name = _choose_sheet(book, sheet, findings)
                findings.notes.append(f"Sheet: {name}.")
                return grid_of_rows(_rows(book[name], content), object, "row")
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, SyntaxError, TypeError):
        raise ValueError("The workbook is damaged or incomplete. Download or save it again.") from None


def _open(content: bytes, saved_values: bool) -> Any:
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved_values, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some exporters state a wrong size, which would cut the table short
    return book


def _choose_sheet(book: Any, chosen: str | None, findings: Findings) -> str:
    names = [sheet.title for sheet in book.worksheets]
    if chosen is not None:
        matches = [name for name in names if name.casefold() == chosen.casefold()]
        if not matches:
            raise ValueError(f"There is no sheet {chosen!r}. Set {option('sheet')} to one of: {listed(names)}.")
        return matches[0]
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    dated = [sheet.title for sheet in visible if _has_dates(sheet)]
    if len(dated) > 1:
        findings.warnings.append(
            f"Several sheets have dates ({listed(dated)}); only the first was read. Choose with {option('sheet')}."
        )
    return dated[0] if dated else visible[0].title


def _has_dates(sheet: Any) -> bool:
    cells = (cell for row in islice(sheet.iter_rows(values_only=True), HEAD_ROWS) for cell in row[:16])
    return sum(looks_like_date(text_of(cell_of(cell))) for cell in cells) >= 3


def _rows(sheet: Any, content: bytes) -> Iterator[tuple[int, list[Cell]]]:
    """A formula counts as its saved value. One that was never calculated stays text, as a name like =1+1 must."""
    with closing(_open(content, saved_values=False)) as book:
        formulas = list(islice(book[sheet.title].iter_rows(values_only=True), HEAD_ROWS))
    for index, stored in enumerate(sheet.iter_rows()):
        row = [cell_of(cell.value) for cell in stored]
        for position, formula in enumerate(formulas[index] if index < len(formulas) else ()):
            if stored[position].value is None and stored[position].data_type == "n":
                row[position] = cell_of(formula)
        while row and not text_of(row[-1]):
            row.pop()
        if row:
            yield index + 1, row
