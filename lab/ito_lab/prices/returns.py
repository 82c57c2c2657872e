"""Files of returns: compounding them into prices, and noticing them where prices were expected."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ito_lab.tables.request import Findings, listed, option

MISSING_RETURNS = frozenset({"-99.99", "-999"})  # Kenneth French's marks
_BASE = 100.0
_LEAST_ROWS = 5
_LEAST_USUAL_MOVE = 2e-4  # of a return: a day's move of a short bond is larger


def growth_factors(values: np.ndarray, kind: str, place: Callable[[int], str]) -> np.ndarray:
    """Return 1 + r for returns that are written as percent, decimal or gross."""
    factors = values if kind == "gross" else 1 + values / (100 if kind == "percent" else 1)
    if (factors <= 0).any():
        position = int(np.argmax(factors <= 0))
        raise ValueError(
            f"As a {kind} return, {values[position]:g} {place(position)} loses everything or more. Check "
            f"{option('returns')}, or, if it stands for a missing return, pass it to {option('missing')}."
        )
    return factors


def compounded(factors: pd.DataFrame, kind: str, findings: Findings) -> pd.DataFrame:
    """Return an index for each asset, which stood at 100 before its first return. A missing return stays missing."""
    findings.notes.append(f"The file holds {kind} returns. Each asset's were compounded from {_BASE:g}.")
    usual = (factors - 1).abs().replace(0, np.nan).median()
    is_doubtful = (usual > 0.3) | ((usual < _LEAST_USUAL_MOVE) & (kind == "percent"))
    if 2 * is_doubtful.sum() > len(usual):
        findings.warnings.append(
            f"Read as {kind} returns, the usual move in one row is {100 * usual.median():.2g}%. If that is wrong, "
            f"change {option('returns')}: a gain of 2% is 2 in percent, 0.02 in decimal and 1.02 in gross."
        )
    with np.errstate(over="ignore", under="ignore"):
        prices = _BASE * factors.cumprod()
    if (is_wild := ((prices > 1e100) | (prices < 1e-100)).any()).any():
        raise ValueError(
            f"As {kind} returns, the numbers of {listed(prices.columns[is_wild])} compound beyond any price. "
            f"Check {option('returns')}, and leave it out for a file of prices."
        )
    return prices


def check_not_gross(written: pd.DataFrame, findings: Findings) -> None:
    """Refuse a table of gross returns. Only warn of a single such column, or of one that is pegged to 1."""
    spreads = {name: column.std() for name, column in written.items() if _scatters_around_one(column.dropna())}
    if not spreads:
        return
    doubt = (
        f"The numbers of {listed(spreads)} scatter around 1, as gross returns do and prices do not. Set "
        f"{option('returns')} to gross if they are returns, or to none if they are prices."
    )
    if 2 * len(spreads) > written.shape[1] and max(spreads.values()) > 1e-3:
        raise ValueError(doubt)
    findings.warnings.append(doubt)


def _scatters_around_one(column: pd.Series) -> bool:
    """A price stays near the one before it. For independent returns the mean squared step is twice the variance."""
    values = column.to_numpy()
    if len(values) < _LEAST_ROWS or values[0] == 1 or values.max() > 100:  # an index may well start at 1
        return False
    is_near_one = abs(values.mean() - 1) < min(0.25, 1.5 * values.std())
    return bool(is_near_one and np.mean(np.diff(values) ** 2) > values.var())
