"""Piecewise polynomials on a rectangular grid whose spacing may vary."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ito_envs.solutions.grid.chart import Chart

_STRAIGHT_CELLS = 3


class Axis:
    """Lagrange interpolation through the `order` nodes around each cell. Order 1 takes the nearest whole number.

    An end that is among the `walls`, 0 or -1, gets straight lines. A value can fall steeply there, and a policy would
    live on what a polynomial overshoots.
    """

    def __init__(self, nodes: np.ndarray, order: int, period: float = 0.0, walls: tuple[int, ...] = ()) -> None:
        self.nodes, self.order, self.period = nodes, order, period
        size = len(nodes)
        cells = np.arange(size if period or order == 1 else size - 1)
        first = cells - (order - 1) // 2
        stencil = (first if period else np.clip(first, 0, size - order))[:, None] + np.arange(order)
        self.stencil = stencil % size
        self._left = nodes[cells] - 0.5 * (order == 1)
        self._inverse_width = 1 / np.diff(
            self._left, append=nodes[0] + period if period else nodes[-1] + 0.5 * (order == 1)
        )
        local = (nodes[self.stencil] + period * (stencil // size) - self._left[:, None]) * self._inverse_width[:, None]
        self.basis = np.linalg.inv(local[..., None] ** np.arange(order))  # (cells, powers, nodes)
        for cell in (
            [cell for end in walls for cell in cells[:: -1 if end else 1][:_STRAIGHT_CELLS]] if order > 2 else ()
        ):
            left = cell - self.stencil[cell, 0]
            self.basis[cell] = np.pad([[1.0, 0.0], [-1.0, 1.0]], ((0, order - 2), (left, order - 2 - left)))

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, and its place there from 0 to 1."""
        if self.period:
            points = (points - self.nodes[0]) % self.period + self.nodes[0]
        cells = np.searchsorted(self._left[1:], points, side="right")
        return cells, (points - self._left.take(cells)) * self._inverse_width.take(cells)


@dataclass(frozen=True, eq=False)
class Lattice:
    """A grid, whose points are in the chart's coordinates.

    Beyond its edges a function keeps its value at the edge, unless the lattice `extrapolates`.
    """

    axes: tuple[Axis, ...]
    chart: Chart
    extrapolates: bool

    @cached_property
    def points(self) -> np.ndarray:
        return np.stack(np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij"), -1).reshape(-1, len(self.axes))

    @cached_property
    def states(self) -> np.ndarray:
        return self.chart.states(self.points)

    @property
    def order(self) -> int:
        return max(axis.order for axis in self.axes)

    @cached_property
    def bounds(self) -> np.ndarray:
        return np.array([(-np.inf, np.inf) if axis.period else axis.nodes[[0, -1]] for axis in self.axes]).T

    @cached_property
    def linear(self) -> "Lattice":
        """The same nodes for actions, which jump where a cubic would overshoot."""
        return Lattice(
            tuple(Axis(axis.nodes, min(axis.order, 2), axis.period) for axis in self.axes), self.chart, False
        )

    def weights(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes that each point is interpolated from, and their weights, both `(points, stencil)`."""
        nodes, weights = np.zeros((len(points), 1), dtype=int), np.ones((len(points), 1))
        for axis, column in zip(self.axes, np.clip(points, *self.bounds).T, strict=True):
            cells, local = axis.locate(column)
            along = np.einsum("pk,pkn->pn", np.vander(local, axis.order, increasing=True), axis.basis[cells])
            nodes = (nodes[:, :, None] * len(axis.nodes) + axis.stencil[cells][:, None]).reshape(len(points), -1)
            weights = (weights[:, :, None] * along[:, None]).reshape(len(points), -1)
        return nodes, weights


class Surface:
    """The function of states that takes `values` at a lattice's points."""

    def __init__(self, lattice: Lattice, values: np.ndarray) -> None:
        self.lattice = lattice
        table = values.reshape([len(axis.nodes) for axis in lattice.axes])
        for axis in lattice.axes:  # each turns the first axis, of nodes, into two last ones, of cells and powers
            around = table[axis.stencil]
            powers = axis.basis @ around.reshape(*axis.stencil.shape, -1)
            table = powers.reshape(axis.stencil.size, -1).T.reshape(*table.shape[1:], *axis.stencil.shape)
        order = [*range(1, table.ndim, 2), *range(0, table.ndim, 2)]
        self._coefficients = table.transpose(order).reshape(*table.shape[1::2], -1)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        points = self.lattice.chart.places(states)
        inside = np.clip(points, *self.lattice.bounds)
        values = self._interpolate(inside)
        for rows, _, factors, known in self._beyond(points, inside):
            values[rows] += (factors * known).sum(axis=0)
        return values

    def matrix(self, states: np.ndarray) -> sparse.csr_array:
        """The derivative of the values at `states` in the values at the nodes."""
        points = self.lattice.chart.places(states)
        size = (len(points), len(self.lattice.points))
        terms = [(np.arange(len(points)), points, np.ones(len(points)))]
        for rows, probes, factors, _ in self._beyond(points, np.clip(points, *self.lattice.bounds)):
            terms.append((np.tile(rows, 3), probes, factors.ravel()))
        rows, probes, factors = (np.concatenate(part) for part in zip(*terms, strict=True))
        nodes, weights = self.lattice.weights(probes)
        entries = (weights * factors[:, None]).ravel()
        return sparse.csr_array((entries, (rows.repeat(nodes.shape[1]), nodes.ravel())), size)

    def _interpolate(self, points: np.ndarray) -> np.ndarray:
        index, places = 0, []
        for axis, column in zip(self.lattice.axes, points.T, strict=True):
            cells, local = axis.locate(column)
            index = index * len(axis.stencil) + cells
            places.append(local)
        result = self._coefficients.take(index, axis=-1)
        for local in places:  # Horner's rule, in place
            total = result[-1]
            for coefficient in result[-2::-1]:
                total *= local
                total += coefficient
            result = total
        return result

    def _beyond(self, points: np.ndarray, inside: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For points past an edge: their rows, three points inside for each, and the factors and values of those.

        The value continues as a parabola that never bends upwards, and a rise ends after a quarter of the grid's
        width. So leaving the grid is no free way out of a bad state, and no source of unlimited reward.
        """
        if not self.lattice.extrapolates:
            return
        for index, axis in enumerate(self.lattice.axes):
            past = points[:, index] - inside[:, index]
            rows = np.flatnonzero(past)
            if not len(rows) or len(axis.nodes) < 3:
                continue
            inwards = np.arange(3) * max(1, len(axis.nodes) // 16)
            places = np.where(past[rows] > 0, axis.nodes[-1 - inwards, None], axis.nodes[inwards, None])
            probes = np.tile(inside[rows], (3, 1))
            probes[:, index] = places.ravel()
            known = self._interpolate(probes).reshape(3, -1)
            distance, (near, far) = abs(past[rows]), abs(np.diff(places, axis=0))
            slope, inner_slope = (known[0] - known[1]) / near, (known[1] - known[2]) / far
            bend = np.where(slope < inner_slope, distance * (distance + near) / (near + far), 0.0)
            run = np.where(slope > 0, np.minimum(distance, np.ptp(axis.nodes) / 4), distance)
            outer, inner = (run + bend) / near, bend / far
            yield rows, probes, np.array([outer, -outer - inner, inner]), known
