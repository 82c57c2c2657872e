"""What is suspicious in a clean table. These only describe it: prices and dates stay as written."""

import numpy as np
import pandas as pd

from ito_lab.prices.frequency import gaps_in_days
from ito_lab.tables.request import counted, listed, option

_LONGEST_HOLIDAY = 12  # days; the lunar new year closes some exchanges for this long


def describe_jumps(prices: pd.DataFrame) -> list[str]:
    """Flag a move of about a half or a double and beyond, or one that is close to a 3-for-2 split."""
    jumps = []
    for name, series in prices.items():
        series = series.dropna()
        moves = np.diff(np.log(series.to_numpy()))
        sizes = np.abs(moves)
        is_large = (sizes > np.log(1.8)) | (np.abs(sizes - np.log(1.5)) < 0.03)
        stands_out = sizes > 8 * np.median(sizes) if len(sizes) > 4 else True
        for row in np.flatnonzero(is_large & stands_out):
            jumps.append(
                f"{name} from {series.iloc[row]:g} to {series.iloc[row + 1]:g} on {series.index[row + 1]:%Y-%m-%d}"
            )
    if not jumps:
        return []
    return [f"Left as written, though a jump may be an unadjusted split or a wrong price: {listed(jumps, 4)}."]


def describe_last_row(dates: pd.DatetimeIndex) -> list[str]:
    """Flag a last row that a download added in the middle of a week, month or quarter."""
    *earlier, last = gaps_in_days(dates)
    if len(earlier) < 3 or (usual := np.median(earlier[-12:])) < 7 or last >= 0.75 * usual:
        return []
    return [
        f"The last row, {dates[-1]:%Y-%m-%d}, covers only {counted(last, 'day')} where the others cover about "
        f"{usual:.0f}, yet it counts as a whole period. To leave it out, set {option('end')} to {dates[-2]:%Y-%m-%d}."
    ]


def describe_shifted_days(written: pd.DataFrame) -> list[str]:
    """Flag markets whose time stamps were moved to one zone, so that a Monday became Sunday or a Friday Saturday."""
    counts = written.notna().groupby(written.index.day_of_week).sum().reindex(range(7), fill_value=0)
    saturday, sunday = (counts.loc[day] > 0.02 * counts.sum() for day in (5, 6))
    is_daily = (counts > 0).sum() >= 5
    is_shifted, is_plain = is_daily & (saturday != sunday), is_daily & ~saturday & ~sunday
    if not (is_shifted.any() and is_plain.any()):
        return []
    return [
        f"The time stamps put closes of {listed(written.columns[is_shifted])} on weekends, and none of "
        f"{listed(written.columns[is_plain])}. If they were converted to one time zone, the same trading day now lies "
        "on different dates, which hides correlation. Give each market's own dates, without times."
    ]


def describe_spacing(dates: pd.DatetimeIndex) -> list[str]:
    """Flag a lasting change of spacing, or else long gaps."""
    gaps = gaps_in_days(dates)
    remedy = f"To an agent each row is one period. Choose a regular stretch with {option('start')} and {option('end')}."
    local = pd.Series(gaps).rolling(7, center=True).median().dropna()
    if len(local):
        has_changed = (local > 3.5 * local.iloc[0]) | (local < local.iloc[0] / 3.5)
        if has_changed.any():
            row = has_changed.idxmax()
            return [
                f"The spacing of the dates changes from about {counted(int(local.iloc[0]), 'day')} to "
                f"{counted(int(local[row]), 'day')} near {dates[row]:%Y-%m-%d}. {remedy}"
            ]
    long = np.flatnonzero(gaps > max(_LONGEST_HOLIDAY, 1.8 * np.median(gaps)))
    if len(long) == 0:
        return []
    spans = (f"{gaps[row]} days after {dates[row]:%Y-%m-%d}" for row in long)
    return [f"The dates have {counted(len(long), 'long gap')}: {listed(spans, 4)}. {remedy}"]
