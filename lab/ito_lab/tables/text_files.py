"""Delimited text: its encoding, its delimiter and its cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import chardet
import numpy as np

from ito_lab.tables.dates import looks_like_date
from ito_lab.tables.grid import HEAD_ROWS, MAX_BYTES, Grid, check_cells, grid_of_rows, text_of
from ito_lab.tables.request import Findings, ReadOptions, option
from ito_lab.tables.stamps import split_stamp

_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_DELIMITERS = "\t;|, "  # in order of preference: commas and spaces also occur within dates and numbers
_COMMENT = re.compile(r"^\s*(#+|%+|//)\s*")
_DATA = re.compile(r'\s*"?[-+.]?\d')
_ONE_QUOTED_CELL = re.compile(r'"((?:[^"]|"")*+)"\s*')
_MARKUP = re.compile(r"\s*<(!doctype|!--|\?xml|html|head|body|table|meta|script|title|div|h1)\b", re.IGNORECASE)


def read_text(content: bytes, options: ReadOptions, findings: Findings, most_rows: int) -> Grid:
    encoding = _encoding(content, options.encoding, findings)
    head = list(islice(filter(str.strip, _lines(content, encoding)), HEAD_ROWS))
    _check_is_table("".join(head))
    lines = _lines(content, encoding)
    if all(map(_ONE_QUOTED_CELL.fullmatch, head[1:])):  # a spreadsheet opened it as one column, and saved it so
        head, lines = list(map(_unquoted, head)), map(_unquoted, lines)
    delimiter = options.delimiter or _delimiter(head)
    if len(head) == HEAD_ROWS:  # refuse before the slow part
        check_cells(content.count(b"\n"), len(_cells(head[-1], delimiter)))
        filled = filter(str.strip, _lines(content, encoding))
        if max(map(content.count, b"\r\n")) > most_rows and next(islice(filled, most_rows + HEAD_ROWS, None), None):
            raise ValueError(f"The table is too long: the limit is {most_rows:,} rows. Keep a part of it.")
    rows = _rows(_with_header_uncommented(lines, delimiter), delimiter)
    return replace(grid_of_rows(rows, np.dtypes.StringDType(), "line"), delimiter=delimiter)


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return (line.lstrip("\ufeff").rstrip("\x1a") for line in io.TextIOWrapper(io.BytesIO(content), encoding=encoding))


def _unquoted(line: str) -> str:
    match = _ONE_QUOTED_CELL.fullmatch(line)
    return match[1].replace('""', '"') + "\n" if match else line


def _cells(line: str, delimiter: str) -> list[str]:
    return next(_rows([line.strip(" \n")], delimiter), (0, []))[1]


def _with_header_uncommented(lines: Iterator[str], delimiter: str) -> Iterator[str]:
    """A comment directly above the data is a header if it has as many cells, by whatever delimiter.

    `numpy.savetxt` writes its header so, and as the user typed it.
    """
    head = list(islice(lines, HEAD_ROWS))
    first = next((at for at, line in enumerate(head) if line.strip() and not _COMMENT.match(line)), None)
    if first and _DATA.match(head[first]):
        width = len(_cells(head[first].rstrip().rstrip(delimiter), delimiter))
        for at, line in enumerate(head[:first]):
            readings = (_cells(_COMMENT.sub("", line), each) for each in delimiter + _DELIMITERS)
            is_text = line.count('"') % 2 == 0 and not _DATA.match(_COMMENT.sub("", line))
            if is_text and (names := next((each for each in readings if len(each) == width), None)):
                head[at] = delimiter.join('"' + name.replace('"', '""') + '"' for name in names) + "\n"
    return chain(head, lines)


def _encoding(content: bytes, chosen: str | None, findings: Findings) -> str:
    found = chosen or chardet.detect(content, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS)["encoding"]
    remedy = f"Save it as CSV in UTF-8, or name its encoding with {option('encoding')}."
    if found is None:
        raise ValueError(f"The file is not text. {remedy}")
    try:
        content.decode(found)
    except LookupError:
        raise ValueError(f"{option('encoding')} must be a name such as cp1250, not {found!r}.") from None
    except UnicodeError:
        raise ValueError(f"The file is not text in {found}. {remedy}") from None
    if not chosen and found == "Windows-1252":
        findings.doubts.append(f"The text was read as {found}. If names look wrong, set {option('encoding')}.")
    return found


def _check_is_table(head: str) -> None:
    if _MARKUP.match(head):
        raise ValueError(
            "The file is a web page (HTML or XML), not a table; a failed download often leaves one. "
            "Download it again, or save its table as CSV or xlsx."
        )
    if re.match(r'\s*(\{\s*"|\[\s*[\[{])', head):
        raise ValueError("The file is JSON, not a table. Download or save it as CSV.")
    if "\0" in head:
        raise ValueError(f"The file is not text. Save it as CSV or xlsx, or set {option('encoding')}.")


def _delimiter(head: list[str]) -> str:
    """Take the first that fits about as well as the best, so that a title cannot tip the balance."""
    head = [line for line in head if not _COMMENT.match(line)] or head
    dated = {candidate: _dated_lines(head, candidate) for candidate in _DELIMITERS}
    fitting = [candidate for candidate, count in dated.items() if 2 * count > max(*dated.values(), len(head) / 8)]
    head = re.sub(r'"[^"]*"', '""', "".join(head)).splitlines()  # a quoted cell may hold any mark, and several lines
    common = [candidate for candidate in _DELIMITERS if 2 * sum(candidate in line for line in head) > len(head)]
    # Another mark may divide lists within cells, but then the header lacks it.
    even = [each for each in common if each != " " and len({line.count(each) for line in head}) == 1]
    return [*(each for each in even if each in fitting), *fitting, *even, *common, ","][0]


def _is_dated(text: str) -> bool:
    return looks_like_date(text) or bool((stamp := split_stamp(text)) and stamp.day)


def _dated_lines(head: list[str], delimiter: str) -> int:
    """Count the lines that the delimiter splits into a date and something else."""
    try:
        rows = [row for row in csv.reader(head, delimiter=delimiter, skipinitialspace=True) if len(row) > 1]
    except csv.Error:
        return 0
    return sum(any(_is_dated(text_of(cell)) for cell in row[:16] + row[-1:]) for row in rows)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and _swallowed_rows(row, delimiter):
                raise csv.Error("a quotation mark is never closed")
            if any(map(str.strip, row)):
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Line {line} is not valid CSV ({error}). Check its quotation marks.") from None


def _swallowed_rows(row: list[str], delimiter: str) -> bool:
    """Tell a stray quotation mark from a cell that is meant to have several lines."""
    inner_lines = (line for cell in row for line in cell.split("\n")[1:] if delimiter in line)
    return any(looks_like_date(part.strip()) for line in inner_lines for part in line.split(delimiter))
