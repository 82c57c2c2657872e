"""The market maker's recursion. The price is a martingale, so the value depends on the inventory alone."""

import numpy as np

from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.solution import Solution

_MOST_ENTRIES = 5_000_000


class MarketMakingSolution(Solution):
    """Tables with a row per step and a column per inventory. They respect the bounds on the depths."""

    method = "the market maker's recursion"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        params, steps = model.params, model.steps or 0
        self._most = int(params["max_inventory"])
        if steps * (2 * self._most + 1) > _MOST_ENTRIES:
            raise Unsolvable("There are too many steps and inventories. Use a larger dt or a smaller max_inventory.")
        states = np.column_stack([np.arange(-self._most, self._most + 1.0), np.zeros(2 * self._most + 1)])
        self._table, self._depths = np.zeros((steps + 1, len(states))), np.zeros((steps, len(states), 2))
        self._table[steps] = model.dynamics.terminal_reward(params, states)
        # Nearer than where a fill is certain, a quote only earns less.
        certain = np.log(params["arrival_rate"] * model.dt) / params["fill_decay"]
        nearest = np.clip(certain, model.low, model.high)
        for count in reversed(range(steps)):
            options = np.array([self._best_replies(count, states, first, nearest) for first in (nearest, model.high)])
            values = np.array([self._action_values(count, states, depths) for depths in options])
            self._table[count], self._depths[count] = values.max(0), options[values.argmax(0), np.arange(len(states))]

    def _columns(self, states: np.ndarray) -> np.ndarray:
        return np.clip(np.rint(states[:, 0]).astype(int) + self._most, 0, 2 * self._most)

    def _changes(self, count: int, states: np.ndarray) -> np.ndarray:
        """What buying one, and selling one, adds to the next value."""
        columns, values = self._columns(states)[:, None], self._table[count + 1]
        return values.take(columns + np.array([1, -1]), mode="clip") - values[columns]

    def _chances(self, states: np.ndarray, depths: np.ndarray) -> np.ndarray:
        return np.column_stack(self._model.dynamics.jump_probabilities(self._model.params, 0.0, states, depths))

    def _best_replies(self, count: int, states: np.ndarray, first: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Set each depth to the best one given the other, until they settle. Two fills in a step cancel out."""
        changes, depths = self._changes(count, states), np.tile(first, (len(states), 1))
        alone, both = 1 / self._model.params["fill_decay"] - changes, changes.sum(axis=1, keepdims=True)
        for _ in range(500):
            before = depths
            depths = np.clip(alone + both * self._chances(states, depths)[:, ::-1], nearest, self._model.high)
            if abs(depths - before).max() * self._model.params["fill_decay"] < 1e-7:
                break
        return depths

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._table[count, self._columns(states)]

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._depths[count, self._columns(states)]

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        changes, chances = self._changes(count, states), self._chances(states, actions)
        fills = np.vecdot(chances, actions + changes) - chances.prod(axis=1) * changes.sum(axis=1)
        penalty = self._model.params["running_penalty"] * states[:, 0] ** 2 * self._model.dt
        return self._values(count + 1, states) + fills - penalty
