"""A sum of independent copies of one problem, with a state and an action each."""

import numpy as np

from ito_envs.solutions.model import Model
from ito_envs.solutions.solution import Solution


class CoordinateSolution(Solution):
    def __init__(self, model: Model, one: Solution) -> None:
        super().__init__(model)
        self._one, copies = one, len(model.start)
        self.objective, self.error = copies * one.objective, copies * one.error
        self.method, self._average_reward = f"{one.method}, per coordinate", copies * one._average_reward

    def _warn_outside(self, states: np.ndarray) -> None:
        self._one._warn_outside(states.reshape(-1, 1))

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._one._values(count, states.reshape(-1, 1)).reshape(states.shape).sum(axis=1)

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._one._actions(count, states.reshape(-1, 1)).reshape(states.shape)

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        gains = self._one._action_values(count, states.reshape(-1, 1), actions.reshape(-1, 1))
        return gains.reshape(states.shape).sum(axis=1)

    def _advantages(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        gains = self._one._advantages(count, states.reshape(-1, 1), actions.reshape(-1, 1))
        return gains.reshape(states.shape).sum(axis=1)
