"""A plain solver and a plain simulation for `random_problems`, which share no code with `ito_envs.solutions`.

The solver has an even grid, straight lines between its nodes, and a list of actions. It is told the problem's formulas,
its natural units and where to look. It writes the step out again from the manual.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.special import ndtr, ndtri

from random_problems import Problem

_SIZES = 8  # of a jump, from which the simulation guesses what it will bring


class PlainSolution:
    """`objective` is in the environment's units. A greater `fineness` gives more nodes and more values of the noise."""

    def __init__(self, problem: Problem, fineness: int) -> None:
        self.problem, self.discount = problem, np.exp(-problem.discount_rate * problem.dt)
        low, high = max(problem.low, -9.0), min(problem.high, 22.0 if problem.far_cost else 9.0)
        if problem.second is None:
            self.axes = [np.linspace(low, high, 700 * fineness + 1)]
            lines = [np.linspace(-5, 5, 10 * fineness + 7)]
        else:
            reach = 3.5 if problem.second == "factor" else 9.0
            self.axes = [np.linspace(low, high, 100 * fineness + 1), np.linspace(-reach, reach, 30 * fineness + 1)]
            lines = [np.linspace(-3, 3, 5) if each else np.zeros(1) for each in problem.noise]
        self.noises = np.array(list(product(*lines)))
        self.weights = np.exp(-(self.noises**2).sum(axis=1) / 2)
        self.weights /= self.weights.sum()
        self.widths = np.array([axis[1] - axis[0] for axis in self.axes])
        self.nodes = np.array(list(product(*self.axes)))
        # Straight lines spread a step by a sixth of a cell's square, which is taken off the noise.
        variances = problem.noise**2 * problem.dt
        self.shocks = self.noises * np.sqrt(np.maximum(variances - self.widths**2 / 6, variances / 4))
        # A threshold is spread over the gap between two nodes or two noises, or the best action would aim between them.
        self.blur = max(self.widths[0], np.diff(np.unique(self.shocks[:, 0])).max(initial=0.0))
        self._jumps()
        self.gain = self._step_back() if problem.steps else self._iterate()
        first = self.gain / problem.dt / problem.units.time if problem.ergodic else self._from_start()
        self.objective = float(first * problem.units.reward)

    def _corners(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        sizes = np.array([len(axis) for axis in self.axes])
        places = np.clip((points - self.nodes[0]) / self.widths, 0, sizes - 1 - 1e-9)
        cells = places.astype(int)
        places -= cells
        for corner in product((0, 1), repeat=len(sizes)):
            index, weight = 0, 1.0
            for axis, side in enumerate(corner):
                index = index * sizes[axis] + cells[..., axis] + side
                weight = weight * (places[..., axis] if side else 1 - places[..., axis])
            yield index, weight

    def at(self, table: np.ndarray, points: np.ndarray) -> np.ndarray:
        return sum(weight * table[index] for index, weight in self._corners(points))

    def _matrix(self, points: np.ndarray, chances: np.ndarray) -> sparse.csr_array:
        """`points` is (nodes, outcomes, states)."""
        rows, shape = np.arange(len(points)).repeat(points.shape[1]), (len(points), len(points))
        parts = (((weight * chances).ravel(), (rows, index.ravel())) for index, weight in self._corners(points))
        return sum(sparse.csr_array(part, shape) for part in parts)

    def sizes(self, count: int) -> np.ndarray:
        """Equally likely sizes of a jump."""
        return self.problem.jump_mean * np.exp(self.problem.jump_spread * ndtri((np.arange(count) + 0.5) / count))

    def _jumps(self) -> None:
        """After the continuous move to a node, the value is `paid + kept @ values`."""
        problem, count = self.problem, (400 if len(self.axes) == 1 else 40) if self.problem.intensity else 1
        landings = self.nodes[:, None] + self.sizes(count)[:, None] * np.eye(len(self.axes))[0]
        is_out = (landings[..., 0] <= problem.low) | (landings[..., 0] >= problem.high)
        self.chance = problem.intensity * problem.dt
        self.paid = self.chance * (is_out * problem.exit_reward(landings[..., 0])).mean(axis=1)
        stays = (1 - self.chance) * sparse.eye_array(len(self.nodes))
        self.kept = stays + self._matrix(landings, self.chance * ~is_out / count)

    def _blurred(self, states: np.ndarray) -> np.ndarray:
        gaps = states[:, 0] - self.problem.centres[0]
        added = self.problem.heights[0] * (ndtr(gaps / self.blur / 0.6) - (gaps > 0))
        return added * (self.problem.shape == "threshold")

    def _step(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The expected reward with the exits' pay, and for each noise the next state and the chance to get there."""
        problem = self.problem
        move, earned = problem.drift(states, actions) * problem.dt, problem.reward_rate(states, actions) * problem.dt
        ends = (states + move)[:, None] + self.shocks
        if not problem.can_exit:
            return earned, ends, np.broadcast_to(self.weights, ends.shape[:2])
        start, half = states[:, :1], move[:, :1] / 2
        before, after, variance = start + half, ends[..., 0] - half, problem.noise[0] ** 2 * problem.dt + 1e-300
        stays, reward = np.ones(ends.shape[:2]), 0.0
        for stretch, (wall, side) in product(range(3), ((problem.low, 1), (problem.high, -1))):
            if np.isinf(wall):
                continue
            with np.errstate(all="ignore"):
                bridge = np.exp(-2 * np.maximum((before - wall) * (after - wall), 0) / variance)
                chance, share = (
                    (side * (before - wall) <= 0, np.nan_to_num(np.clip((wall - start) / half, 0, 1)) / 2),
                    (bridge, 0.5),
                    (side * (ends[..., 0] - wall) <= 0, 0.5 + np.nan_to_num(np.clip((wall - after) / half, 0, 1)) / 2),
                )[stretch]
            reward = reward + stays * chance * (share * earned[:, None] + self.discount * problem.exit_reward(wall))
            stays = stays * (1 - chance)
        return (reward + stays * earned[:, None]) @ self.weights, ends, stays * self.weights

    def _improve(self, states: np.ndarray, later: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Try a list of actions, and then ever smaller changes of the best."""
        bound = min(self.problem.bound or 60.0, 60.0)
        best, chosen = np.full(len(states), -np.inf), last.copy()

        def attempt(actions: np.ndarray) -> None:
            reward, ends, chances = self._step(states, actions)
            gains = reward + self.discount * (chances * self.at(later, ends)).sum(axis=1)
            chosen[gains > best] = actions[gains > best]
            np.maximum(best, gains, out=best)

        line = np.linspace(-1, 1, 13 if len(self.axes) == 1 else 7)
        for actions in (last, *(np.full(len(states), each) for each in bound * line**3)):
            attempt(actions)
        for share, side in product(0.5 * 0.4 ** np.arange(6 if len(self.axes) == 1 else 3), (-1, 1)):
            attempt(np.clip(chosen + side * share * (abs(chosen) + 0.5), -bound, bound))
        return best, chosen

    def _step_back(self) -> float:
        problem = self.problem
        values, actions = (problem.prize(self.nodes[:, 0]) + self._blurred(self.nodes)) / 2, np.zeros(len(self.nodes))
        self.values, self.laters, self.actions = [values], [], []
        for _ in range(problem.steps):
            self.laters.insert(0, self.paid + self.kept @ values)
            values, actions = self._improve(self.nodes, self.laters[0], actions)
            values = values + self._blurred(self.nodes) * problem.dt
            self.values.insert(0, values)
            self.actions.insert(0, actions)
        return 0.0

    def _iterate(self) -> float:
        """Policy iteration. Without a discount, one that fades to nothing keeps every policy's value finite."""
        values, actions, gain = np.zeros(len(self.nodes)), np.zeros(len(self.nodes)), 0.0
        centre = int(abs(self.nodes - self.problem.start).sum(axis=1).argmin())
        for iteration in range(40):
            later = self.paid + self.kept @ values
            best, actions = self._improve(self.nodes, later, actions)
            best = best + self._blurred(self.nodes) * self.problem.dt
            _, ends, chances = self._step(self.nodes, actions)
            fading = max(self.problem.dt * 0.2**iteration, 1e-9)
            moves = self.discount * self._matrix(ends, chances) @ self.kept
            gain = (best - values)[centre] * self.problem.ergodic
            change = spsolve(((1 + fading) * sparse.eye_array(len(values)) - moves).tocsc(), best - values - gain)
            if self.problem.ergodic:
                gain, change = gain + fading * change[centre], change - change[centre]
            values = values + change
            if iteration > 7 and np.quantile(abs(change), 0.9) < 1e-5 * (1 + abs(values[centre])):
                break
        self.values, self.laters, self.actions = [values], [self.paid + self.kept @ values], [actions]
        return gain

    def _from_start(self) -> float:
        start = self.problem.start[None]
        return self._improve(start, self.laters[0], self.at(self.actions[0], start))[0][0]

    def policy(self, observations: np.ndarray) -> np.ndarray:
        problem, units = self.problem, self.problem.units
        count = round(observations[0, 0] / units.time / problem.dt) if problem.steps else 0
        states = (observations[:, -len(self.axes) :] - units.origin) / units.state
        return units.action * self.at(self.actions[count], states)[:, None]


def simulate(plain: PlainSolution, policy: Callable[[np.ndarray], np.ndarray], paths: int) -> tuple[float, float]:
    """The mean objective on the environment's own step, and its standard error.

    The plain value only lessens the noise: its changes cancel along a path, and what is taken off them has mean zero.
    Rare jumps are made frequent, and their paths weighted down.
    """
    problem, units, rng = plain.problem, plain.problem.units, np.random.default_rng(11)
    env = problem.env()
    dynamics, params, size = env.simulator.dynamics, env.simulator.params, len(problem.start)
    slowest = min(problem.pull, problem.second_pull if problem.second else 1.0)
    steps = problem.steps or round((6 / problem.discount_rate if problem.discount_rate else 12 / slowest) / problem.dt)
    boosted = max(plain.chance, 1 / steps) if problem.far_cost else plain.chance
    states, rows, totals = np.tile(env.state, (paths, 1)), np.arange(paths), np.zeros(paths)
    spread, along, likelihood = problem.noise * problem.dt**0.5, np.eye(size), np.ones(paths)
    for count in range(10**6 if problem.can_exit and not problem.discount_rate else steps):
        row, next_row = (count, count + 1) if problem.steps else (0, 0)
        time, later = count * params["dt"], plain.laters[row]
        actions = np.clip(policy(dynamics.observe(params, time, states)), env.action_space.low, env.action_space.high)
        noise = rng.standard_normal((len(rows), dynamics.noise_size))
        natural = (states - units.origin) / units.state
        mean = natural + problem.drift(natural, actions[:, 0] / units.action) * problem.dt
        luck = 0.0
        for axis in np.flatnonzero(spread):
            up, middle, down = (plain.at(later, mean + side * 1.5 * spread * along[axis]) for side in (1, 0, -1))
            luck = luck + (up - down) / 3 * noise[:, axis] + (up + down - 2 * middle) / 4.5 * (noise[:, axis] ** 2 - 1)
        if problem.intensity:
            jumps = rng.random(len(rows)) < boosted
            noise[:, size + 1] = np.where(jumps, -9.0, 9.0)
            likelihood[rows] *= np.where(jumps, plain.chance / boosted, (1 - plain.chance) / (1 - boosted))
            landings = mean[:, None] + plain.sizes(_SIZES)[:, None] * along[0]
            is_out = (landings[..., 0] <= problem.low) | (landings[..., 0] >= problem.high)
            gains = np.where(is_out, problem.exit_reward(landings[..., 0]), plain.at(later, landings))
            gains -= plain.at(later, mean)[:, None]
            nearest = gains[np.arange(len(rows)), (ndtr(noise[:, size]) * _SIZES).astype(int)]
            luck = luck + nearest * jumps - gains.mean(axis=1) * plain.chance
        step = dynamics.step(params, time, states, actions, noise)
        goes_on = ~np.broadcast_to(step.terminated, len(rows))
        reached = goes_on * plain.at(plain.values[next_row], (step.state - units.origin) / units.state)
        surprise = step.reward / units.reward + plain.discount * (reached - luck) - plain.at(plain.values[row], natural)
        weight = (
            (count >= steps // 2) / (steps - steps // 2) / params["dt"] if problem.ergodic else plain.discount**count
        )
        totals[rows] += weight * likelihood[rows] * (surprise - plain.gain)
        states, rows = step.state[goes_on], rows[goes_on]
        if not len(rows):
            break
    totals += plain.gain / params["dt"] if problem.ergodic else plain.at(plain.values[0], problem.start)
    return float(totals.mean() * units.reward), float(totals.std(ddof=1) / paths**0.5 * units.reward)
