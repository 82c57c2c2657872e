"""How often a history has a price."""

from typing import Any

import numpy as np
import pandas as pd

from ito_lab.tables.request import option

__all__ = ["infer_periods_per_year"]

_DAYS_PER_YEAR = 365.25
_TRADING_DAYS = {6: 302.0, 7: 365.0}  # by the days in a week; six have the same share of holidays as five
_CALENDARS: dict[float, str] = {
    52: "weekly",
    26: "fortnightly",
    12: "monthly",
    4: "quarterly",
    2: "half-yearly",
    1: "yearly",
}


def infer_periods_per_year(dates: Any) -> float:
    """Return the rows per year from the usual gap between ascending dates, so that holidays and gaps do not count.

    Args:
        dates: Two or more ascending dates, in any form that `pandas.DatetimeIndex` takes.

    Returns:
        252 for daily rows, 302 for six days a week and 365 for seven. Weekly rows give 52, monthly ones 12.
    """
    index = pd.DatetimeIndex(dates)
    gaps = gaps_in_days(index)
    if len(gaps) == 0 or not (gaps > 0).all():
        raise ValueError(
            f"The frequency needs two or more ascending days. Give more, or set {option('periods_per_year')}."
        )
    usual = np.quantile(gaps, 0.5, method="lower")
    if usual == 1 or (usual <= 4 and len(gaps) < 4):  # a few daily rows may straddle a long weekend
        has_weekends = {5, 6} <= set(index.day_of_week) and np.mean(gaps == 1) > 0.9
        return 365.0 if has_weekends else _TRADING_DAYS.get(len(usual_weekdays(index)), 252.0)
    for periods in _CALENDARS:
        if abs(usual * periods / _DAYS_PER_YEAR - 1) < 0.2:
            return float(periods)
    return float(f"{_DAYS_PER_YEAR / gaps[gaps <= 3 * usual].mean():.3g}")


def usual_weekdays(dates: pd.DatetimeIndex) -> set[int]:
    """The days of the week, from 0 for Monday, that have a row in most weeks."""
    counts = np.bincount(dates.day_of_week, minlength=7)
    return set(np.flatnonzero(2 * counts > counts.max()).tolist())


def gaps_in_days(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.diff(dates.tz_localize(None).to_numpy().astype("datetime64[D]")).astype(int)


def frequency_name(periods_per_year: float) -> str:
    names = {252: "daily", 302: "six days a week", 365: "daily with weekends", **_CALENDARS}
    return names.get(periods_per_year, "other")
