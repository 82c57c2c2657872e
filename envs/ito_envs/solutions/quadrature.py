"""Expectations over one step, taken by quadrature and not by sampling."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
from scipy.special import ndtr

from ito_envs.solutions.model import Model
from ito_envs.solutions.rules import REACH, normal_rule, random_rule

Values = Callable[[np.ndarray], np.ndarray]
Fired = tuple[bool, ...]

_PROBES = np.array([-REACH, -2.5, -1.0, 0.0, 1.0, 2.5, REACH])
_NEAR = (3.0, 7.0)  # standard deviations at which an exit makes a step worth watching
_BISECTIONS = 16
_CHUNK = 30_000  # outcomes at a time, to stay in the processor's cache
_legendre = cache(np.polynomial.legendre.leggauss)


@dataclass(frozen=True)
class Outcomes:
    """Where steps lead. Outcome `i` belongs to the state and action in row `rows[i]` of the batch."""

    rows: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    rewards: np.ndarray
    ended: np.ndarray


@dataclass(frozen=True)
class _Batch:
    """Steps in which the same jumps are due. `rows` are their places in the whole batch."""

    model: Model
    count: int
    fired: Fired
    rows: np.ndarray
    states: np.ndarray
    actions: np.ndarray

    def at(self, index: np.ndarray) -> "_Batch":
        return replace(self, rows=self.rows[index], states=self.states[index], actions=self.actions[index])

    def repeated(self, times: int) -> "_Batch":
        rows, states, actions = (each.repeat(times, 0) for each in (self.rows, self.states, self.actions))
        return replace(self, rows=rows, states=states, actions=actions)

    def follow(self, noise: np.ndarray, weights: np.ndarray) -> Iterator[Outcomes]:
        """`noise` is `(rows, nodes, size)`, and `weights` `(rows, nodes)`."""
        each, model, size = self.repeated(noise.shape[1]), self.model, noise.shape[0] * noise.shape[1]
        arguments = (model.params, self.count * model.dt, each.states, each.actions, noise.reshape(size, -1))
        for chance, step in model.dynamics.branches_with(self.fired, *arguments):
            rewards, ended = step.reward + np.zeros(size), step.terminated | np.zeros(size, dtype=bool)
            yield Outcomes(each.rows, weights.ravel() * chance, step.state, rewards, ended)

    def exits(self, noise: np.ndarray, height: float = 0.0) -> np.ndarray:
        model = self.model
        arguments = (model.params, self.count * model.dt, self.states, self.actions, noise)
        return model.dynamics.exits(self.fired, height, *arguments) | np.zeros(len(noise), dtype=bool)


def active_noises(model: Model, states: np.ndarray, actions: np.ndarray) -> tuple[int, ...]:
    """The noises that change some step from these states: a state without volatility needs no quadrature."""
    size, model = model.dynamics.smooth_noise_size, model.on_dates
    base = np.random.default_rng(0).standard_normal((len(states), size))

    def results(noise: np.ndarray) -> np.ndarray:
        counts = {0, (model.steps or 0) // 2, (model.steps or 1) - 1}
        steps = [step for count in counts for _, step in model.branches(count, states, actions, noise)]
        return np.concatenate([np.ravel(part) for step in steps for part in (step.state, step.reward)])

    unmoved = results(base)
    return tuple(i for i, unit in enumerate(np.eye(size)) if not np.array_equal(results(base + unit), unmoved, True))


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A rule for each combination of the jumps, over the noises in `axes` that it uses.

    A Brownian motion gets `points` nodes. A jump's size gets more, as it reaches further. Without `points`, the rule
    is shifted at random, and has no bias.
    """

    model: Model
    axes: tuple[int, ...]
    points: int | None

    @cached_property
    def plans(self) -> dict[Fired, dict[int, int]]:
        """The nodes along each axis, for each set of jumps."""
        dynamics, points, plans = self.model.dynamics, self.points or 4, {}
        brownian = [axis for axis in self.axes if axis < dynamics.brownian_size]
        chances = dynamics.jump_probabilities(self.model.params, 0.0, self.model.start, self.model.rest)
        # Beside a jump of random size, the step's own noise matters only if such steps are common.
        is_frequent = points > 12 or not 0 < sum(chances) < 0.03
        beside_sizes = max(2, min(points // 2, 7) * dynamics.watches_path) if is_frequent else 1
        for fired in product((False, True), repeat=len(dynamics.jumps)):
            columns = [each for each, happens in zip(dynamics.jump_columns, fired, strict=True) if happens]
            sizes = [axis for axis in self.axes if any(each.start <= axis < each.stop for each in columns)]
            plans[fired] = dict.fromkeys(brownian, beside_sizes if sizes else points)
            plans[fired] |= dict.fromkeys(
                sizes,
                2 * points + 4 + 16 * (len(self.model.start) == 1 and not is_frequent)
                if len(sizes) == 1
                else min(points, 5),
            )
        return plans

    @cached_property
    def size(self) -> int:
        """The outcomes of one step, away from exits."""
        return sum(int(np.prod(list(plan.values()))) for plan in self.plans.values())

    @property
    def gap(self) -> float:
        """Between the middle nodes of a Brownian motion, in standard deviations."""
        return float(np.diff(normal_rule({0: self.points or 4}, 1)[0][:, 0]).min())

    def action_values(self, count: int, states: np.ndarray, actions: np.ndarray, values: Values) -> np.ndarray:
        """Q = E[reward + discount * V(next state)], with no V after the end. Minus infinity where a step fails."""
        chunk = max(1, _CHUNK // self.size // (1 if self.points else 4))
        result = np.zeros(len(states))
        for first in range(0, len(states), chunk):
            rows = slice(first, first + chunk)
            for part in self.outcomes(count, states[rows], actions[rows]):
                gains = part.rewards
                if not part.ended.any():
                    gains = gains + self.model.discount * values(part.states)
                elif not part.ended.all():
                    gains[~part.ended] += self.model.discount * values(part.states[~part.ended])
                gains = np.where(part.weights > 0, part.weights * gains, 0.0)
                result[rows] += np.bincount(part.rows, gains, len(result[rows]))
        return np.where(np.isnan(result), -np.inf, result)

    def outcomes(self, count: int, states: np.ndarray, actions: np.ndarray) -> Iterator[Outcomes]:
        dynamics = self.model.dynamics
        # The shifts depend on the states alone, so two policies that act alike are scored alike.
        rng = None if self.points else np.random.default_rng([count, zlib.crc32(states.tobytes())])
        whole = _Batch(
            self.model.on_dates, count, (False,) * len(dynamics.jumps), np.arange(len(states)), states, actions
        )
        groups = [whole]
        if dynamics.watches_path:
            watched = replace(whole, model=self.model)
            calm = np.zeros((len(states), dynamics.smooth_noise_size))
            is_near = np.any([watched.exits(calm, 2 * reach**2) for reach in _NEAR], axis=0)
            groups = [each.at(rows) for each, rows in ((whole, ~is_near), (watched, is_near)) if rows.any()]
        for group, (fired, plan) in product(groups, self.plans.items()):
            batch = replace(group, fired=fired)
            if rng is not None:
                # With two states, a rule over a jump's size and the step's own noise together would cost too much.
                sizes = tuple(axis for axis in plan if axis >= dynamics.brownian_size and states.shape[1] > 1)
                noise, weights = random_rule(rng, len(batch.rows), sizes or tuple(plan), dynamics.smooth_noise_size)
                if sizes:  # that noise is then drawn, in opposite pairs
                    drawn = rng.standard_normal((len(noise), noise.shape[1] // 2, dynamics.brownian_size))
                    noise[:, ::2, : dynamics.brownian_size], noise[:, 1::2, : dynamics.brownian_size] = drawn, -drawn
                yield from batch.follow(noise, weights)
            else:
                yield from self._by_plan(batch, plan)

    def _by_plan(self, batch: _Batch, plan: dict[int, int]) -> Iterator[Outcomes]:
        dynamics = self.model.dynamics
        is_jump = any(batch.fired)
        if plan and dynamics.exit and (is_jump or batch.model is self.model or not dynamics.watches_path):
            axes = [axis for axis, points in plan.items() if points == max(plan.values())]
            crossings = np.array([self._crossings(batch, axis) for axis in axes])
            is_split = crossings.max(axis=0) > 0
            for index, axis in enumerate(axes):
                if (chosen := is_split & (crossings.argmax(axis=0) == index)).any():
                    yield from self._split_at_exits(batch.at(chosen), plan, axis)
            batch = batch.at(~is_split)
        if len(batch.rows):
            nodes, weights = normal_rule(plan, dynamics.smooth_noise_size)
            yield from batch.follow(np.tile(nodes, (len(batch.rows), 1, 1)), np.tile(weights, (len(batch.rows), 1)))

    def _crossings(self, batch: _Batch, axis: int) -> np.ndarray:
        """A count that grows as the exit's boundary comes nearer along one noise. Zero if it is out of reach."""
        noise = np.zeros((len(batch.rows) * len(_PROBES), self.model.dynamics.smooth_noise_size))
        is_rough = any(batch.fired) and len(self.model.start) > 1  # there a rare size is not worth a split
        noise[:, axis] = np.tile(_PROBES.clip(-2.5, 2.5) if is_rough else _PROBES, len(batch.rows))
        exits = batch.repeated(len(_PROBES)).exits(noise).reshape(len(batch.rows), -1)
        return (exits != exits[:, _PROBES == 0]).sum(axis=1)

    def _split_at_exits(self, batch: _Batch, plan: dict[int, int], axis: int) -> Iterator[Outcomes]:
        """The value breaks at an exit, which ruins a Gaussian rule. Find the breaks, and integrate between them."""
        size = self.model.dynamics.smooth_noise_size
        nodes, weights = normal_rule({other: points for other, points in plan.items() if other != axis}, size)
        noise, weights = np.tile(nodes, (len(batch.rows), 1)), np.tile(weights, len(batch.rows))
        batch, rows = batch.repeated(len(nodes)), len(noise)

        both, probe = batch.repeated(2), noise.repeat(2, 0)  # one search in each direction
        at_zero, reach = both.exits(probe), np.tile([-REACH, REACH], rows)
        bisections = _BISECTIONS // (1 + self.model.dynamics.watches_path)  # a watched exit leaves only a kink
        for _ in range(bisections):
            reach = reach / 2
            probe[:, axis] += reach
            probe[:, axis] -= np.where(both.exits(probe) != at_zero, reach, 0.0)
        cuts = (probe[:, axis] + reach / 2).reshape(-1, 2)
        cuts = np.where(abs(cuts) > REACH * (1 - 2.0**-bisections), np.sign(cuts) * 2, cuts)  # no exit on that side
        edges = np.insert(cuts, [0, 1, 2], [-REACH, 0.0, REACH], axis=1)[..., None]

        line, lengths = _legendre(6 + plan[axis] // 5)
        positions = edges[:, :-1] + np.diff(edges, axis=1) / 2 * (1 + line)
        masses = lengths * np.exp(-(positions**2) / 2)
        masses *= np.diff(ndtr(edges), axis=1) / masses.sum(axis=2, keepdims=True)
        positions, masses = positions.reshape(rows, -1), masses.reshape(rows, -1)
        noise = noise[:, None].repeat(positions.shape[1], 1)
        noise[..., axis] = positions
        yield from batch.follow(noise, masses * (weights / masses.sum(axis=1))[:, None])
