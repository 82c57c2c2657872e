"""Expectations over one step, taken by Gaussian quadrature and not by sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from ito_envs.solutions.model import Model

Values = Callable[[np.ndarray], np.ndarray]

_FAR = 5.5  # standard deviations; the chance of more is 4e-8
_PROBES = np.array([-_FAR, -2.5, -1.0, 0.0, 1.0, 2.5, _FAR])
_BISECTIONS = 14
_CHUNK = 30_000  # outcomes at a time, to stay in the processor's cache


@cache
def normal_rule(points: int, axes: tuple[int, ...], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes `(nodes, size)` and weights for `size` standard normals, of which only `axes` vary."""
    line, weights = np.polynomial.hermite_e.hermegauss(points)
    index = np.array(list(product(range(points), repeat=len(axes))), dtype=int)
    nodes = np.zeros((len(index), size))
    nodes[:, list(axes)] = line[index]
    return nodes, (weights / weights.sum())[index].prod(axis=1)


_legendre = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Outcomes:
    """Where steps lead. Outcome `i` belongs to the state and action in row `rows[i]` of the batch."""

    rows: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    rewards: np.ndarray
    ended: np.ndarray


def active_noises(model: Model, states: np.ndarray, actions: np.ndarray) -> tuple[int, ...]:
    """The noises that change some step from these states: a state without volatility needs no quadrature."""
    size = model.dynamics.smooth_noise_size
    base = np.random.default_rng(0).standard_normal((len(states), size))

    def results(noise: np.ndarray) -> np.ndarray:
        counts = {0, (model.steps or 0) // 2, (model.steps or 1) - 1}
        steps = [step for count in counts for _, step in model.branches(count, states, actions, noise)]
        return np.concatenate([np.ravel(part) for step in steps for part in (step.state, step.reward)])

    unmoved = results(base)
    return tuple(i for i, unit in enumerate(np.eye(size)) if not np.array_equal(results(base + unit), unmoved, True))


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule with `points` nodes for each noise in `axes`, and a branch for each combination of the jumps."""

    model: Model
    axes: tuple[int, ...]
    points: int

    def action_values(self, count: int, states: np.ndarray, actions: np.ndarray, values: Values) -> np.ndarray:
        """Q = E[reward + discount * V(next state)], with no V after the end. Minus infinity where a step fails."""
        chunk = max(1, _CHUNK // self.points ** len(self.axes))
        result = np.zeros(len(states))
        for first in range(0, len(states), chunk):
            rows = slice(first, first + chunk)
            for part in self.outcomes(count, states[rows], actions[rows]):
                gains = part.rewards
                if not part.ended.any():
                    gains = gains + self.model.discount * values(part.states)
                elif not part.ended.all():
                    gains = gains.copy()
                    gains[~part.ended] += self.model.discount * values(part.states[~part.ended])
                gains = np.where(part.weights > 0, part.weights * gains, 0.0)
                result[rows] += np.bincount(part.rows, gains, len(result[rows]))
        return np.where(np.isnan(result), -np.inf, result)

    def outcomes(self, count: int, states: np.ndarray, actions: np.ndarray) -> list[Outcomes]:
        last = count + 1 == self.model.steps
        # Every value function is smoothed by a step's noise, except the terminal reward.
        points = self.points * {1: 4, 2: 2}.get(len(self.axes), 1) if last else self.points
        nodes, weights = normal_rule(points, self.axes, self.model.dynamics.smooth_noise_size)
        rows, parts = np.arange(len(states)), []
        if self.model.dynamics.can_exit and self.axes and not last:
            crossings = np.array([self._crossings(count, states, actions, axis) for axis in self.axes])
            near = crossings.any(axis=0)
            for index, axis in enumerate(self.axes):
                chosen = rows[near & (crossings.argmax(axis=0) == index)]
                if len(chosen):
                    parts += self._split_at_exits(count, chosen, states, actions, axis)
            rows = rows[~near]
        if len(rows):
            noise, weights = np.tile(nodes, (len(rows), 1)), np.tile(weights, len(rows))
            parts += self._follow(count, np.repeat(rows, len(nodes)), states, actions, noise, weights)
        return parts

    def _follow(
        self,
        count: int,
        rows: np.ndarray,
        states: np.ndarray,
        actions: np.ndarray,
        noise: np.ndarray,
        weights: np.ndarray,
    ) -> list[Outcomes]:
        return [
            Outcomes(
                rows=rows,
                weights=weights * probability,
                states=step.state,
                rewards=step.reward + np.zeros(len(rows)),
                ended=step.terminated | np.zeros(len(rows), dtype=bool),
            )
            for probability, step in self.model.branches(count, states.take(rows, 0), actions.take(rows, 0), noise)
        ]

    def _exits(self, count: int, states: np.ndarray, actions: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Whether the step without a jump exits."""
        return np.broadcast_to(self.model.branches(count, states, actions, noise)[0][1].terminated, len(states))

    def _crossings(self, count: int, states: np.ndarray, actions: np.ndarray, axis: int) -> np.ndarray:
        """A count that grows as the exit's boundary comes nearer along one noise. Zero if it is out of reach."""
        noise = np.zeros((len(states) * len(_PROBES), self.model.dynamics.smooth_noise_size))
        noise[:, axis] = np.tile(_PROBES, len(states))
        exits = self._exits(count, states.repeat(len(_PROBES), 0), actions.repeat(len(_PROBES), 0), noise)
        exits = exits.reshape(len(states), -1)
        return (exits != exits[:, _PROBES == 0]).sum(axis=1)

    def _split_at_exits(
        self, count: int, rows: np.ndarray, states: np.ndarray, actions: np.ndarray, axis: int
    ) -> list[Outcomes]:
        """The value jumps at an exit, which ruins a Gaussian rule. Find the jumps, and integrate between them."""
        others = tuple(other for other in self.axes if other != axis)
        nodes, weights = normal_rule(self.points, others, self.model.dynamics.smooth_noise_size)
        noise, weights, rows = np.tile(nodes, (len(rows), 1)), np.tile(weights, len(rows)), rows.repeat(len(nodes))

        both = states[rows].repeat(2, 0), actions[rows].repeat(2, 0)  # one search in each direction
        probe = noise.repeat(2, 0)
        at_zero = self._exits(count, *both, probe)
        reach = np.tile([-_FAR, _FAR], len(rows))
        for _ in range(_BISECTIONS):
            reach = reach / 2
            probe[:, axis] += reach
            probe[:, axis] -= np.where(self._exits(count, *both, probe) != at_zero, reach, 0.0)
        cuts = (probe[:, axis] + reach / 2).reshape(-1, 2)
        cuts = np.where(abs(cuts) > _FAR * (1 - 2.0**-_BISECTIONS), np.sign(cuts) * 2, cuts)  # no exit on that side
        edges = np.insert(cuts, [0, 1, 2], [-_FAR, 0.0, _FAR], axis=1)[..., None]

        line, lengths = _legendre(self.points + 2)
        widths = np.diff(edges, axis=1) / 2
        positions = (edges[:, :-1] + widths * (1 + line)).reshape(len(rows), -1)
        masses = (widths * lengths).reshape(len(rows), -1) * np.exp(-(positions**2) / 2)
        masses *= (weights / masses.sum(axis=1))[:, None]
        noise = noise.repeat(positions.shape[1], 0)
        noise[:, axis] = positions.ravel()
        return self._follow(count, rows.repeat(positions.shape[1]), states, actions, noise, masses.ravel())
