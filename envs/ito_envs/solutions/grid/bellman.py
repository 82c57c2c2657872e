"""Bellman's equation on one grid: backwards from a horizon, or by policy iteration without one."""

import warnings
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ito_envs.solutions.grid.domain import Domain
from ito_envs.solutions.grid.lattice import Lattice, Surface
from ito_envs.solutions.grid.smoothing import smoothing
from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.quadrature import Quadrature
from ito_envs.solutions.search import Gains, Mixture, Search, search_from
from ito_envs.solutions.solution import Solution

_RUNGS = 18
_MOST_ITERATIONS = 80


def searches_of(lattice: Lattice) -> int:
    """About how many of the steps to a horizon get a search for the best actions."""
    return 128 + max(len(axis.nodes) for axis in lattice.axes)


class GridSolution(Solution):
    """Values and actions at the nodes, with a row for each step to the horizon, or a single row."""

    _looks_ahead = False  # to choose between the actions of the nodes around a state, in place of the nearest's

    def __init__(
        self, model: Model, rule: Quadrature, domain: Domain, lattice: Lattice, guess: "GridSolution | None" = None
    ) -> None:
        super().__init__(model)
        self._rule, self._domain, self._lattice = rule, domain, lattice
        self._surfaces: dict[int, Surface] = {}
        nodes, self._visited = len(lattice.points), domain.visited_nodes(lattice.points)
        self._value_table = np.zeros(((model.steps or 0) + 1, nodes))
        self._action_table = np.zeros((model.steps or 1, nodes, len(model.low))) + model.rest
        if model.steps:
            self._step_backwards(model.steps)
        else:
            self._iterate_policies(guess)
        self._random_rule = Quadrature(model, rule.axes, None)

    def _search(self, actions: np.ndarray) -> Search:
        return search_from(actions, self._model.actions)

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._surface(count)(states) + self._detail(states)

    def _detail(self, states: np.ndarray) -> np.ndarray | float:
        """What smoothing took from a step's reward. With it, sums of advantages have far less noise."""
        if self._smooth_reward is None:
            return 0.0
        chart = self._lattice.chart
        states = chart.states(np.clip(chart.places(states), *self._lattice.bounds))
        detail = self._reward(0, states, np.tile(self._model.rest, (len(states), 1))) - self._smooth_reward(states)
        return np.where(np.isfinite(detail), detail, 0.0)

    @cached_property
    def _smooth_reward(self) -> Surface | None:
        """None where smoothing changes next to nothing."""
        actions, visited = np.tile(self._model.rest, (len(self._lattice.states), 1)), self._visited
        rewards, added = self._reward(0, self._lattice.states, actions), self._smoothing(0, actions)
        is_rough = abs(added[visited]).max() > 1e-4 * np.ptp(rewards[visited]) and np.isfinite(rewards).all()
        return Surface(self._lattice, rewards + added) if is_rough else None

    @cached_property
    def _promise(self) -> float:
        """The objective according to the grid."""
        model = self._model
        if model.ergodic or model.dynamics.random_start is not None:
            return self._claim[0]
        search = self._search(self._actions(0, model.start[None]))
        return float(
            search.improve(
                lambda rows, actions: self._action_values(0, model.start[None][rows], actions), rungs=None, rounds=4
            )[0]
        )

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        nodes, weights = self._lattice.linear.weights(self._lattice.chart.places(states))
        table = self._action_table[count]
        around = table[nodes]
        actions, is_finite_set = np.einsum("pn,pnm->pm", weights, around), self._model.actions.choices is not None
        if is_finite_set:
            actions = around[np.arange(len(around)), weights.argmax(axis=1)]
        # Where the best action jumps, as from full left to full right, one in between may be the worst.
        rows = np.flatnonzero(
            (np.ptp(around, axis=1) > (0 if is_finite_set else np.ptp(table, axis=0) / 2)).any(axis=1)
        )
        if len(rows) and not self._looks_ahead:
            actions[rows] = around[rows, weights[rows].argmax(axis=1)]
        elif len(rows):
            options = np.concatenate([actions[rows, None], around[rows]], axis=1)
            gains = self._action_values(count, states[rows].repeat(options.shape[1], 0), np.concatenate(options))
            actions[rows] = options[np.arange(len(rows)), gains.reshape(len(rows), -1).argmax(axis=1)]
        return actions

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._rule.action_values(count, states, actions, self._surface(count + 1))

    def _unbiased_action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._random_rule.action_values(count, states, actions, partial(self._values, count + 1))

    def _warn_outside(self, states: np.ndarray) -> None:
        low, high = self._lattice.bounds
        places, slack = self._lattice.chart.places(states), (high - low) / 50
        if ((places < low - slack) | (places > high + slack)).any():
            low, high = self._lattice.chart.states(self._domain.box)
            warnings.warn(
                f"The optimum was computed for states from {low.tolist()} to {high.tolist()}, around those that it "
                "visits. Outside them its answers are guesses: start the environment there, and solve that.",
                stacklevel=4,
            )

    def _best_aspect(self, states: np.ndarray) -> float:
        """The split of the nodes between two state variables at which cubics err alike along both, at `states`."""
        lattice = self._lattice
        if len(lattice.axes) == 1 or lattice.chart.whole.any():
            return 1.0
        table = self._value_table[len(self._value_table) // 2].reshape([len(axis.nodes) for axis in lattice.axes])
        nodes, errors = lattice.linear.weights(lattice.chart.places(states[:: 1 + len(states) // 4096]))[0], []
        for index, axis in enumerate(lattice.axes):
            # The distance of each node's value from the cubic through its four neighbours.
            around = np.arange(len(axis.nodes) - 4)[:, None] + np.array([0, 1, 3, 4])
            places = (axis.nodes[around] - axis.nodes[2:-2, None]) / np.ptp(axis.nodes[around], axis=1, keepdims=True)
            weights = np.linalg.inv(places[..., None] ** np.arange(4))[:, 0]
            rows = np.moveaxis(table, index, 0)
            misses = np.pad(abs(np.einsum("nk,nkm->nm", weights, rows[around]) - rows[2:-2]), ((2, 2), (0, 0)), "edge")
            errors.append(np.moveaxis(misses, 0, index).ravel()[nodes].mean() + 1e-9 * np.ptp(table) + 1e-300)
        return float(np.clip(self._domain.aspect * (errors[0] / errors[1]) ** (1 / 6), 0.5, 2.0))

    def _surface(self, count: int) -> Surface:
        row = min(count, len(self._value_table) - 1)
        if row not in self._surfaces:  # a path asks for each twice in a row
            self._surfaces = {
                **dict(list(self._surfaces.items())[-1:]),
                row: Surface(self._lattice, self._value_table[row]),
            }
        return self._surfaces[row]

    def _gains(self, count: int, surface: Surface) -> Gains:
        points = self._lattice.states
        return lambda rows, actions: self._rule.action_values(count, points.take(rows, 0), actions, surface)

    def _reward(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        model, noise = self._model, np.zeros((len(states), self._model.dynamics.brownian_size))
        return model.dynamics.transition(model.params, count * model.dt, states, actions, noise)[1] + np.zeros(
            len(states)
        )

    def _smoothing(self, count: int, actions: np.ndarray) -> np.ndarray:
        return smoothing(
            self._rule, self._lattice, count, actions, lambda rows, states: self._reward(count, states, actions[rows])
        )

    def _goes_on(self, actions: np.ndarray) -> np.ndarray | float:
        return actions[:, -1] <= 0.5 if self._model.actions.stops else 1.0

    def _terminal_values(self, count: int, actions: np.ndarray) -> np.ndarray:
        def reward(rows: np.ndarray, states: np.ndarray) -> np.ndarray:
            return self._model.dynamics.terminal_reward(self._model.params, states) + 0.0 * rows

        own = reward(np.arange(len(actions)), self._lattice.states)
        return _finite(own) + smoothing(self._rule, self._lattice, count, actions, reward)

    def _step_backwards(self, steps: int) -> None:
        search = self._search(self._action_table[0].copy())
        values = self._value_table[steps] = self._terminal_values(steps - 1, search.actions)
        searches, next_search = 0, 0
        for done, count in enumerate(reversed(range(steps))):
            gains = self._gains(count, Surface(self._lattice, values))
            if done == next_search:
                rungs = _RUNGS if searches < 2 else 0 if searches % 4 == 0 else None
                values = search.improve(gains, rungs=rungs, rounds=8 if rungs else 3)
                if searches % 8 == 0:
                    added = self._smoothing(count, search.actions)
                # Over many short steps the best action changes little. A finer grid also looks more often.
                searches += 1
                next_search += max(1, min(done // 16, steps // searches_of(self._lattice)))
            else:
                values = search.again(gains)
            values = _finite(values) + added * self._goes_on(search.actions)
            self._value_table[count], self._action_table[count] = values, search.actions

    def _iterate_policies(self, guess: "GridSolution | None") -> None:
        """Each iteration looks `patience` steps ahead under the current policy, and that number grows.

        So an early policy that never exits, or is unstable, does no harm, and the last ones are policy iteration.
        """
        model, points = self._model, self._lattice.states
        values, actions, patience = self._value_table[0], self._action_table[0], 8.0
        if guess is not None:
            values, actions, patience = guess._surface(0)(points), guess._actions(0, points), 512.0
        search = self._search(actions)
        visited, centre = self._visited, self._domain.central_node(self._lattice.points)
        changes: list[float] = []
        straight, is_exact = Surface(self._lattice.linear, values), True
        for iteration in range(_MOST_ITERATIONS):
            surface = Surface(self._lattice, values)
            rungs = _RUNGS if guess is None and iteration < 2 else 0
            best = _finite(search.improve(self._gains(0, surface), rungs=rungs, rounds=6))
            if iteration in (0, 4):
                added = self._smoothing(0, search.actions)
            residual = best + added * self._goes_on(search.actions) - values
            gain = residual[centre] if model.ergodic else 0.0
            change = self._change(surface if is_exact else straight, search.mixture, residual - gain, patience)
            # Better policies only raise values. Under an unstable one cubics do not, and straight lines then steer.
            spread = np.ptp(values) + np.ptp(residual) * patience * (iteration < 2)
            if (
                is_exact
                and not np.min(change - change[centre] * model.ergodic) >= -0.1 * spread
                and self._lattice.order > 2
            ):
                is_exact, change = False, self._change(straight, search.mixture, residual - gain, patience)
            change = change if is_exact else 0.7 * change
            if model.ergodic:
                gain, change = gain + change[centre] / patience, change - change[centre]
            values = values + change
            if patience > 1e4:
                changes.append(
                    abs(change[visited]).max() / (np.ptp(values[visited]) + 1e-4 * abs(values[centre]) + 1e-300)
                )
            stalled = len(changes) > 4 and not min(changes[-4:]) < 0.8 * min(changes[:-4])
            if changes and changes[-1] <= (1e-3 if stalled else 2e-5):
                self._value_table[0], self._action_table[0] = _finite(values), search.actions
                self._average_reward = float(gain) / model.dt
                return
            # A better policy can spread by one node an iteration. Then values only rise, and cubics are not to blame.
            if stalled and self._lattice.order > 2 and (change.min() < -0.01 * change.max() or not is_exact):
                break
            patience = min(patience * 4, 1e8)
        raise Unsolvable("Policy iteration does not converge. The problem may have no finite optimum.")

    def _change(self, surface: Surface, policy: Mixture, residual: np.ndarray, patience: float) -> np.ndarray:
        """What the residuals add up to, over about `patience` steps under `policy`."""
        operator = sparse.eye_array(len(residual)) * (1 + 1 / patience)
        for chance, actions in policy:
            operator = operator - sparse.diags_array(chance + 0 * residual) @ self._transitions(surface, actions)
        try:
            factors = splu(operator.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            raise Unsolvable("Policy iteration does not converge. The problem may have no finite optimum.") from None
        return factors.solve(residual)

    def _transitions(self, surface: Surface, actions: np.ndarray) -> sparse.csr_array:
        """The derivative of Q at the nodes in V at the nodes."""
        points = self._lattice.states
        total = sparse.csr_array((len(points), len(points)))
        for part in self._rule.outcomes(0, points, actions):
            live = ~part.ended & (part.weights > 0)
            if live.any():
                shape = (len(points), live.sum())
                chances = sparse.csr_array((part.weights[live], (part.rows[live], np.arange(shape[1]))), shape)
                total = total + chances @ surface.matrix(part.states[live])
        return self._model.discount * total


def change_between(first: GridSolution, second: GridSolution) -> float:
    return abs(first._promise - second._promise)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise Unsolvable("Some states near the optimal paths have no action with a finite value.")
    return values
