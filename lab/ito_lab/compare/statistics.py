"""Summaries over seeds that one wild or failed run does not sway."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import trim_mean

from ito_lab.problems.measures import finite

_RESAMPLES = 2000
_TRIMMED = 0.25


class Estimate(NamedTuple):
    """An interquartile mean and its 95% interval. None where failed runs reach into it, or there is only one run."""

    value: float | None
    low: float | None
    high: float | None


def _resampled(values: np.ndarray) -> np.ndarray:
    return trim_mean(np.random.default_rng(0).choice(values, (_RESAMPLES, len(values))), _TRIMMED, axis=1)


def median_interval(values: Sequence[float]) -> tuple[float | None, float | None]:
    """The 95% bootstrap interval of the median. A bound is None where it is infinite, or there is only one value."""
    medians = np.median(np.random.default_rng(0).choice(np.sort(values), (_RESAMPLES, len(values))), axis=1)
    low, high = np.quantile(medians, [0.025, 0.975], method="inverted_cdf")
    return (finite(low), finite(high)) if len(values) > 1 else (None, None)


def interquartile_error(values: Sequence[float]) -> float:
    """The standard error of the interquartile mean, by the bootstrap."""
    with np.errstate(over="ignore"):
        return float(_resampled(np.sort(values)).std())


def interquartile_mean(scores: Sequence[float | None], *, lower_is_better: bool = False) -> Estimate:
    """The mean without the best and the worst quarter of the runs, rounded down, with a percentile bootstrap.

    A failed run, None, ranks below every other: dropping it would reward an agent for diverging.
    """
    worst = math.inf if lower_is_better else -math.inf
    values = np.sort([worst if score is None else score for score in scores])
    resampled = _resampled(values)
    bounds = np.quantile(resampled, [0.025, 0.975], method="inverted_cdf") if len(values) > 1 else [worst] * 2
    numbers = (trim_mean(values, _TRIMMED), *bounds)
    return Estimate(*(float(number) if math.isfinite(number) else None for number in numbers))
