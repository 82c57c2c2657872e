"""A log's time stamps as numbers."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ito_lab.tables.dates import looks_like_date, parse_dates
from ito_lab.tables.request import Findings, ReadOptions, quoted

SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0, "years": 365.25 * 86_400}

_STAMP = re.compile(
    r"(?P<day>.*?)(?:(?:^|T|,? (?:at )?)(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AP]M)?(?: ?[+-]\d\d:?\d\d)?)"
    r"(?: ?(?:Z|UTC|GMT))?)?",
    re.IGNORECASE,
)


def _parts(text: str) -> dict[str, str]:
    match = _STAMP.fullmatch(text)
    return match.groupdict("") if match else {"day": text, "clock": ""}


def is_stamp(text: str) -> bool:
    """Whether `text` is a date, a time of day, or both."""
    parts = _parts(text)
    return looks_like_date(parts["day"]) and ":" not in parts["day"] if parts["day"] else bool(parts["clock"])


def seconds_of(
    texts: Sequence[str], place: Callable[[int], str], options: ReadOptions, findings: Findings
) -> np.ndarray:
    """The seconds from the earliest stamp to each. `place` says where a text stands."""
    parts = pd.DataFrame(map(_parts, texts))
    clocks = "2000-01-01 " + parts["clock"].replace("", "0:00").str.replace(",", ".")
    stamps = pd.to_datetime(clocks, format="mixed", utc=True, errors="coerce")
    if stamps.isna().any():
        row = int(stamps.isna().argmax())
        raise ValueError(f"{quoted(texts[row])} in {place(row)} is not a time. Write it as 2024-01-31 13:45:00.")
    if parts["day"].ne("").any():
        codes, distinct = pd.factorize(parts["day"])
        days = parse_dates(list(distinct), lambda code: place(int(np.argmax(codes == code))), options, findings)
        stamps += (days - days.min())[codes]
    return (stamps - stamps.min()).dt.total_seconds().to_numpy()
