"""The paper's exploratory optimum: the best policy when a bonus is paid for the entropy of its actions."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ito_envs.solutions.model import Unsolvable
from ito_envs.solutions.solution import Solution

_TAIL = 6.0  # standard deviations that must fit between the bounds


class Exploration(Solution):
    """What `solve(env, temperature=...)` returns. Its `objective` and `value` include the bonus.

    Its policy is Gibbs's: the density of an action is proportional to `exp(Q(x, a) / (temperature * dt))`.

    Attributes:
        temperature: the bonus per unit of time and of entropy.
    """

    temperature: float

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = False
    ) -> tuple[np.ndarray, None]:
        """Draw an action, as an agent's `predict` does.

        Args:
            observation: one observation, or a batch with one in each row.
            state: ignored. Stable-Baselines3 passes it.
            episode_start: ignored, likewise.
            deterministic: whether to take the mean action, or the likeliest choice, instead.

        Returns:
            The action, or one for each observation, and None.
        """
        if deterministic:
            return super().predict(observation)
        actions = self._model.actions.for_env(self._behave(self._checked(observation)))
        return (actions[0] if np.ndim(observation) == 1 else actions), None

    def entropy(self, observation: Any) -> Any:
        """Returns that of the policy at `observation`: one, or a batch."""
        found = self._by_step(self._entropies, self._checked(observation))
        return float(found[0]) if np.ndim(observation) == 1 else found

    def log_density(self, observation: Any, action: Any) -> Any:
        """Returns the logarithm of the policy's density, or of a choice's chance, at `observation` and `action`."""
        return self.advantage(observation, action) / self._heat

    def _advantage_of(self, batch: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._by_step(self._action_values, batch, actions) - self._by_step(self._soft_maxima, batch)

    def _behave(self, observations: np.ndarray) -> np.ndarray:
        return np.clip(self._by_step(self._drawn, observations), self._model.low, self._model.high)

    @property
    def _heat(self) -> float:
        return self.temperature * self._model.dt

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1,)))  # apart from the paths' noise

    @abstractmethod
    def _drawn(self, count: int, states: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _entropies(self, count: int, states: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _soft_maxima(self, count: int, states: np.ndarray) -> np.ndarray:
        """The heat times the logarithm of the integral of exp(Q / heat) over the actions."""


class GaussianExploration(Exploration):
    """Where Q is a parabola in the action with one curvature at all states, exploring adds a function of time to V."""

    def __init__(self, optimum: Solution, temperature: float) -> None:
        super().__init__(model := optimum._model)
        self._optimum, self.temperature, self.method = optimum, temperature, optimum.method
        counts, size = range(model.steps or 1), len(model.low)
        for count in counts:
            mean, reach = optimum._actions(count, model.start[None]), _TAIL * np.linalg.norm(self._root(count), axis=1)
            if ((mean - reach < model.low) | (mean + reach > model.high)).any():
                raise Unsolvable("The closed form does not hold, because exploration reaches a bound on the action.")
        self._bonus = [self._heat * (self._entropy(count) - size / 2) for count in counts]
        self._later = np.zeros(len(counts) + 1)  # the bonuses from each step on
        if model.steps:
            for count in reversed(counts):
                self._later[count] = self._bonus[count] + model.discount * self._later[count + 1]
        elif model.ergodic:
            self._average_reward = optimum._average_reward + self._bonus[0] / model.dt
        else:
            self._later[:] = self._bonus[0] / (1 - model.discount)
        self.objective, self.error = self._claim[0], optimum.error

    def _root(self, count: int) -> np.ndarray:
        """Of the covariance."""
        try:
            return np.linalg.cholesky(self._heat * np.linalg.inv(self._optimum._curvature(count)))
        except np.linalg.LinAlgError:
            raise Unsolvable("Some action costs nothing, so only its bounds limit exploration.") from None

    def _entropy(self, count: int) -> float:
        return float(np.log(math.sqrt(2 * math.pi * math.e) * np.diag(self._root(count))).sum())

    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._optimum._values(count, states) + self._later[count]

    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._optimum._actions(count, states)

    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._optimum._action_values(count, states, actions) + self._model.discount * self._later[count + 1]

    def _advantages(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._optimum._advantages(count, states, actions) - self._bonus[count]

    def _drawn(self, count: int, states: np.ndarray) -> np.ndarray:
        means = self._actions(count, states)
        return means + self._rng.standard_normal(means.shape) @ self._root(count).T

    def _entropies(self, count: int, states: np.ndarray) -> np.ndarray:
        return np.full(len(states), self._entropy(count))

    def _soft_maxima(self, count: int, states: np.ndarray) -> np.ndarray:
        return self._action_values(count, states, self._actions(count, states)) + self._bonus[count]
