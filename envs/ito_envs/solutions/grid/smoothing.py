"""Rewards as a grid should see them: without the detail that falls between its nodes, or between those of its rule.

A threshold that is read off at points is misplaced by up to a cell, and the best action learns to profit from that. An
average around each node keeps its place. With cubics the average leaves polynomials up to the fifth degree as they are.
"""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from ito_envs.solutions.grid.lattice import Lattice
from ito_envs.solutions.quadrature import Quadrature

Reward = Callable[[np.ndarray, np.ndarray], np.ndarray]  # (nodes' indices, states near them) -> amounts

_WIDTH = {2: 0.4, 4: 0.6}  # of the wider of the two gaps, by the order of interpolation
_WIDEST_IN_LOGARITHMS = 1.0
_POINTS = {1: (361, 81), 2: (19, 19)}  # along each of so many state variables, on a grid of one and of two


@cache
def _kernel(points: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets in widths, and weights. For straight lines these are all positive, so that nothing overshoots."""
    offsets = np.linspace(-4, 4, points)
    powers = offsets ** np.arange(0, 6 if order > 2 else 1, 2)[:, None]
    shapes = powers * np.exp(-(offsets**2) / 2)
    return offsets, np.linalg.solve(powers @ shapes.T, np.eye(len(powers))[0]) @ shapes


def _widths(rule: Quadrature, lattice: Lattice, count: int, actions: np.ndarray) -> np.ndarray:
    model, chart = rule.model, lattice.chart

    def reached(noise: np.ndarray) -> np.ndarray:
        noise = np.tile(noise, (len(actions), 1))
        return chart.places(
            model.dynamics.transition(model.params, count * model.dt, lattice.states, actions, noise)[0]
        )

    spreads = np.sqrt(sum((reached(unit) - reached(-unit)) ** 2 for unit in np.eye(model.dynamics.brownian_size))) / 2
    # In logarithms, a step that ends at zero has no finite length. The average would reach astronomical states.
    spreads = np.where(chart.floor > 0, np.minimum(spreads, _WIDEST_IN_LOGARITHMS), spreads)
    cells = np.stack(np.meshgrid(*(np.gradient(axis.nodes) for axis in lattice.axes), indexing="ij"), -1)
    widths = np.fmax(cells.reshape(spreads.shape), rule.gap * spreads)
    return _WIDTH[max(lattice.order, 2)] * widths * ~chart.whole


def smoothing(rule: Quadrature, lattice: Lattice, count: int, actions: np.ndarray, reward: Reward) -> np.ndarray:
    """What the average adds to the reward at each node."""
    widths, rows = _widths(rule, lattice, count, actions), np.arange(len(actions))
    own = reward(rows, lattice.states)

    def along(axes: tuple[int, ...]) -> np.ndarray:
        offsets, weights = _kernel(_POINTS[len(axes)][widths.shape[1] - 1], lattice.order)
        index = np.array(list(product(range(len(offsets)), repeat=len(axes))))
        moves, added = np.zeros((len(index), widths.shape[1])), np.zeros(len(rows))
        moves[:, list(axes)] = offsets[index]
        for part in np.array_split(rows, 1 + len(rows) * len(index) // 50_000):
            places = (lattice.points[part, None] + widths[part, None] * moves).reshape(-1, widths.shape[1])
            around = reward(part.repeat(len(index)), rule.model.dynamics.wrap(lattice.chart.states(places)))
            rises = around.reshape(len(part), -1) - own[part, None]
            # Beside a cliff the average would overshoot, and make up a reward.
            added[part] = np.clip(rises @ weights[index].prod(axis=1), rises.min(axis=1), rises.max(axis=1))
        return np.where(np.isfinite(added) & (abs(added) > 1e-11 * abs(own)), added, 0.0)

    each = [along((axis,)) for axis in range(widths.shape[1])]
    sizes = [abs(added).max() for added in each]
    return (
        along((0, 1))
        if len(each) == 2 and min(sizes) > 0.01 * max(sizes) > 1e-6 * np.ptp(own)
        else np.sum(each, axis=0)
    )
