"""Any linear-quadratic problem, recognised from its step alone and solved by Riccati's equation."""

from collections.abc import Callable
from itertools import combinations, islice

import numpy as np

from ito_envs.solutions.model import Hopeless, Model, Refuted, Unsolvable
from ito_envs.solutions.paths import walk
from ito_envs.solutions.quadrature import active_noises
from ito_envs.solutions.riccati import QuadraticProblem, Unstabilisable
from ito_envs.solutions.rules import normal_rule
from ito_envs.solutions.solution import Solution

_MOST_VARIABLES = 24  # states and actions
_MOST_STEPS = 20_000


class QuadraticSolution(Solution):
    """V = y' K y / 2, with y = (x - origin, 1). `problem_at` gives the problem of each step, `units` the size of x."""

    method = "Riccati's equation"

    def __init__(
        self, model: Model, problem_at: Callable[[int], QuadraticProblem], origin: np.ndarray, units: np.ndarray
    ) -> None:
        super().__init__(model)
        self._origin = origin
        self._critics: list[np.ndarray] = []
        self._gains: list[np.ndarray] = []
        self._forms: list[np.ndarray] = []  # Q = z' form z / 2
        critic = np.zeros((len(origin) + 1,) * 2)
        for count in reversed(range(model.steps or 1)):
            problem = problem_at(count)
            try:
                if not model.steps:
                    _, critic, self._average_reward = problem.without_free_states(units).stationary_optimum()
                gain = problem.greedy(critic)
            except ValueError as error:
                # Bounds stabilise nothing, but a grid may still succeed if the state that grows costs nothing.
                all_cost = np.linalg.eigvalsh(problem.reward[: len(origin), : len(origin)]).max() < 0
                raise (Hopeless if isinstance(error, Unstabilisable) and all_cost else Unsolvable)(str(error)) from None
            form = np.pad(critic, (0, problem.actions)) + model.dt * (problem.reward + problem.change(critic))
            if model.steps:
                critic = problem.close_loop(form, gain)
                critic = (critic + critic.T) / 2
            self._critics.append(critic)
            self._gains.append(gain)
            self._forms.append(form)
        for each in (self._critics, self._gains, self._forms):
            each.reverse()

    def _lift(self, states: np.ndarray, *more: np.ndarray) -> np.ndarray:
        return np.hstack([states - self._origin, np.ones((len(states), 1)), *more])

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        y = self._lift(states)
        return np.vecdot(y @ self._critics[count], y) / 2

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._lift(states) @ self._gains[count].T

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        z = self._lift(states, actions)
        return np.vecdot(z @ self._forms[count], z) / 2

    def _curvature(self, count: int) -> np.ndarray:
        return -self._forms[count][len(self._origin) + 1 :, len(self._origin) + 1 :]


def _rule(axes: tuple[int, ...], size: int, second: bool) -> tuple[np.ndarray, np.ndarray]:
    """One of two different rules, both exact for the moments of a step that is affine in its noise."""
    if len(axes) <= 3:
        return normal_rule(dict.fromkeys(axes, (1, 12, 7, 5)[len(axes)] + second), size, gaussian=True)
    directions = np.eye(len(axes))
    if second:
        directions = np.linalg.qr(np.random.default_rng(0).standard_normal(directions.shape))[0]
    radius, nodes = (len(axes) + second) ** 0.5, np.zeros((2 * len(axes) + 1, size))
    nodes[1:, list(axes)] = radius * np.vstack([directions, -directions])
    return nodes, np.append(1 - len(axes) / radius**2, np.full(2 * len(axes), 0.5 / radius**2))


