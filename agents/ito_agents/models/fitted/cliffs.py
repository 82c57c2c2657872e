"""Penalties so steep that, in a fit by least squares, they would blur all the rest of the reward."""

import numpy as np

from ito_agents.models.fitted.ensemble import FEWEST_ROWS

_LASTING = 0.1  # the correlation between the errors of two steps
_STEEP, _USUAL = 30.0, 5.0  # widths of the usual rewards, below their middle


def penalties_in(rates: np.ndarray, fitted: np.ndarray, ahead: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """By how much each of the reward `rates` falls short of the usual ones at a cliff, if there is one.

    A penalty stays in the step that lies `ahead` on its path, and so does the blur that it leaves in what was
    `fitted` elsewhere. Noise does not.
    """
    if np.count_nonzero(weights) < FEWEST_ROWS:
        return None
    levels = np.quantile(rates, np.linspace(0.3, 1, 15), weights=weights, method="inverted_cdf")
    widths = levels[8:] - levels[:-8]  # of each stretch that holds 40% of the weight
    middle, width = levels[widths.argmin() + 4], widths.min()
    is_far = (rates < middle - _STEEP * width - 1e-9 * abs(middle)) & (weights > 0)
    far = np.flatnonzero(is_far & (ahead > 0))
    stays, depths = is_far[far + ahead[far]], middle - rates[far]
    if not len(far) or np.average(stays, weights=depths**2) < 0.5:
        return None
    errors, rows = (rates - fitted) * weights**0.5 * ~is_far, np.flatnonzero(ahead)
    if errors[rows] @ errors[rows + ahead[rows]] <= _LASTING * errors @ errors:
        return None
    # Where most far rates are losses that come by chance, their size counts as usual too.
    usual = _USUAL * width + (2 * np.median(depths[~stays]) if stays.mean() < 0.5 else 0.0)
    penalties = np.where((rates < middle - usual - 1e-9 * abs(middle)) & (weights > 0), middle - rates, 0.0)
    return penalties if penalties.any() else None
