"""From years to rows, using no date after the first decision."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ito_lab.backtest.settings import CALENDARS, BacktestSettings
from ito_lab.prices.frequency import gaps_in_days, infer_periods_per_year
from ito_lab.tables.request import counted, option

_LEAST_WINDOW = 2  # returns, for a variance
_SAME_FREQUENCY = 1.15
_LATEST_ROWS = 250  # a long window would be ruled by a spacing that has ended
_DAYS_PER_YEAR, _MOST_SHIFT = 365.25, 5  # days by which a month's last trading day may move


@dataclass(frozen=True)
class Schedule:
    """`window` and `horizon` count steps between rows. `first` is the row of the first decision.

    It `follows_dates` unless the user has given a frequency that the dates do not have.
    """

    periods_per_year: float
    window: int
    horizon: int
    first: int
    follows_dates: bool = True

    @property
    def dt(self) -> float:
        return 1 / self.periods_per_year

    def years(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """From each row to the next. A month or a longer period counts whole, whatever its days."""
        days = gaps_in_days(dates)
        is_whole = (np.abs(days - _DAYS_PER_YEAR * self.dt) <= _MOST_SHIFT) & (self.periods_per_year <= 12)
        return np.where(is_whole | (not self.follows_dates), self.dt, days / _DAYS_PER_YEAR)

    def recorded_in(self, settings: BacktestSettings) -> BacktestSettings:
        periods = self.periods_per_year
        return replace(settings, periods_per_year=periods, window=self.window / periods, horizon=self.horizon / periods)


def rebalancing_rows(dates: pd.DatetimeIndex, first: int, schedule: Schedule, every: int | str) -> np.ndarray:
    """Whether each row is one to decide on, if horizons begin on the row `first`.

    By the calendar it is the first row of each period: which row is the last is known only afterwards.
    """
    if isinstance(every, int):
        return (np.arange(len(dates)) - first) % schedule.horizon % every == 0
    periods = dates.to_period(every[0].upper())
    return np.append(True, periods[1:] != periods[:-1])


def rows_between_trades(schedule: Schedule, every: int | str) -> int:
    rows = every if isinstance(every, int) else round(schedule.periods_per_year / CALENDARS[every])
    return max(1, min(rows, schedule.horizon))


def settle(dates: pd.DatetimeIndex, settings: BacktestSettings, assets: int, rows_after: int) -> Schedule:
    """Find the first row with a whole window behind it, which must have `rows_after` rows after it.

    The window's rows depend on the frequency, and the frequency on the rows that are looked at. So look at more and
    more rows, but never at more than the window needs by what has been seen.
    """
    first = _LEAST_WINDOW
    while True:
        periods = settings.periods_per_year or infer_periods_per_year(dates[: first + 1])
        window = round(settings.window * periods)
        if window <= first or first >= len(dates):
            break
        first = min(window, 2 * first)
    if (needed := max(first, window) + 1 + rows_after) > len(dates):
        raise _too_short(dates, settings, periods, needed, assets + 1)
    if window <= assets:
        raise ValueError(
            f"A window of {counted(window, 'return')} cannot estimate {counted(assets, 'asset')}: it needs at least "
            f"{assets + 1}. Lengthen {option('window')}, or choose fewer {option('assets')}."
        )
    horizon = round(settings.horizon * periods)
    if horizon < 1:
        raise ValueError(
            f"A horizon of {settings.horizon:g} years is less than one row, at {periods:g} rows a year. "
            f"Lengthen {option('horizon')}."
        )
    return Schedule(float(periods), window, horizon, first, periods == infer_periods_per_year(dates[: first + 1]))


def _too_short(
    dates: pd.DatetimeIndex, settings: BacktestSettings, periods: float, needed: int, least_window: int
) -> ValueError:
    half = (len(dates) - 1) // 2
    example = ""
    if half > least_window:  # leave half of the rows to trade on
        window = _rounded_down(half / periods)
        shorter = f" --horizon {_rounded_down(max(window / 4, 1 / periods)):g}" if window < settings.horizon else ""
        example = f", as in --window {window:g}{shorter}"
    return ValueError(
        f"The history is too short: it has {counted(len(dates), 'row')} up to {dates[-1]:%Y-%m-%d}, and a window of "
        f"{settings.window:g} years needs at least {needed:,}, at {periods:g} rows a year. "
        f"Give a longer history, or shorten the window with {option('window')}{example}."
    )


def _rounded_down(years: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(years)) - 1)
    return float(math.floor(years)) if years >= 2 else math.floor(years / unit) * unit


def frequency_warnings(dates: pd.DatetimeIndex, schedule: Schedule) -> list[str]:
    """Say so if the latest dates do not fit the frequency in use. This changes no decision."""
    latest = infer_periods_per_year(dates[-min(schedule.window, _LATEST_ROWS) - 1 :])
    if 1 / _SAME_FREQUENCY < latest / schedule.periods_per_year < _SAME_FREQUENCY:
        return []
    counts = "The windows and horizons count each row" if schedule.follows_dates else "Each row counts"
    return [
        f"{counts} as 1/{schedule.periods_per_year:g} of a year, but the latest dates suggest 1/{latest:g}. "
        f"If that is not meant, give evenly spaced prices, or set {option('periods_per_year')}."
    ]