class _Probe:
    """Fits forms in z = (x - start, 1, a) to the reward, and to the mean and covariance of a step's move."""

    def __init__(self, model: Model) -> None:
        self.model, self.size = model, len(model.start)
        push = np.minimum((model.high - model.low) / 4, 1.0)
        action = np.clip(0.0, model.low + push, model.high - push)
        self._centre = np.append(model.start, action)
        # Differences lose digits unless they are as large as the moves of a few steps.
        actions = action + push * np.random.default_rng(0).uniform(-1, 1, (16, len(push)))
        reached = [tick.reached for tick in islice(walk(model, lambda _: actions, 16, 0), 4)][-1]
        moves = np.maximum(abs(reached - model.start).max(axis=0), abs(model.start) / 8)
        self.unit = np.append(np.where(moves > 0, moves, 1.0), push)
        self._noises = active_noises(model, *self.scattered(64))
        self._forms: dict[int, np.ndarray] = {}

    def scattered(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """States and allowed actions at many distances from the start."""
        rng = np.random.default_rng(0)
        shape = (rows, len(self.unit))
        distances = 10 ** (
            rng.uniform(-1.5, 2.5 + (rows > 512) * 1.5, (rows, 1))
            + rng.uniform(-4, 0, shape) * (rng.random(shape) < 0.3)
        )
        points = self._centre + self.unit * distances * rng.standard_normal(shape)
        return points[:, : self.size], np.clip(points[:, self.size :], self.model.low, self.model.high)

    def _moments(self, count: int, states: np.ndarray, actions: np.ndarray, second: bool) -> np.ndarray:
        """A row per state: the mean reward, the mean move, and the flattened covariance of the move."""
        nodes, weights = _rule(self._noises, self.model.dynamics.smooth_noise_size, second)
        before, shape = states.repeat(len(nodes), 0), (len(states), len(nodes), -1)
        branches = self.model.branches(count, before, actions.repeat(len(nodes), 0), np.tile(nodes, (len(states), 1)))
        zero = np.zeros(len(before))
        chances = np.hstack([(chance + zero).reshape(shape) * weights[:, None] for chance, _ in branches])
        results = np.hstack(
            [np.column_stack([step.reward + zero, step.state - before]).reshape(shape) for _, step in branches]
        )
        means = (chances * results).sum(axis=1)
        shocks = (results - means[:, None])[..., 1:]
        return np.hstack([means, ((chances * shocks).swapaxes(1, 2) @ shocks).reshape(len(states), -1)])

    def forms(self, count: int) -> np.ndarray:
        """`(moments, z, z)`, by finite differences, which are exact for a quadratic."""
        if count not in self._forms:
            n, size = self.size, len(self.unit)
            units, pairs = np.eye(size), np.array(list(combinations(range(size), 2))).T
            points = self._centre + self.unit * np.vstack([np.zeros(size), units, -units, units[pairs].sum(axis=0)])
            moments = self._moments(count, points[:, :n], points[:, n:], False)
            middle, up, down, both = np.split(moments, [1, 1 + size, 1 + 2 * size])
            forms = np.zeros((size + 1, size + 1, moments.shape[1]))  # in the offsets, and then 1
            forms[pairs[0], pairs[1]] = forms[pairs[1], pairs[0]] = (both - up[pairs].sum(axis=0) + middle) / 2
            forms[range(size), range(size)] = (up + down) / 2 - middle
            forms[:-1, :-1, 1 : 1 + n] = 0.0  # the mean move must be affine
            forms[-1, :-1] = forms[:-1, -1] = (up - down) / 4
            forms[-1, -1] = middle[0]
            shift = np.append(np.zeros(n), -self._centre[n:])
            offsets = np.vstack([np.insert(units, n, shift, axis=1) / self.unit[:, None], np.eye(size + 1)[n]])
            self._forms[count] = offsets.T @ np.moveaxis(forms, -1, 0) @ offsets
        return self._forms[count]

    def problem(self, count: int) -> QuadraticProblem:
        n, dt, forms = self.size, self.model.dt, self.forms(count)
        drift = forms[1 : 1 + n, n] * np.where(np.arange(forms.shape[1]) == n, 1.0, 2.0)
        return QuadraticProblem(
            drift=np.pad(drift, ((0, 1), (0, 0))) / dt,
            spread=lambda critic: np.tensordot(critic[:n, :n].ravel(), forms[1 + n :], 1) / dt,
            reward=2 * forms[0] / dt,
            dt=dt,
            discount=self.model.discount,
        )

    def holds(self, count: int, states: np.ndarray, actions: np.ndarray) -> bool:
        """Whether the forms give this step's moments at other points, and by the other rule."""
        forms = self.forms(count if self.model.steps else 0)
        z = np.hstack([states - self.model.start, np.ones((len(states), 1)), actions])
        fitted = np.vecdot(z @ forms, z).T
        reach = abs(z) + np.insert(self.unit, self.size, 0.0)
        sizes = np.vecdot(reach @ abs(forms), reach).T
        spreads = np.sqrt(sizes[:, 1 + self.size :: self.size + 1]) + 1e-7 * (abs(states) + reach[:, : self.size])
        floor = np.hstack([0 * sizes[:, :1], spreads, (spreads[:, :, None] * spreads[:, None]).reshape(len(z), -1)])
        tolerance = 1e-8 * (np.vecdot(abs(z) @ abs(forms), abs(z)).T + floor) + 1e-12 * sizes
        units = np.insert(self.unit, self.size, 1.0)  # the forms' rounding grows with the square of the distance
        tolerance += 1e-13 * np.outer(((z / units) ** 2).sum(axis=1), units @ abs(forms) @ units)
        return bool((abs(self._moments(count, states, actions, True) - fitted) <= tolerance).all())


class _Recognised(QuadraticSolution):
    """Forms that were fitted to a step. They are checked again wherever a policy under test goes."""

    def __init__(self, probe: _Probe) -> None:
        super().__init__(probe.model, probe.problem, probe.model.start, probe.unit[: probe.size])
        self._probe = probe

    def _advantages(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        distances = abs(np.hstack([states - self._origin, actions])) / self._probe.unit
        rows = np.flatnonzero(distances.max(axis=1) < 1e4)[:32]  # further out, rounding decides
        if len(rows) and not self._probe.holds(count, states[rows], actions[rows]):
            raise Refuted("The problem is not linear-quadratic where a policy goes")
        return super()._advantages(count, states, actions)


def recognise(model: Model) -> QuadraticSolution | None:
    """The solution, if the problem is linear-quadratic both far from the start and along the optimal paths."""
    dynamics, steps = model.dynamics, model.steps or 0
    if dynamics.can_exit or dynamics.periods or dynamics.walls or dynamics.choices or len(dynamics.jumps) > 4:
        return None
    if len(model.start) + len(model.low) > _MOST_VARIABLES or steps > _MOST_STEPS:
        return None
    probe = _Probe(model)
    counts = {0, steps // 2, steps - 1} if steps else {0}
    most = 8_192 if len(model.start) <= 2 else 512  # in few dimensions, enough to hit a small bump far away
    if not all(probe.holds(count, *probe.scattered(rows)) for rows in (16, most) for count in counts):
        return None
    landings = model.landings(*probe.scattered(256))
    if not all(probe.holds(count, each, np.tile(model.rest, (len(each), 1))) for each in landings for count in counts):
        return None
    solution = _Recognised(probe)
    ticks = islice(walk(model, solution._act, 16, 0), steps or 256)
    return solution if all(probe.holds(tick.count, tick.states, tick.actions) for tick in ticks) else None
