"""Turning written dates into calendar days, without ever guessing between day and month."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta

import numpy as np

from ito_lab.tables.request import Findings, ReadOptions, option, quoted
from ito_lab.tables.words import MONTH_OF, key

Parts = tuple[str, str, str]

_TIME = re.compile(
    r"(?:T|,? (?:at )?)(?:\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?|(?<=T)\d{4,6})(?: ?[AP]\.?M\.?)?"
    r"(?: ?[A-Z]{1,4})?(?: ?[+-]\d\d?(?::?\d\d)?)?(?: ?[\[(]?[A-Z]+/[A-Z_]+[\])]?| [A-Z]{3,4})?$"
    r"|(?<=\d{4}-\d\d-\d\d)(?:Z|[+-]\d\d:\d\d)$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_YEAR = r"(1[7-9]\d\d|2[01]\d\d)"
_YEAR_FIRST = re.compile(rf"{_YEAR}(?:[-/. 年] ?(\d\d?)[-/. 月] ?(\d\d?)[.日]?|(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?)")
_YEAR_MONTH = re.compile(rf"{_YEAR}(?:[-/]|-?M)(\d\d?)|(\d\d?)[-/]{_YEAR}")
_QUARTER = re.compile(rf"{_YEAR}[- ]?Q([1-4])")
_OPEN_ORDER = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?")
_DECIMAL_MONTH = re.compile(rf"{_YEAR}[.,](0[1-9]|1[0-2]|[1-9])")
_WORD_OR_NUMBER = re.compile(r"[^\W\d_]+|\d+")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def looks_like_date(text: str) -> bool:
    return _split(text) is not None


def looks_like_day_number(text: str) -> bool:
    """Numbers are taken for dates only under a header that says so."""
    return _numbered_day(text) is not None


def looks_like_month_or_unix_time(text: str) -> bool:
    """These are too unlike a price to need a header, if they also stand in order."""
    return re.fullmatch(r"\d{6}|\d{9,}", text) is not None and looks_like_day_number(text)


def fits_format(text: str, date_format: str) -> bool:
    return _formatted_day(text, date_format) is not None


def parse_dates(
    texts: Sequence[str],
    place: Callable[[int], str],
    options: ReadOptions,
    findings: Findings,
    counts_from_1904: bool = False,
) -> np.ndarray:
    """Return the day of each distinct text. `place` says where a text first stands."""
    if not options.date_format and all(map(_DECIMAL_MONTH.fullmatch, texts)):
        texts = _decimal_months(texts, findings)
    days: list[date | None] = []
    open_order: dict[int, Parts] = {}
    for position, text in enumerate(texts):
        if options.date_format:
            days.append(_formatted_day(text, options.date_format))
        elif (split := _split(text)) is None:
            days.append(_numbered_day(text, counts_from_1904))
        else:
            parts, is_settled = split
            days.append(_day(parts, "ymd") if is_settled else None)
            if not is_settled:
                open_order[position] = parts
    if open_order:
        order = options.date_order or _settle_order(open_order, texts, place)
        findings.notes.append(f"Dates such as {texts[next(iter(open_order))]} were read {_ORDER_WORDS[order]}.")
        for position, parts in open_order.items():
            days[position] = _day(parts, order)
    if None in days:
        position = days.index(None)
        reading = options.date_format or _ORDER_WORDS.get(options.date_order or "")
        raise ValueError(
            f"{quoted(texts[position])} in {place(position)} is not a date{f' ({reading})' if reading else ''}. "
            f"Correct it, or say how dates are written with {option('date_format')}, as in %d.%m.%Y."
        )
    parsed = np.array(days, dtype="datetime64[D]")
    if 0 < len(open_order) < len(texts):
        _check_not_swapped(parsed, list(open_order), texts, place)
    if not options.date_format and re.fullmatch(r"\d{9,}(\.\d+)?", texts[0]):
        findings.notes.append("The dates are Unix times, and were read as days in UTC.")
    return parsed


def _decimal_months(texts: Sequence[str], findings: Findings) -> list[str]:
    """Rewrite year.month. Where months have two digits, 1902.1 is October, whose zero a spreadsheet dropped."""
    months = {text[5:] for text in texts}
    if all(len(month) == 1 for month in months):
        raise ValueError(
            f"Dates such as {quoted(texts[0])} are ambiguous: they could count months, quarters or tenths of a year. "
            f"Write them as 2021-01 or 2021Q1, or set {option('date_format')} to %Y.%m."
        )
    findings.notes.append(f"Dates such as {texts[0]} were read as year and month.")
    is_padded = not months & set("23456789")
    return [f"{text[:4]}-{text[5:].ljust(2, '0') if is_padded else text[5:]}" for text in texts]


def _check_not_swapped(days: np.ndarray, as_text: list[int], texts: Sequence[str], place: Callable[[int], str]) -> None:
    """A spreadsheet in the wrong locale converts the dates that it can, swapped, and leaves the rest as text."""
    converted = np.setdiff1d(np.arange(len(days)), as_text)
    if any(day.day > 12 for day in days[converted].tolist()):
        return
    swapped = days.copy()
    swapped[converted] = [date(day.year, day.day, day.month) for day in days[converted].tolist()]
    if _turns(swapped) < _turns(days):
        position = int(np.argmax(swapped != days))
        raise ValueError(
            f"A spreadsheet seems to have swapped day and month in some dates: {days[position]} in {place(position)} "
            f"stands among dates such as {quoted(texts[as_text[0]])}. Use the file as it was downloaded."
        )


def _split(text: str) -> tuple[Parts, bool] | None:
    """Return a date's three numbers, and whether they are known to be year, month and day."""
    if not 6 <= len(text) <= 64:
        return None
    text = text.removeprefix("'")
    if weekday := _WEEKDAY.match(text):
        text = text[weekday.end() :]
    text = _TIME.sub("", text)
    if match := _YEAR_FIRST.fullmatch(text):
        return (match[1], match[2] or match[4], match[3] or match[5]), True
    if match := _OPEN_ORDER.fullmatch(text):
        return (match[1], match[3], match[4]), False
    if match := _YEAR_MONTH.fullmatch(text):
        return (match[1] or match[4], match[2] or match[3], "1"), True
    if match := _QUARTER.fullmatch(text):
        return (match[1], str(3 * int(match[2]) - 2), "1"), True
    parts = _named_month(text)
    return (parts, True) if parts else None


