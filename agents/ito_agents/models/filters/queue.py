"""Late actions, which a filter keeps exactly, as its first hidden states.

Readings alone are content with a blur of them. But then a cost that is paid late would not be fitted, and a plan would
take quick changes of the action to be free.
"""

import numpy as np

from ito_agents.core.task import Tree
from ito_agents.models.filters.likelihood import Record
from ito_agents.models.filters.search import MOST_HIDDEN, in_new_coordinates
from ito_agents.networks import filtering

_SURE, _DOMINANT = 100.0, 9.0  # a squared t statistic; times that of any other lag


def delay_of(record: Record, errors: np.ndarray) -> int:
    """The one lag at which the action explains the `errors` of a fit, or else zero."""
    actions, lags = record.drive, MOST_HIDDEN // record.drive.shape[1]
    if not lags or not errors.any():
        return 0
    terms = np.hstack([actions, actions**2])
    design = np.hstack([*(np.roll(terms, lag, axis=0) for lag in range(lags + 2)), np.ones((len(terms), 1))])
    inverse = np.linalg.pinv(design.T @ design)
    weights = inverse @ design.T @ errors
    evidence = weights**2 / (inverse.diagonal() * np.var(errors - design @ weights) + 1e-300)
    by_lag = evidence[:-1].reshape(lags + 2, -1).sum(axis=1)[1:]
    is_clear = by_lag.max() > max(_SURE, _DOMINANT * np.sort(by_lag)[-2])
    return int(by_lag.argmax() + 1) * is_clear * (by_lag.argmax() < lags)


def with_queue(first: Tree, steps: int, rest: np.ndarray) -> Tree:
    """`first` has no hidden state. The queue begins full of the action `rest`."""
    readings, count = filtering.readings_of(first), steps * len(rest)
    if not count:
        return first
    own = in_new_coordinates(first, np.eye(readings, readings + count), np.eye(readings + count, readings))
    queue = readings + np.arange(count)
    sources = np.append(readings + count + np.arange(len(rest)), queue[: -len(rest)])
    own["drift"][queue, queue], own["drift"][sources, queue] = -1.0, 1.0
    own["start"][-1] = np.tile(filtering.scaled_drive(first, rest), steps)
    return own | {"queued": np.array(float(count))}
