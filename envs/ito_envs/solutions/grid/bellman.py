"""Bellman's equation on one grid: backwards from a horizon, or by policy iteration without one."""

import warnings

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ito_envs.solutions.grid.domain import Domain
from ito_envs.solutions.grid.lattice import Lattice, Surface
from ito_envs.solutions.model import Unsolvable
from ito_envs.solutions.quadrature import Quadrature
from ito_envs.solutions.search import Gains, Search
from ito_envs.solutions.solution import Solution

_RUNGS = 10
_MOST_ITERATIONS = 80


class GridSolution(Solution):
    """Values and actions at the nodes, with a row for each step to the horizon, or a single row."""

    def __init__(self, rule: Quadrature, domain: Domain, lattice: Lattice, guess: "GridSolution | None" = None) -> None:
        super().__init__(rule.model)
        self._rule, self._domain, self._lattice = rule, domain, lattice
        self._surfaces: dict[int, Surface] = {}
        model, nodes = rule.model, len(lattice.points)
        self._value_table = np.zeros((model.steps or 1, nodes))
        self._action_table = np.zeros((model.steps or 1, nodes, len(model.low))) + model.rest
        if model.steps:
            self._step_backwards(model.steps)
        else:
            self._iterate_policies(guess)
        # An independent rule for the expectations along paths, so that they show the first one's error.
        self._rule = Quadrature(model, rule.axes, rule.points + 1)

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._surface(count)(states)

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        nodes, weights = self._lattice.linear.weights(self._lattice.chart.places(states))
        table = self._action_table[count]
        around = table[nodes]
        actions = np.einsum("pn,pnm->pm", weights, around)
        # Where the best action jumps, as from full left to full right, one in between may be the worst.
        rows = np.flatnonzero((np.ptp(around, axis=1) > np.ptp(table, axis=0) / 2).any(axis=1))
        if len(rows):
            options = np.concatenate([actions[rows, None], around[rows]], axis=1)
            gains = self._action_values(count, states[rows].repeat(options.shape[1], 0), np.concatenate(options))
            actions[rows] = options[np.arange(len(rows)), gains.reshape(len(rows), -1).argmax(axis=1)]
        return actions

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._rule.action_values(count, states, actions, self._surface(count + 1))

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

    def _step_backwards(self, steps: int) -> None:
        search = Search(self._action_table[0].copy(), self._model.low, self._model.high)
        values = self._value_table[-1]  # unused, since the last step ends the episode
        for done, count in enumerate(reversed(range(steps))):
            rungs = _RUNGS if done < 2 else 0 if done % 8 == 0 else None
            values = search.improve(
                self._gains(count, Surface(self._lattice, values)), rungs=rungs, rounds=8 if rungs else 3
            )
            self._value_table[count], self._action_table[count] = _finite(values), search.actions

    def _iterate_policies(self, guess: "GridSolution | None") -> None:
        """Each iteration looks `patience` steps ahead under the current policy, and that number grows.

        So an early policy that never exits, or is unstable, does no harm, and the last ones are policy iteration.
        """
        model, points = self._model, self._lattice.states
        values, actions, patience = self._value_table[0], self._action_table[0], 8.0
        if guess is not None:
            values, actions, patience = guess._values(0, points), guess._actions(0, points), 512.0
        search = Search(np.clip(actions, model.low, model.high), model.low, model.high)
        visited = self._domain.visited_nodes(self._lattice.points)
        centre = self._domain.central_node(self._lattice.points)
        changes: list[float] = []
        for iteration in range(_MOST_ITERATIONS):
            surface = Surface(self._lattice, values)
            rungs = _RUNGS if guess is None and iteration < 2 else 0
            residual = _finite(search.improve(self._gains(0, surface), rungs=rungs, rounds=6)) - values
            gain = residual[centre] if model.ergodic else 0.0
            operator = sparse.eye_array(len(points)) * (1 + 1 / patience) - self._transitions(surface, search.actions)
            try:
                factors = splu(operator.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            except RuntimeError:
                break
            change = factors.solve(residual - gain)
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
            if stalled and self._lattice.order > 2 and change.min() < -0.01 * change.max():
                break
            patience = min(patience * 4, 1e8)
        raise Unsolvable("Policy iteration does not converge. The problem may have no finite optimum.")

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


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise Unsolvable("Some states near the optimal paths have no action with a finite value.")
    return values
