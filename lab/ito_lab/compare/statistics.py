"""Summaries over seeds that one wild or failed run does not sway."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, stdtrit
from scipy.stats import quantile_test

from ito_lab.problems.measures import finite

_FEWEST_FOR_RANKS = 6  # the range of five runs misses the median more often than one time in twenty


class Estimate(NamedTuple):
    """An interquartile mean with two bounds. None where failed runs reach into it, or there is only one run."""

    value: float | None
    low: float | None
    high: float | None


def _middle(values: Sequence[float]) -> np.ndarray:
    return np.sort(values)[len(values) // 4 : len(values) - len(values) // 4]


def interquartile_error(values: Sequence[float]) -> float:
    """Yuen's standard error of the interquartile mean. A bootstrap of a few runs cannot reach beyond their range."""
    kept = _middle(values)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = len(values) * np.clip(values, kept[0], kept[-1]).var()
    return math.sqrt(squares / max(len(kept) * (len(kept) - 1), 1))


def _ranked(scores: Sequence[float | None], lower_is_better: bool) -> list[float]:
    """A failed run, None, ranks below every other: dropping it would reward an agent for diverging."""
    worst = math.inf if lower_is_better else -math.inf
    return sorted(worst if score is None else score for score in scores)


def middle_half(scores: Sequence[float | None], *, lower_is_better: bool = False) -> Estimate:
    """The interquartile mean, between the least and the greatest of the runs that make it."""
    kept = _middle(_ranked(scores, lower_is_better))
    return Estimate(finite(kept.mean()), finite(kept[0]), finite(kept[-1]))


def interquartile_mean(scores: Sequence[float | None], *, lower_is_better: bool = False) -> Estimate:
    """The mean without the best and the worst quarter of the runs, rounded down, with Student's 95% interval."""
    kept = _middle(values := _ranked(scores, lower_is_better))
    mean, margin = float(kept.mean()), float(stdtrit(len(kept) - 1, 0.975)) * interquartile_error(values)
    low, high = mean - margin, mean + margin
    # A quarter of all runs may fail, for all that these show. The mean would then have no bound.
    if (failed := np.isinf(values).sum()) and bdtr(failed, len(values), 0.25) > 0.025:
        low, high = (low, math.inf) if values[-1] == math.inf else (-math.inf, high)
    return Estimate(finite(mean), finite(low), finite(high))


def median_interval(values: Sequence[float]) -> tuple[float | None, float | None]:
    """At 95%, by ranks. Of a few runs it is the interquartile mean's. A bound is None where it is not finite."""
    if len(values) < _FEWEST_FOR_RANKS:
        return interquartile_mean(values)[1:]
    low, high = quantile_test(values).confidence_interval()
    return finite(low), finite(high)
