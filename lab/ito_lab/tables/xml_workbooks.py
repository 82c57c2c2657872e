"""Workbooks in the XML Spreadsheet 2003 format, which fund managers publish under the extension xls."""

import codecs
from collections.abc import Iterator
from xml.etree import ElementTree

from ito_lab.tables.grid import Cell, Grid, grid_of_rows
from ito_lab.tables.request import Findings
from ito_lab.tables.workbooks import DAMAGED, choose_sheet

_SS = "{urn:schemas-microsoft-com:office:spreadsheet}"
_MOST_BYTES = 100 * 2**20  # the parsed tree takes about ten times as much
_MOST_COLUMNS = 16_384  # as in Excel


def read_xml_workbook(content: bytes, sheet: str | None, findings: Findings) -> Grid:
    if len(content) > _MOST_BYTES:
        raise ValueError(f"The XML workbook is too large: the limit is {_MOST_BYTES // 2**20} MiB. Save it as CSV.")
    if b"<!ENTITY" in content:  # no spreadsheet writes one, and it can expand without limit
        raise ValueError("The workbook defines XML entities, which are not read. Save it as CSV or xlsx.")
    try:
        root = ElementTree.fromstring(content.lstrip(codecs.BOM_UTF8 + b" \t\r\n"))  # some have two byte-order marks
        sheets = {each.get(f"{_SS}Name", ""): list(_rows(each)) for each in root.iter(f"{_SS}Worksheet")}
    except (ElementTree.ParseError, LookupError, ValueError):
        raise ValueError(DAMAGED) from None
    name = choose_sheet(dict.fromkeys(sheets, True), lambda title: (row for _, row in sheets[title]), sheet, findings)
    return grid_of_rows(sheets[name], object, "row")


def _rows(sheet: ElementTree.Element) -> Iterator[tuple[int, list[Cell]]]:
    """An Index skips empty rows or cells, and a merged cell stands for several."""
    number = 0
    for element in sheet.iter(f"{_SS}Row"):
        number = int(element.get(f"{_SS}Index", number + 1))
        row: list[Cell] = []
        column = 1
        for cell in element.iter(f"{_SS}Cell"):
            column = int(cell.get(f"{_SS}Index", column))
            if not len(row) < column <= _MOST_COLUMNS:
                raise IndexError(column)
            row += [""] * (column - 1 - len(row)) + [_value(cell)]
            column += 1 + int(cell.get(f"{_SS}MergeAcross", 0))
        if any(cell != "" for cell in row):
            yield number, row


def _value(cell: ElementTree.Element) -> Cell:
    data = cell.find(f"{_SS}Data")
    if data is None:
        return cell.get(f"{_SS}Formula", "")
    text = "".join(data.itertext())
    try:
        return float(text) if data.get(f"{_SS}Type") == "Number" else text
    except ValueError:  # exporters call a dash a number too
        return text
