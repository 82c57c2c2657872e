"""Finding the table within a grid: its date column, its header and its dated rows."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ito_lab.prices.options import PriceOptions
from ito_lab.prices.split_dates import with_joined_dates
from ito_lab.prices.vocabulary import is_date_name
from ito_lab.tables.dates import (
    fits_format,
    looks_like_date,
    looks_like_day_number,
    looks_like_month_or_unix_time,
    parse_dates,
)
from ito_lab.tables.grid import Grid
from ito_lab.tables.numerals import MISSING, looks_like_number
from ito_lab.tables.request import Findings, counted, listed, option, quoted
from ito_lab.tables.words import key

Head = list[list[str]]


@dataclass(frozen=True)
class Table:
    grid: Grid
    above: Head  # the rows above the first dated one: titles, then the header
    date_column: int
    rows: np.ndarray  # the dated rows of the grid
    days: np.ndarray  # datetime64[D], one for each of `rows`


def find_table(grid: Grid, options: PriceOptions, findings: Findings) -> Table:
    if grid.cells.size == 0:
        raise ValueError("The file is empty. Download or save it again.")
    head = grid.head()
    if options.date_column is None and _dates_run_across(head):
        findings.notes.append("The dates run across the columns, so each row was read as an asset.")
        grid = grid.transposed()
        head = grid.head()
    if options.date_column is None and (joined := with_joined_dates(grid, head, findings)) is not grid:
        grid, head = joined, joined.head()
    column, is_date = _find_date_column(head, options)
    first = grid.header_rows or _first_dated_row(head, column, is_date)
    rows = np.arange(first, len(grid.cells))
    codes, texts = grid.distinct(column, rows)
    is_dated = np.array([is_date(text) for text in texts], dtype=bool)[codes]
    end = _end_of_first_table(grid, column, rows, codes, is_dated, findings)
    rows, codes, is_dated = rows[:end], codes[:end], is_dated[:end]
    _check_undated(grid, head[:first], column, rows[~is_dated], rows[is_dated].max(initial=0), findings)
    rows = rows[is_dated]
    if len(rows) == 0:
        raise ValueError("There is a header, but no rows of dates and prices. Download or save the data again.")
    used, codes = np.unique(codes[is_dated], return_inverse=True)
    days = parse_dates(
        [texts[code] for code in used],
        lambda code: grid.place(rows[np.argmax(codes == code)]),
        options,
        findings,
        grid.counts_from_1904,
    )
    return Table(grid, head[:first], column, rows, days[codes])


def _end_of_first_table(
    grid: Grid, column: int, rows: np.ndarray, codes: np.ndarray, is_dated: np.ndarray, findings: Findings
) -> int:
    """Count the `rows` before a further table: a title, a header, and then dates that start over or are only years.

    A table with a row per date and asset repeats its dates by itself, so it is never cut.
    """

    def numbers(position: int) -> list[bool]:
        cells = grid.row(rows[position])
        return [looks_like_number(text) for index, text in enumerate(cells) if index != column and text]

    for title in np.flatnonzero(~is_dated[:-2] & ~is_dated[1:-1]).tolist():
        if not numbers(title + 1) or any(numbers(title) + numbers(title + 1)) or not any(numbers(title + 2)):
            continue
        seen = codes[:title][is_dated[:title]]
        is_wide = 0 < len(seen) == len(set(seen.tolist())) and all(numbers(title + 2))
        if is_wide and (codes[title + 2] in seen or not is_dated[title + 2]):
            findings.warnings.append(
                f"Only the first table was read. Another begins in {grid.place(rows[title])} "
                f"({quoted(' '.join(grid.row(rows[title])).strip())}); to read that, save it in a file of its own."
            )
            return title
    return len(rows)


def _dates_run_across(head: Head) -> bool:
    def is_written_date(text: str) -> bool:
        return not text.isdecimal() and looks_like_date(text)

    across = max(sum(map(is_written_date, set(row[:40]))) for row in head[:10])
    return across >= 3 and sum(any(map(is_written_date, row[:40])) for row in head) == 1


def _find_date_column(head: Head, options: PriceOptions) -> tuple[int, Callable[[str], bool]]:
    def is_written(text: str) -> bool:
        return fits_format(text, options.date_format) if options.date_format else looks_like_date(text)

    def is_written_or_numbered(text: str) -> bool:
        return is_written(text) or (not options.date_format and looks_like_day_number(text))

    def is_name(text: str) -> bool:
        return key(text) == key(options.date_column) if options.date_column else is_date_name(text)

    columns = list(zip(*head, strict=True))
    words = [[text for text in cells if text and not text[-1].isdecimal()] for cells in columns]
    named = [index for index in range(len(columns)) if any(map(is_name, words[index] or columns[index][:1]))]
    if options.date_column and not named:
        raise ValueError(f"No column is named {options.date_column!r}. Correct {option('date_column')}.")
    unnamed = [] if options.date_column else [*range(min(16, len(columns))), len(columns) - 1]
    for candidates, is_date in ((named, is_written), (unnamed, is_written), (named, is_written_or_numbered)):
        for index in candidates:
            dates = sum(map(is_date, columns[index]))
            if dates and 2 * dates > sum(text[:1].isdecimal() for text in columns[index]):
                return index, is_date
    if unnamed and not options.date_format and _is_numbered_in_order(columns[0]):
        return 0, looks_like_month_or_unix_time
    if not any(character.isdecimal() for row in head[1:] for text in row for character in text):
        raise ValueError("There is a header or text, but no rows of dates and prices. Download or save the data again.")
    example = next((text for index in named for text in columns[index] if any(map(str.isdecimal, text))), None)
    raise ValueError(
        (f"Dates such as {quoted(example)} were not understood. " if example else "No column of dates was found. ")
        + f"Each row needs a date such as 2021-01-04. Name the column with {option('date_column')}, the form with "
        f"{option('date_format')}, or the separator with {option('delimiter')}."
    )


def _is_numbered_in_order(texts: tuple[str, ...]) -> bool:
    """Nearly all in order will do, since further tables start over."""
    numbers = [float(text) for text in texts if looks_like_month_or_unix_time(text)]
    is_most = len(numbers) >= 2 and 2 * len(numbers) > sum(text[:1].isdecimal() for text in texts)
    return is_most and abs(np.sign(np.diff(numbers)).mean()) > 0.7


def _first_dated_row(head: Head, column: int, is_date: Callable[[str], bool]) -> int:
    """A title may hold a date too, so start from the first date with a number beside it."""

    def has_numbers(row: list[str]) -> bool:
        return any(looks_like_number(text) for index, text in enumerate(row) if index != column)

    dated = [index for index, row in enumerate(head) if is_date(row[column])]
    first = next((index for index in dated if has_numbers(head[index])), dated[0])

    def is_header(row: list[str]) -> bool:
        filled = sum(map(bool, row))
        return is_date_name(row[column]) and (filled == 1 or filled >= sum(map(bool, head[first])))

    header = max((index for index in range(first) if is_header(head[index])), default=None)
    # Rows without prices and rows with a broken date belong to the table too, and are judged with it.
    for index in range(first - 1, -1 if header is None else header, -1):
        text = head[index][column]
        if is_date(text) or (has_numbers(head[index]) and (header is not None or text[:1].isdecimal())):
            first = index
        elif header is None:
            break
    return first


def _check_undated(grid: Grid, above: Head, column: int, rows: np.ndarray, last: int, findings: Findings) -> None:
    """Let notes, totals and repeated headers pass, but never a row that may hold a day's prices."""
    skipped, totals = [], []
    for index in rows:
        row = grid.row(index)
        text = row[column]
        others = row[:column] + row[column + 1 :]
        if all(cell.lower() in MISSING for cell in row):
            continue
        if row in above or re.match(r"#( |$)|#\d|//", row[0]):
            skipped.append(index)
        elif is_date_name(text) and sum(map(bool, others)) and index < last:
            raise ValueError(
                f"A second table with another header starts in {grid.place(index)}. Keep one table in the file."
            )
        elif not any(map(looks_like_number, others)) and not (index < last and text[:1].isdecimal()):
            skipped.append(index)
        elif index > last and any(map(str.isalpha, text or row[0])) and not any(map(str.isdecimal, text)):
            totals.append(index)
        elif not text:
            raise ValueError(f"The date is missing in {grid.place(index)}. Add it, or remove the {grid.unit}.")
        else:
            raise ValueError(
                f"{quoted(text)} in {grid.place(index)} is not a date. Correct or remove it, "
                f"or say how dates are written with {option('date_format')}, as in %d.%m.%Y."
            )
    if skipped:
        findings.notes.append(
            f"Skipped {counted(len(skipped), grid.unit)} of notes or repeated headers: {listed(grid.lines[skipped])}."
        )
    if totals:
        findings.warnings.append(
            f"Skipped {counted(len(totals), grid.unit)} with numbers but no date below the table, "
            f"from {grid.place(totals[0])} ({quoted(next(filter(None, grid.row(totals[0]))))})."
        )
