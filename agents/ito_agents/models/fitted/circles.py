"""Pairs of states that keep to a circle, as an angle's cosine and sine do.

No data lie off the circle, so there the fit is a guess, and a planner would steer towards whatever it promises.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ito_agents.core.task import Array
from ito_agents.core.trees import namespace

_TOLERANCE = 1e-3  # of the squared radius. It leaves room for observations in single precision.
_FEWEST_VALUES = 20  # a handful of points always lies on some ellipse
_FLATTEST = 10.0  # the largest radius, in ranges of the data: a flatter arc does not show where its centre is


class Circles(NamedTuple):
    """Each state has a radius of its own, because the two of a pair may differ in their units."""

    centre: Array
    radius: Array
    partners: Array  # (states, states): 1 where both belong to one circle

    def onto(self, state: Array) -> Array:
        """Moves each pair along its radius onto its circle, and leaves the other states alone."""
        xp, is_paired = namespace(state), self.partners.any(axis=0)
        offset = xp.where(is_paired, state - self.centre, 0.0)  # another state's square might overflow
        squares = (offset / self.radius) ** 2 @ self.partners
        return xp.where(is_paired, self.centre + offset / xp.sqrt(squares + 1e-12), state)


def _circle(pair: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The centre and the two radii, if all rows of `pair` lie on one circle."""
    if min(len(np.unique(column)) for column in pair.T) < _FEWEST_VALUES:
        return None
    mean, extent = pair.mean(axis=0), np.ptp(pair, axis=0)
    scaled = (pair - mean) / extent
    square, linear = np.linalg.lstsq(np.hstack([scaled**2, scaled]), np.ones(len(pair)))[0].reshape(2, 2)
    if square.min() <= 0:
        return None
    centre = -linear / (2 * square)
    radius = np.sqrt((1 + square @ centre**2) / square)
    misfit = np.abs((((scaled - centre) / radius) ** 2).sum(axis=1) - 1).max()
    return (mean + extent * centre, extent * radius) if misfit < _TOLERANCE and radius.max() < _FLATTEST else None


def circles_of(states: np.ndarray) -> Circles | None:
    """Those that all of `states` keep to, or None if there are none."""
    size = states.shape[1]
    found = Circles(np.zeros(size), np.ones(size), np.zeros((size, size)))
    for pair in map(list, itertools.combinations(range(size), 2)):
        if not found.partners[pair].any() and (circle := _circle(states[:, pair])):
            found.centre[pair], found.radius[pair] = circle
            found.partners[np.ix_(pair, pair)] = 1.0
    return found if found.partners.any() else None
