"""Time stamps as numbers: dates, times of day, both, or durations."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ito_lab.tables.dates import fits_format, looks_like_date, parse_dates
from ito_lab.tables.request import Findings, ReadOptions, listed, quoted

SECOND = 10**9
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND

_STAMP = re.compile(
    r"(?P<day>.*?)(?:^|[T_:]|,? (?:at )?)(?P<hour>\d+):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,:](?P<part>\d+))?)?"
    r"(?: ?(?P<half>[AP])\.?M\b\.?)?(?: ?(?P<zone>[A-Z]+(?:/[A-Z_]+)*))?(?: ?(?P<offset>[+-]\d\d?(?::?\d\d)?))?"
    r"(?: ?[\[(].*[\])]| [A-Z]{3,5})?(?:,? (?P<rest>\d.*))?",
    re.IGNORECASE,
)
_PACKED = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)[T_ -]?([01]\d|2[0-4])([0-5]\d)?([0-5]\d)?(\.\d+)?(Z?)")
_OTHER_CLOCK = re.compile(r"(.*\d[T_ ])(\d\d?)([-.])(\d\d)\3(\d\d(?:[.,]\d+)?)")
_MINUTES = re.compile(r"\d\d?:\d\d[.,]\d+")
_DURATION = re.compile(r"-?\d+ days?\b.*|P\d*[DT].*|-?[\d.]+ ?(?:[num]?s|sec|seconds?|min|minutes?|h|hours?)")
_DAYS_AND_CLOCK = re.compile(r"(\d{1,3})\.(\d\d:\d\d:.*)")
_UNIVERSAL = ("Z", "UTC", "GMT")
_LEAP_YEAR, _LEAP_DAY = 2004, np.datetime64("2004-02-29")


class Stamp(NamedTuple):
    day: str  # as written, or empty
    nanoseconds: int  # since that day began
    zone: str = ""  # the name of a zone whose offset is not given; "UTC" once an offset has been taken off


class Stamps(NamedTuple):
    nanoseconds: np.ndarray  # since 1970 if there are years
    period: int | None  # after which they start again, since they lack the day or the year
    is_local: bool  # whether they have no offset, so that the clocks may change among them


@lru_cache(maxsize=4096)
def _with_year(day: str) -> str | None:
    """The date with a year added, if it has none."""
    if numbers := re.fullmatch(r"(\d\d?([-/.])\d\d?)\.?", day):
        return f"{numbers[1]}{numbers[2]}{_LEAP_YEAR}"
    is_named = re.fullmatch(r"\D+\d\d?|\d\d?\D+", day) and looks_like_date(f"{day} {_LEAP_YEAR}")
    return f"{day} {_LEAP_YEAR}" if is_named else None


@lru_cache(maxsize=4096)
def _is_day(text: str, date_format: str | None) -> bool:
    return fits_format(text, date_format) if date_format else ":" not in text and looks_like_date(text)


def _in_usual_form(text: str) -> str:
    if packed := _PACKED.fullmatch(text):
        return f"{packed[1]} {packed[2]}:{packed[3] or '00'}:{packed[4] or '00'}{packed[5] or ''}{packed[6]}"
    if other := _OTHER_CLOCK.fullmatch(text):
        return f"{other[1]}{other[2]}:{other[4]}:{other[5]}"
    if days := _DAYS_AND_CLOCK.fullmatch(text):
        return f"{days[1]} days {days[2]}"
    return f"0:{text.zfill(text.index(':') % 2 + len(text))}" if _MINUTES.fullmatch(text) else text


def split_stamp(text: str, date_format: str | None = None) -> Stamp | None:
    """None if `text` is no stamp. `date_format` is that of its day."""
    text = _in_usual_form(text.removeprefix("'"))
    if _DURATION.fullmatch(text):
        with suppress(ValueError, OverflowError):
            return Stamp("", pd.Timedelta(text).value)
    if (match := _STAMP.fullmatch(text)) is None:
        return Stamp(text, 0) if _is_day(text, date_format) else None
    day, hour, minute, second, part, half, zone, offset, rest = match.groups("")
    day, zone = f"{day} {rest}".strip(), zone.upper()
    if day and not (_is_day(day, date_format) or _with_year(day)):
        return None
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    if int(minute) > 59 or int(second or 0) > 60 or int(hour) > (12 if half else 24 if day else 10**6):
        return None
    seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    if offset:
        digits = offset[1:].replace(":", "")
        shift = 3600 * int(digits) if len(digits) <= 2 else 3600 * int(digits[:-2]) + 60 * int(digits[-2:])
        seconds -= shift if offset[0] == "+" else -shift
    zone = "UTC" if offset or zone in _UNIVERSAL else zone
    return Stamp(day, seconds * SECOND + int(part[:9].ljust(9, "0")), zone)


def states_the_time(date_format: str | None) -> bool:
    return re.search(r"%[HIMSXc]", date_format or "") is not None


def is_stamp(text: str, date_format: str | None = None) -> bool:
    return (
        fits_format(text, date_format or "") if states_the_time(date_format) else bool(split_stamp(text, date_format))
    )


def _summer_shift(zones: pd.Series) -> np.ndarray:
    """One name needs no offset. Two must be a zone's winter and summer time, such as CET and CEST."""
    names = sorted(zones.unique())
    for winter, summer in (names, names[::-1]) if len(names) == 2 else ():
        usual = (f"{winter[:-1]}S{winter[-1:]}", re.sub("ST$", "DT", winter), "BST" if winter == "UTC" else None)
        if winter and summer in usual:
            return (zones == summer).to_numpy() * HOUR
    if len(names) > 1:
        raise ValueError(
            f"The time stamps mix zones: {listed(name or 'none' for name in names)}. "
            "Write them all in one zone, or each with its offset, as in 13:45:00+01:00."
        )
    return np.zeros(len(zones), dtype=np.int64)


