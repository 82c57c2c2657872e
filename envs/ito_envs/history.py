"""A history of prices as the noise of an environment: its dates, its returns and its windows."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_envs import checks
from ito_envs.labels import Labels, in_order

_TRADING_DAYS = 252
_DAILY_ROWS = {6: 302, 7: 365}  # in a year, by the days in a week that have one
_DAYS_PER_YEAR = 365.25
_PERIODS_PER_YEAR = (52, 26, 12, 4, 2, 1)
_LONGEST_HOLIDAY = 10  # days


def _days(prices: Any) -> np.ndarray | None:
    """The date of each row as a number of days, if `prices` is a series or a frame with dates for an index."""
    if not hasattr(prices, "iloc"):
        return None
    index = prices.index.to_timestamp() if hasattr(prices.index, "to_timestamp") else prices.index
    stamps = np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)
    if stamps.dtype.kind == "O":
        texts = [str(stamp).strip()[:19] for stamp in stamps]
        try:
            stamps = np.array([text if re.match(r"\d{4}-\d\d", text) else "?" for text in texts], "datetime64[s]")
        except ValueError:
            warnings.warn(
                f"The index of prices, which begins with {texts[0]!r}, is not read as dates, so the rows are taken to "
                "be oldest first and dt apart. Convert it with pandas.to_datetime, or pass .to_numpy().",
                stacklevel=2,
            )
    if stamps.dtype.kind != "M":
        return None
    days = (stamps - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    if np.isnan(days).any():
        raise ValueError(f"Row {np.isnan(days).argmax()} of prices has no date. Give it one, or drop it.")
    distinct, counts = np.unique(stamps, return_counts=True)
    if len(distinct) < len(stamps):
        date = np.datetime_as_string(distinct[counts.argmax()], "auto")
        raise ValueError(f"prices has {counts.max()} rows for {date}. Keep one row per date.")
    return days if len(days) > 1 else None


def _usual_gap(days: np.ndarray) -> float:
    return float(np.quantile(np.diff(np.sort(days)), 0.5, method="lower"))


def _rows_per_year(days: np.ndarray) -> int | None:
    """None unless the dates follow a usual calendar."""
    usual = _usual_gap(days)
    if abs(usual - 1) < 0.1:
        rows_by_weekday = np.bincount(np.rint(days - days.min()).astype(int) % 7)
        return _DAILY_ROWS.get(int((2 * rows_by_weekday > rows_by_weekday.max()).sum()), _TRADING_DAYS)
    return next((rows for rows in _PERIODS_PER_YEAR if abs(usual * rows / _DAYS_PER_YEAR - 1) < 0.15), None)


def years_per_row(prices: Any) -> float:
    """The time step that the dates of `prices` imply. Without dates it is one trading day."""
    days = _days(prices)
    if days is None:
        return 1 / _TRADING_DAYS
    if rows := _rows_per_year(days):
        return 1 / rows
    raise ValueError(
        f"The rows of prices are usually {_usual_gap(days):.3g} days apart, which is no daily, weekly, monthly or "
        "yearly calendar. Pass dt, the years from one row to the next."
    )


def _warn_of_mismatch(days: np.ndarray, dt: float) -> None:
    usual, longest, rows = _usual_gap(days), np.diff(np.sort(days)).max(), _rows_per_year(days)
    if rows and abs(dt * rows - 1) > 0.1:
        warnings.warn(
            f"The dates of prices give {rows} rows a year, but dt={dt:g}. Leave dt out to use 1/{rows}, or pass "
            "prices.to_numpy() if you count time otherwise.",
            stacklevel=2,
        )
    if longest > 1.5 * usual + _LONGEST_HOLIDAY:
        warnings.warn(
            f"The rows of prices are usually {usual:.3g} days apart, but up to {longest:.0f}. Each gap counts as one "
            "step of dt. Keep a stretch with one calendar, or resample it.",
            stacklevel=2,
        )


def discounted_returns(prices: Any, interest_rate: float, dt: float, assets: Labels | None = None) -> np.ndarray:
    """Each step's return in excess of interest, `(rows - 1, assets)`.

    Dated rows are put in order first, and labelled columns in the order of `assets`.
    """
    table = checks.array("prices", prices, 2)
    if table.ndim == 2:
        table = np.asarray(in_order("prices", prices, assets), dtype=np.float64)
    table = table.reshape(len(table) if table.ndim else 1, -1)
    if (table <= 0).any():
        row = np.argwhere(table <= 0)[0, 0]
        raise ValueError(f"prices must be positive, but row {row} holds {table[row].min():g}. Are these returns?")
    if (days := _days(prices)) is not None:
        _warn_of_mismatch(days, dt)
        table = table[np.argsort(days)]
    return np.ascontiguousarray(table[1:] / table[:-1] * np.exp(-interest_rate * dt) - 1.0)


@dataclass(frozen=True, eq=False)
class HistoryWindows:
    """Noise that is a window of a history's returns."""

    returns: np.ndarray
    sequential: bool

    def __call__(self, rng: np.random.Generator, first_episode: int, episodes: int, steps: int) -> np.ndarray:
        returns = self.returns  # the view below is sliding_window_view's, at a tenth of its cost
        shape = (len(returns) - steps + 1, steps, returns.shape[1])
        windows = np.ndarray(shape, returns.dtype, returns, strides=(returns.strides[0], *returns.strides))
        if self.sequential:
            return windows[(first_episode + np.arange(episodes)) % (len(self.returns) // steps) * steps]
        return windows[(rng.random(episodes) * len(windows)).astype(np.int64)]
