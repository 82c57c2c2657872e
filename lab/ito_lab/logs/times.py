"""A log's time stamps as seconds that run on, across midnight, the turn of a year and changes of the clocks."""

import re
from collections.abc import Callable, Sequence
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ito_lab.tables.dates import looks_like_date
from ito_lab.tables.request import Findings, ReadOptions, counted
from ito_lab.tables.stamps import DAY, HOUR, Stamps, parse_stamps, split_stamp

SECONDS_IN = {"seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86_400.0, "years": 365.25 * 86_400}

# Between them they have the nights on which most of the world changes its clocks.
_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland")
_NOT_A_TIME = np.iinfo(np.int64).min


def joined(parts: Sequence[str]) -> str:
    """One stamp from its cells. A workbook gives every date a time, and may give every time a date."""
    *days, clock = parts
    if not days:
        return clock
    days = [re.sub(r"[T ]0?0:00(:00(\.0+)?)?$", "", day) for day in days]
    return " ".join([*days, re.sub(r"^(1899-12-3[01]|1900-01-01)[T ]", "", clock)]).strip()


def _as_clocks(numbers: np.ndarray) -> list[str] | None:
    """Times of day such as 1345 or 134510 show by their steps, which are 40 longer where a hundred turns."""
    steps, turns = np.abs(np.diff(numbers)), np.diff(numbers // 100) != 0
    if numbers.min() < 0 or numbers.max() > 240_000 or (numbers % 100 > 59).any() or turns.sum() < 3 or turns.all():
        return None
    if np.median(steps[turns]) != np.median(steps[~turns]) + 40:
        return None
    width = 4 if numbers.max() <= 2400 else 6
    return [":".join(re.findall("..", f"{number:0{width}.0f}")) for number in numbers]


def as_stamps(numbers: np.ndarray) -> list[str] | None:
    """Whole numbers as stamps, if every one is a date such as 202301, 20230131 or 202301311345, or a time of day."""
    if (numbers % 1 != 0).any():
        return None
    return _as_dates(numbers) or _as_clocks(numbers)


def _as_dates(numbers: np.ndarray) -> list[str] | None:
    found, width = [], len(f"{numbers[0]:.0f}")
    for text in (f"{number:.0f}" for number in numbers):
        if len(text) != width or not re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(\d\d){0,4}", text):
            return None
        found.append(f"{text[:4]}-{text[4:]}" if len(text) == 6 else text)
        if not (looks_like_date(found[-1]) or split_stamp(text)):
            return None
    return found


def _steps(times: np.ndarray, episodes: np.ndarray) -> np.ndarray:
    """From the episode's row before to each, or NaN."""
    return pd.Series(times - times.min()).groupby(episodes).diff().to_numpy()


def _running_on(stamps: Stamps, episodes: np.ndarray) -> np.ndarray:
    """Stamps without a day or a year start again when theirs ends. A return to the first is a new episode."""
    times, period = stamps.nanoseconds, stamps.period
    steps = _steps(times, episodes)
    if period is None or np.ptp(times) >= period or not np.isfinite(steps).any():
        return times
    direction = 1 if (steps > 0).sum() >= (steps < 0).sum() else -1
    is_back = direction * steps < 0
    turns = is_back & (np.abs(steps) > 0.75 * period)
    if episodes.max() == 0:
        turns &= (times if direction > 0 else np.roll(times, 1)) != times[0 if direction > 0 else -1]
    elif (is_back & ~turns).any():  # rows in no order do not show where a day ends
        return times
    return times + direction * period * pd.Series(turns).groupby(episodes).cumsum().to_numpy()


def _refuse_change_of_clocks(times: np.ndarray, episodes: np.ndarray, place: Callable[[int], str]) -> None:
    """Look for a step that is an hour too short or too long, on a night when the clocks change somewhere."""
    steps = _steps(times, episodes)
    steps = steps if (steps > 0).sum() >= (steps < 0).sum() else -steps
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    is_odd = ((steps <= 0) & (steps >= -HOUR)) | ((steps > max(HOUR, 1.5 * usual)) & (steps <= HOUR + 3 * usual))
    rows = np.flatnonzero(is_odd & (usual <= HOUR))
    before = pd.Series(np.arange(len(times))).groupby(episodes).shift().to_numpy()[rows].astype(int)
    pairs = np.sort([times[before], times[rows]], axis=0)
    for zone in _ZONES:
        # The earlier stamp in summer time and the later one in winter time, where either is open.
        early, late = (
            pd.DatetimeIndex(each).tz_localize(zone, ambiguous=np.full(len(rows), is_summer), nonexistent="NaT")
            for each, is_summer in zip(pairs, (True, False), strict=True)
        )
        is_changed = early.notna() & late.notna() & (late.asi8 - early.asi8 != pairs[1] - pairs[0])
        if is_changed.any():
            row = rows[is_changed][0]
            raise ValueError(
                f"The clocks seem to change at {pd.Timestamp(times[row]):%Y-%m-%d %H:%M}, in {place(row)}, so that "
                f"hour is ambiguous. Name the log's zone with --time-zone, such as {zone}, or UTC if they never change."
            )


def _in_utc(times: np.ndarray, episodes: np.ndarray, zone: str, findings: Findings) -> np.ndarray:
    """The order of the rows tells the two hours apart that have one name."""
    try:
        known = ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"--time-zone must be a name such as Europe/Berlin or UTC, not {zone!r}.") from None
    summer, winter = (
        pd.DatetimeIndex(times).tz_localize(known, ambiguous=np.full(len(times), is_summer), nonexistent="NaT").asi8
        for is_summer in (True, False)
    )
    steps = _steps(times, episodes)
    order = np.arange(len(times))[:: 1 if (steps > 0).sum() >= (steps < 0).sum() else -1]
    twice = order[(summer != winter)[order]]
    result = summer.copy()
    for _, group in pd.Series(twice).groupby([episodes[twice], times[twice] // DAY]):
        rows = group.to_numpy()
        steps = np.diff(times[rows])
        turns = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
        if len(turns) == 1:
            result[rows[turns[0] + 1 :]] = winter[rows[turns[0] + 1 :]]
        else:
            result[rows] = _NOT_A_TIME
    if lost := int((result == _NOT_A_TIME).sum()):
        findings.warnings.append(
            f"Left out: {counted(lost, 'row')} from {pd.Timestamp(times[result == _NOT_A_TIME][0]):%Y-%m-%d %H:%M}, "
            f"an hour that {zone} skips or has twice."
        )
    return result


def seconds_of(
    texts: Sequence[str],
    episodes: np.ndarray,
    place: Callable[[int], str],
    zone: str | None,
    options: ReadOptions,
    findings: Findings,
) -> tuple[np.ndarray, np.ndarray]:
    """The seconds to each stamp from the earliest, and from 1970. NaN stands for one that names no single moment."""
    stamps = parse_stamps(texts, place, options, findings)
    times = _running_on(stamps, episodes)
    if stamps.is_local and zone is not None:
        times = _in_utc(times, episodes, zone, findings)
    elif stamps.is_local:
        _refuse_change_of_clocks(times, episodes, place)
    is_known = times != _NOT_A_TIME
    since_first = times - times[is_known].min(initial=times.max())
    return np.where(is_known, since_first / 1e9, np.nan), np.where(is_known, times / 1e9, np.nan)