def parse_stamps(texts: Sequence[str], place: Callable[[int], str], options: ReadOptions, findings: Findings) -> Stamps:
    """`place` says where a text stands."""
    if states_the_time(form := options.date_format):
        assert form is not None
        stamps = pd.to_datetime(pd.Index(texts), format=form, utc=True, errors="coerce")
        if stamps.hasnans:
            row = int(stamps.isna().argmax())
            raise ValueError(f"{quoted(texts[row])} in {place(row)} does not fit {form}. Correct it.")
        period = None if re.search("%[Yyxc]", form) else 365 * DAY if re.search("%[dj]", form) else DAY
        return Stamps(stamps.as_unit("ns").asi8, period, "%z" not in form)
    split = [split_stamp(text, form) for text in texts]
    if None in split:
        row = split.index(None)
        raise ValueError(f"{quoted(texts[row])} in {place(row)} is not a time. Write it as 2024-01-31 13:45:00.")
    parts = pd.DataFrame(split)
    clock = parts["nanoseconds"].to_numpy() - _summer_shift(parts["zone"])
    is_local, days = parts["zone"].nunique() == 1 and parts["zone"][0] != "UTC", parts["day"].replace("", None)
    if days.isna().all():
        return Stamps(clock, HOUR if _MINUTES.fullmatch(texts[0]) else DAY, False)
    # A workbook shows a duration of over a day as a date in 1900. Elsewhere a date holds until the next.
    days = days.fillna("1899-12-31") if days.dropna().str.startswith("1900-").all() else days.ffill().fillna("")
    codes, distinct = pd.factorize(days)
    dated = [None if form else _with_year(day) for day in distinct]
    lacks_year = all(dated) and not (parts["nanoseconds"] == 0).all()
    if lacks_year:
        findings.notes.append(f"The dates have no year, so {_LEAP_YEAR} stands in for it.")
    written = [str(day) for day in dated] if lacks_year else list(distinct)
    try:
        dates = parse_dates(written, lambda code: place(int(np.argmax(codes == code))), options, findings)
    except ValueError:
        if len(written) > 1 or options.date_order or form:
            raise
        # Within one day, the order of day and month does not matter.
        dates = parse_dates(written, place, replace(options, date_order="dmy"), Findings())
    period = None
    if lacks_year:
        is_leap = _LEAP_DAY in dates
        dates, period = dates - ((dates > _LEAP_DAY) & (not is_leap)).astype("timedelta64[D]"), (365 + is_leap) * DAY
    return Stamps(dates.astype(np.int64)[codes] * DAY + clock, period, is_local and not lacks_year)
