"""Where sparse terms are a guess: at combinations of their values that no row has pinned down."""

from collections.abc import Sequence

import numpy as np

from ito_agents.core.task import Array
from ito_agents.core.trees import namespace
from ito_agents.models.fitted.regression import Regression

GAUGES = 4
FAMILIAR = 0.999  # of the rows, at which nothing counts as a guess
_LEAST_LEVERAGE = 0.02  # simple terms stay below this far beyond the data, and hold there
_RIDGE = 1e-6  # a direction with less of a term's square than this is one that the data fix, as on a circle


def gauges_of(fitted: Sequence[Regression], variables: np.ndarray, rng: np.random.Generator) -> list[Regression]:
    """Random functions of the terms of `fitted`, as small as they can be on the rows of `variables`.

    Their squares add up to an estimate of the leverage. That is scaled to be 1 at the edge of the data.
    """
    draws, values = [], np.zeros((GAUGES, variables.shape[1]))
    for each in fitted:
        columns = each.columns(variables)
        sizes = np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
        squares, axes = np.linalg.eigh((columns / sizes) @ (columns / sizes).T)
        drawn = axes / np.sqrt(abs(squares) + _RIDGE) @ rng.standard_normal((len(squares), GAUGES)) / sizes
        draws.append(drawn)
        values += drawn.T @ columns
    scale = max(GAUGES * _LEAST_LEVERAGE, np.quantile((values**2).sum(axis=0), FAMILIAR)) ** -0.5
    terms = tuple(term for each in fitted for term in each.terms)
    return [Regression(terms, scale * each, np.zeros((0, 0))) for each in np.vstack(draws).T]


def guess_at(strangeness: Array) -> Array:
    """From 0 up to a `strangeness` of 1, which is the edge of the data, to 1 far beyond."""
    beyond = namespace(strangeness).maximum(strangeness - 1, 0) / 4
    return 1 - 1 / (1 + beyond**2)
