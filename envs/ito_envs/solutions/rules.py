"""Nodes and weights for the mean of a function of standard normal numbers."""

from collections.abc import Mapping
from functools import cache
from itertools import product

import numpy as np
from scipy.special import ndtri

REACH = 5.6  # standard deviations; the chance of more is 2e-8
_MOST_GAUSSIAN = 7
_RANDOM_LINE, _RANDOM_POINTS = {1: 16, 2: 8}, 128


@cache
def _normal_line(points: int, gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
    """Few nodes are Gauss's. Many are evenly spaced, which is finer in the middle, where a kink matters most."""
    if gaussian or points <= _MOST_GAUSSIAN:
        nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    else:
        nodes = (np.arange(points) - (points - 1) / 2) * min((2 * np.pi / points) ** 0.5, 2 * REACH / points)
        weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def normal_rule(points: Mapping[int, int], size: int, gaussian: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Nodes `(nodes, size)` and weights, with `points[axis]` values of each axis that varies."""
    return _normal_rule(tuple(points.items()), size, gaussian)


@cache
def _normal_rule(points: tuple[tuple[int, int], ...], size: int, gaussian: bool) -> tuple[np.ndarray, np.ndarray]:
    index = np.array(list(product(*(range(count) for _, count in points))), dtype=int)
    nodes, weights = np.zeros((len(index), size)), np.ones(len(index))
    for (axis, count), chosen in zip(points, index.T, strict=True):
        line, masses = _normal_line(count, gaussian)
        nodes[:, axis], weights = line[chosen], weights * masses[chosen]
    return nodes, weights


@cache
def _even_points(dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dimensions, seed=0).random(_RANDOM_POINTS // 2)


def random_rule(rng: np.random.Generator, rows: int, axes: tuple[int, ...], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes `(rows, nodes, size)` and weights `(rows, nodes)`, shifted at random for each row.

    The mean over the shift is exact for any function, so what a fixed rule would hide as a bias shows as noise.
    """
    shifts = rng.random((rows, 1, len(axes)))
    if len(axes) <= 2:
        count = _RANDOM_LINE.get(len(axes), 1)
        places = ((np.array(list(product(range(count), repeat=len(axes)))) + shifts) * 2 / count - 1) * REACH
        weights = np.exp(-(places**2).sum(axis=2) / 2)
    else:
        places = ndtri(((_even_points(len(axes)) + shifts) % 1).clip(1e-12))
        places, weights = np.hstack([places, -places]), np.ones((rows, _RANDOM_POINTS))
    nodes = np.zeros((*weights.shape, size))
    nodes[..., list(axes)] = places
    return nodes, weights / weights.sum(axis=1, keepdims=True)
