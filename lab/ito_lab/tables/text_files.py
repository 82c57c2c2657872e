"""Delimited text: its encoding, its delimiter and its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ito_lab.tables.dates import looks_like_date
from ito_lab.tables.grid import HEAD_ROWS, Grid, check_cells, grid_of_rows, text_of
from ito_lab.tables.request import Findings, ReadOptions, option

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;|, "  # in order of preference: commas and spaces also occur within dates and numbers
_ONE_QUOTED_CELL = re.compile(r'"((?:[^"]|"")*+)"\s*')
_MARKUP = re.compile(r"\s*<(!doctype|!--|\?xml|html|head|body|table|meta|script|title|div|h1)\b", re.IGNORECASE)


def read_text(content: bytes, options: ReadOptions, findings: Findings) -> Grid:
    encoding = _encoding(content, options.encoding, findings)
    head = list(islice(filter(str.strip, _lines(content, encoding)), HEAD_ROWS))
    _check_is_table("".join(head))
    lines = _lines(content, encoding)
    if all(map(_ONE_QUOTED_CELL.fullmatch, head[1:])):  # a spreadsheet opened it as one column, and saved it so
        head, lines = list(map(_unquoted, head)), map(_unquoted, lines)
    delimiter = options.delimiter or _delimiter(head)
    if len(head) == HEAD_ROWS:  # refuse before the slow part
        check_cells(content.count(b"\n"), len(next(_rows(head[-1:], delimiter), (0, []))[1]))
    return replace(grid_of_rows(_rows(lines, delimiter), np.dtypes.StringDType(), "line"), delimiter=delimiter)


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return (line.lstrip("\ufeff").rstrip("\x1a") for line in io.TextIOWrapper(io.BytesIO(content), encoding=encoding))


def _unquoted(line: str) -> str:
    match = _ONE_QUOTED_CELL.fullmatch(line)
    return match[1].replace('""', '"') + "\n" if match else line


def _encoding(content: bytes, chosen: str | None, findings: Findings) -> str:
    candidates = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    if chosen:
        candidates = [chosen]
    elif not candidates and content[:200].count(0) > len(content[:200]) / 3:
        candidates = ["utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"]
    for encoding in candidates or ["utf-8", "windows-1252"]:
        try:
            content.decode(encoding)
        except LookupError:
            raise ValueError(f"{option('encoding')} must be a name such as cp1250, not {encoding!r}.") from None
        except UnicodeError:
            continue
        if encoding == "windows-1252" and not chosen:
            guess = f"Not UTF-8, so read as Windows-1252. If names look wrong, set {option('encoding')}"
            if re.search(rb"[\x80-\xff]{4}", content[:4096]):  # no western word has four accents in a row
                findings.doubts.append(f"{guess}, such as gbk, shift_jis or cp1251.")
            else:
                findings.notes.append(f"{guess}.")
        return encoding
    raise ValueError(
        f"The file is not text in {candidates[0] if candidates else 'UTF-8 or Windows-1252'}. "
        f"Save it as CSV in UTF-8, or name its encoding with {option('encoding')}."
    )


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
    head = [line for line in head if not line.startswith("# ")] or head
    dated = {candidate: _dated_lines(head, candidate) for candidate in _DELIMITERS}
    fitting = [candidate for candidate, count in dated.items() if 2 * count > max(*dated.values(), len(head) / 8)]
    common = [candidate for candidate in _DELIMITERS if 2 * sum(candidate in line for line in head) > len(head)]
    return [*fitting, *common, ","][0]


def _dated_lines(head: list[str], delimiter: str) -> int:
    """Count the lines that the delimiter splits into a date and something else."""
    try:
        rows = [row for row in csv.reader(head, delimiter=delimiter, skipinitialspace=True) if len(row) > 1]
    except csv.Error:
        return 0
    return sum(any(looks_like_date(text_of(cell)) for cell in row[:16] + row[-1:]) for row in rows)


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
