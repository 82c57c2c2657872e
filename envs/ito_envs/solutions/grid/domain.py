"""Where the grid lies: around the states that a policy visits, and no further than the dynamics can reach."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ito_envs.solutions.grid.chart import Chart, trial_actions
from ito_envs.solutions.grid.lattice import Axis, Lattice
from ito_envs.solutions.model import Model

_MOST_WHOLE_NUMBERS = 2_000


class Focus(NamedTuple):
    """A further place where nodes gather, within `scale` of `centre`. The scale is infinite along a ridge."""

    centre: np.ndarray
    scale: np.ndarray

    def is_within(self, domain: "Domain", widths: float) -> bool:
        """Whether it lies within so many widths of the domain's box."""
        beyond = np.maximum(domain.box[0] - self.centre, self.centre - domain.box[1])
        return bool(((beyond <= widths * np.ptp(domain.box, axis=0)) | np.isinf(self.scale)).all())

    def holds(self, places: np.ndarray) -> bool:
        return bool((abs(places - self.centre) <= self.scale).all(axis=1).mean() > 1e-3)


def _reachable(model: Model, chart: Chart, box: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Grow `box` towards `limits`, step by step. It stops at exits, at walls, and where the rewards are undefined."""
    rng, size = np.random.default_rng(0), 256

    def step(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        noise = rng.uniform(-4, 4, (len(states), model.dynamics.noise_size))
        time = model.dt * rng.integers(max((model.steps or 0) - 1, 1))
        moved = model.step(time, chart.states(states), trial_actions(model, rng, len(states)), noise)
        finite = np.isfinite(moved.state.sum(axis=1) + moved.reward)
        return chart.places(moved.state), finite, finite & np.logical_not(moved.terminated)

    idle = 0
    for _ in range(150):
        shares = np.clip(rng.uniform(-1, 2, (size, box.shape[1])), 0, 1)  # two thirds lie on an edge
        shares = np.where(chart.whole, shares.round(), shares)
        states, _, live = step(box[0] + shares * (box[1] - box[0]))
        states = np.clip(states[live], *limits)
        states = np.vstack([box, states[step(states)[1]] if len(states) else states])
        before, box = box, np.array([states.min(axis=0), states.max(axis=0)])
        idle = idle + 1 if np.array_equal(box, before) else 0
        if idle == 3:
            break
    return box


@dataclass(frozen=True, eq=False)
class Domain:
    """`visited` and `box` hold the lower ends, and then the upper ones. Nodes gather within `scale` of `centre`.

    All are in the chart's coordinates.
    A widened domain keeps the nodes of its `core`, so that any change in the solution is due to the width alone.
    """

    model: Model
    chart: Chart
    visited: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    box: np.ndarray
    core: np.ndarray
    foci: tuple[Focus, ...] = ()
    aspect: float = 1.0  # of two state variables, the first has so many times the usual nodes, and the second fewer
    landings: int = 0  # how many of the last foci are where jumps land. Those follow the policy, and the others stay.

    @classmethod
    def around(cls, model: Model, states: np.ndarray, chart: Chart, previous: "Domain | None" = None) -> "Domain":
        """A domain for these states. It differs from the `previous` one by a bounded factor, as they may explode."""
        states, start = chart.places(states), chart.places(model.start)
        if previous is None:
            limits = np.quantile(states, [0.005, 0.995], axis=0, method="nearest")
            least = np.where(limits[0] < limits[1], 0, 0.1 * abs(limits[0]) + 1e-3)
        else:
            width = np.ptp(previous.box, axis=0)
            limits = previous.box + np.outer([-2, 2], width)
            least = np.where(np.ptp(states, axis=0) > 0, width / 100, previous.scale)  # a still state sets no scale
        states = np.clip(states, *limits)
        visited = np.array([np.minimum(states.min(axis=0), start), np.maximum(states.max(axis=0), start)])
        for index in np.flatnonzero(chart.periods):  # cut each circle opposite its mean
            period, turns = chart.periods[index], states[:, index] / chart.periods[index]
            mean = np.angle(np.exp(2j * np.pi * turns).mean()) / (2 * np.pi)
            states[:, index], visited[:, index] = period * (turns - np.rint(turns - mean)), (-period / 2, period / 2)
        lower, centre, upper = np.quantile(states, [0.25, 0.5, 0.75], axis=0)
        scale = np.maximum(upper - lower, np.maximum(np.ptp(visited, axis=0) / 30, least))
        kept = () if previous is None else previous.foci[: len(previous.foci) - previous.landings]
        aspect = 1.0 if previous is None else previous.aspect
        return cls(model, chart, visited, centre, scale, visited, visited, aspect=aspect).with_foci(*kept)

    def with_foci(self, *foci: Focus, ends: np.ndarray | None = None) -> "Domain":
        """Hold these places too, and everything between `ends`."""
        places = [self.visited, self.visited if ends is None else ends]
        for centre, scale in foci:
            is_peak = np.isfinite(scale) & (self.chart.periods == 0)
            places += [
                np.where(is_peak, centre + side * np.minimum(scale, self.scale), self.centre) for side in (-1, 1)
            ]
        both = np.vstack(places)
        visited = np.array([both.min(axis=0), both.max(axis=0)])
        visited = np.where(self.chart.whole, [np.floor(visited[0]), np.ceil(visited[1])], visited)
        return replace(
            self, visited=visited, foci=(*foci, *self.foci) if ends is None else (*self.foci, *foci)
        ).padded()

    def padded(self) -> "Domain":
        box = self.box_with_margin(0.3)
        return replace(self, box=box, core=box)

    def widened(self, share: float) -> "Domain":
        box = self.box_with_margin(share)
        return replace(self, box=np.array([np.minimum(box[0], self.box[0]), np.maximum(box[1], self.box[1])]))

    def box_with_margin(self, share: float) -> np.ndarray:
        """Add `share` of the visited range on each side, as far as states there can be reached."""
        margin = share * np.maximum(np.ptp(self.visited, axis=0), self.scale)
        margin = np.where(self.chart.whole, np.ceil(margin + 4 * share), margin)
        limits = self.visited + np.array([-margin, margin])
        box = _reachable(self.model, self.chart, self.visited, limits)
        return np.where(box[0] < box[1], box, limits)

    def suits(self, other: "Domain") -> bool:
        """Whether this box holds the states that `other` was made for, with room to spare and not too much."""
        needed, width = other.box_with_margin(0.1), np.ptp(self.box, axis=0)
        holds = (self.box[0] - width / 200 <= needed[0]) & (needed[1] <= self.box[1] + width / 200)
        fits = (width < 2 * np.ptp(other.box, axis=0)) & (self.scale < 2.5 * other.scale)
        return bool((holds & (fits | self.chart.whole)).all()) and len(self.foci) >= len(other.foci)

    def share_outside(self, states: np.ndarray) -> float:
        places, slack = self.chart.places(states), np.ptp(self.box, axis=0) / 50
        is_outside = (places < self.box[0] - slack) | (places > self.box[1] + slack)
        return float(is_outside[:, self.chart.periods == 0].any(axis=1).mean())

    def lies_within(self, box: np.ndarray) -> bool:
        return bool(((self.visited[0] >= box[0]) & (self.visited[1] <= box[1])).all())

    def resolves(self, focus: Focus) -> bool:
        """Whether a coarse grid here already has a few nodes across that place."""
        for index in np.flatnonzero(np.isfinite(focus.scale)).tolist():
            axis, scale = self._axis(index, 24, 2), focus.scale[index]
            gaps = axis.nodes - focus.centre[index]
            gaps = (gaps + axis.period / 2) % axis.period - axis.period / 2 if axis.period else gaps
            is_inside = axis.period or self.visited[0, index] <= focus.centre[index] <= self.visited[1, index]
            if not (is_inside and (axis.order == 1 or (abs(gaps) <= scale).sum() >= 2)):
                return False
        return True

    def visited_nodes(self, points: np.ndarray) -> np.ndarray:
        near = (points >= self.visited[0] - self.scale / 2) & (points <= self.visited[1] + self.scale / 2)
        inside = (near | (self.chart.periods > 0)).all(axis=1)
        inside[self.central_node(points)] = True
        return inside

    def central_node(self, points: np.ndarray) -> int:
        return int((((points - self.centre) / self.scale) ** 2).sum(axis=1).argmin())

    def lattice(self, nodes: int, order: int, extrapolates: bool) -> Lattice:
        """`nodes` across the core along each state that is not a whole number, and more around it."""
        return Lattice(
            tuple(self._axis(index, nodes, order) for index in range(len(self.centre))), self.chart, extrapolates
        )

    def _walls(self, index: int) -> tuple[int, ...]:
        """The ends of the box, 0 or -1, just beyond which an exit lies."""
        places = np.tile(self.centre, (2, 1))
        places[:, index] = self.box[:, index] + np.array([-1, 1]) * np.ptp(self.box[:, index]) / 50
        counts = np.full(2, (self.model.steps or 0) // 2)
        is_out = self.model.ended(counts, self.model.dynamics.wrap(self.chart.states(places)))
        return tuple(end for end in (0, -1) if is_out[end])

    def _axis(self, index: int, nodes: int, order: int) -> Axis:
        box, core, period = self.box[:, index], self.core[:, index], self.chart.periods[index]
        centre, scale, visited = self.centre[index], self.scale[index], self.visited[:, index]
        if self.chart.whole[index] and np.ptp(box) < _MOST_WHOLE_NUMBERS:
            return Axis(np.arange(box[0], box[1] + 1), 1)
        if period:
            box = core = visited = centre + np.array([-period, period]) / 2
        # Nodes are evenly spaced in the mean of these: one is dense at the centre, one even over the visits, and
        # one dense at each focus, and at each exit that paths come near.
        width = max(np.ptp(visited), scale) / 2
        hills = [(centre, scale), (visited.mean(), width)]
        walls = () if period else self._walls(index)
        hills += [(box[end], scale / 8) for end in walls if abs(box[end] - visited[end]) < scale]
        for focus in self.foci:
            if np.isfinite(focus.scale[index]):
                turns = period and np.rint((focus.centre[index] - centre) / period)
                hills.append((focus.centre[index] - turns * period, max(focus.scale[index], width / 1e4)))

        def place(x: np.ndarray) -> np.ndarray:
            return np.mean(
                [np.arcsinh((x - at) / size) / np.ptp(np.arcsinh((core - at) / size)) for at, size in hills], 0
            )

        nodes = round(nodes * self.aspect ** (1 - 2 * index))
        edges = place(np.array([box[0], *core, box[1]]))
        parts = [
            np.linspace(*ends, round((ends[1] - ends[0]) * nodes * len(hills) ** 0.5 / 2**0.5) + 1)
            for ends in pairwise(edges)
        ]
        places = np.concatenate([parts[0][:-1], parts[1], parts[2][1:]])
        shares = np.linspace(0, 1, 4000)
        spreads = [at + size * np.sinh(np.interp(shares, [0, 1], np.arcsinh((box - at) / size))) for at, size in hills]
        fine = np.unique(np.append(box, spreads).clip(box[0], box[1]))
        return Axis(np.interp(places[:-1] if period else places, place(fine), fine), order, period, walls)