def _named_month(text: str) -> Parts | None:
    tokens = [token for token in _WORD_OR_NUMBER.findall(text) if token not in ("st", "nd", "rd", "th", "de")]
    words = [key(token) for token in tokens if not token.isdecimal()]
    numbers = [token for token in tokens if token.isdecimal()]
    if len(words) != 1 or words[0] not in MONTH_OF or len(numbers) not in (1, 2):
        return None
    if len(numbers) == 1 and len(numbers[0]) != 4 and not re.fullmatch(r"\D+[-']\d\d", text):
        return None  # Jan-21 is a spreadsheet's month, but 21-Jan is a day without its year
    if len(numbers[0]) == 4:
        numbers.reverse()
    *day, year = numbers
    return (year, str(MONTH_OF[words[0]]), day[0] if day else "1") if len(year) in (2, 4) else None


def _day(parts: Parts, order: str) -> date | None:
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    number = int(year)
    if len(year) <= 2:  # prices lie in the past
        number += 2000 if 2000 + number <= date.today().year + 1 else 1900
    try:
        return date(number, int(month), int(day)) if 1700 <= number < 2200 else None
    except (ValueError, OverflowError):
        return None


def _formatted_day(text: str, date_format: str) -> date | None:
    try:
        return datetime.strptime(text, date_format).date()
    except (ValueError, re.error):
        return None


def _numbered_day(text: str, counts_from_1904: bool = False) -> date | None:
    """Read YYYYMM, YYYY.MM, a spreadsheet's serial day, or Unix time in seconds down to nanoseconds."""
    if match := re.fullmatch(rf"{_YEAR}(0[1-9]|1[0-2])", text) or _DECIMAL_MONTH.fullmatch(text):
        return _day((match[1], match[2], "1"), "ymd")
    match = re.fullmatch(r"(\d{5,19})(?:[.,]\d+)?", text)
    if match is None:
        return None
    digits = len(match[1])
    if digits == 5 and int(match[1]) < 73_000:
        return (date(1904, 1, 1) if counts_from_1904 else date(1899, 12, 30)) + timedelta(days=int(match[1]))
    if digits >= 9 and digits % 3 != 2:
        return date(1970, 1, 1) + timedelta(days=int(match[1]) // 1000 ** ((digits - 9) // 3) // 86_400)
    return None


def _settle_order(written: dict[int, Parts], texts: Sequence[str], place: Callable[[int], str]) -> str:
    """Return the only order that gives real dates, or else the only one that gives a possible calendar."""
    readings = {order: [_day(parts, order) for parts in written.values()] for order in _ORDER_WORDS}
    positions = list(written)

    def example(index: int) -> str:
        return f"{quoted(texts[positions[index]])} in {place(positions[index])}"

    valid = {order: np.array(days, "datetime64[D]") for order, days in readings.items() if None not in days}
    if "ymd" in valid:
        # With two-digit years, taking the day for the year makes the rows jump back every month.
        turns = {order: _turns(days) for order, days in valid.items()}
        year_first = turns.pop("ymd")
        if year_first == 0 and 0 not in turns.values():
            return "ymd"
        if year_first > 2 * min(turns.values(), default=0):
            del valid["ymd"]
    if not valid:
        pairs = list(zip(readings["dmy"], readings["mdy"], strict=True))
        if (None, None) in pairs:
            raise ValueError(
                f"{example(pairs.index((None, None)))} is not a date. Correct it, or set {option('date_order')}."
            )
        raise ValueError(
            f"The dates mix two orders: {example(readings['mdy'].index(None))} has the day first, and "
            f"{example(readings['dmy'].index(None))} the month. Write them all one way, best as YYYY-MM-DD."
        )
    for order, days in valid.items():
        others = [other for other in valid.values() if not np.array_equal(other, days)]
        if not others or (_is_evenly_spaced(days) and all(map(_is_bunched, others))):
            return order
    first, *rest = valid.values()
    index = int(np.argmax(np.any([first != other for other in rest], axis=0)))
    meanings = " or ".join(f"{days[index]} ({order}, {_ORDER_WORDS[order]})" for order, days in valid.items())
    raise ValueError(
        f"The dates are ambiguous: {example(index)} could be {meanings}. Say which with {option('date_order')}."
    )


def _turns(days: np.ndarray) -> int:
    steps = np.diff(days).astype(int)
    return int(min((steps > 0).sum(), (steps < 0).sum()))


def _is_evenly_spaced(days: np.ndarray) -> bool:
    gaps = np.diff(np.unique(days)).astype(int)
    return len(gaps) >= 5 and bool(gaps.max() <= 1.25 * gaps.min() + 4)


def _is_bunched(days: np.ndarray) -> bool:
    """Monthly dates read the wrong way round fall into a few days of each year."""
    gaps = np.diff(np.unique(days)).astype(int)
    return bool(gaps.max() > 20 * np.median(gaps))
