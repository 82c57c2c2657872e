"""What every optimum offers, however it was found."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ito_envs.solutions.ledger import standard_error
from ito_envs.solutions.model import Model, Unsolvable
from ito_envs.solutions.paths import Tick
from ito_envs.solutions.returns import SKETCH, Patience, Returns, Terms, returns_of


class Solution(ABC):
    """The optimum of an environment on its own time grid, without the entropy bonus. `solve` returns one.

    Attributes:
        objective: the best objective from the environment's start. It is per unit of time if the task is ergodic,
            and the Lagrangian at `multiplier` under a constraint.
        error: a measured bound on the error of `objective`, and on what `predict` loses, in the same units.
        method: a few words on how the optimum was found.
        multiplier: the optimal Lagrange multiplier, or None without a constraint.
    """

    objective: float
    error: float
    method: str
    _average_reward = 0.0

    def __init__(self, model: Model) -> None:
        self._model = model
        self.multiplier: float | None = model.params["multiplier"] if model.metadata["constraint"] else None

    def __repr__(self) -> str:
        return f"<Solution by {self.method}: objective {self.objective:.6g}, error {self.error:.2g}>"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, None]:
        """The best action, in the form of an agent's `predict`.

        Args:
            observation: one observation, or a batch with one in each row.
            state: ignored. Stable-Baselines3 passes it.
            episode_start: ignored, likewise.
            deterministic: ignored, because the optimum does not explore.

        Returns:
            The action, or a row of actions for each observation, and None.
        """
        actions = self._model.actions.for_env(self._act(self._checked(observation)))
        return (actions[0] if np.ndim(observation) == 1 else actions), None

    def value(self, observation: Any) -> Any:
        """The best expected sum of the rewards that are still to come, discounted if the task is.

        On an ergodic task the best average reward is subtracted from each, and only differences of values matter.

        Args:
            observation: one observation, or a batch with one in each row.

        Returns:
            A float, or one per observation. It is zero once the episode has ended, as the last step paid for that.
        """
        batch = self._checked(observation)
        values = self._by_step(self._values, batch)
        values[self._model.ended(*self._model.locate(batch))] = 0.0
        return float(values[0]) if np.ndim(observation) == 1 else values

    def advantage(self, observation: Any, action: Any) -> Any:
        """Q*(x, a) - V*(x): the change in value from taking `action` for one step, and the best actions after it.

        Args:
            observation: one observation, or a batch with one in each row.
            action: one action, or one for each observation. It is clipped to the bounds, as the environment does.

        Returns:
            A float, or one per observation. It is an amount per step, and at most zero.
        """
        batch, model = self._checked(observation), self._model
        if model.actions.choices is not None:
            action = model.actions.chosen(action, (len(batch),) if np.ndim(action) else ())
        actions = np.atleast_1d(np.asarray(action, dtype=np.float64))
        shape = (len(batch), len(model.low))
        if actions.shape not in (shape, shape[1:]) or not np.isfinite(actions).all():
            raise ValueError(
                f"The action must be finite, of shape {shape[1:]} or {shape}. It has shape {actions.shape}."
            )
        result = self._advantage_of(batch, np.clip(np.broadcast_to(actions, shape), model.low, model.high))
        return float(result[0]) if np.ndim(observation) == 1 else result

    def _advantage_of(self, batch: np.ndarray, actions: np.ndarray) -> np.ndarray:
        taken, best = (self._by_step(self._action_values, batch, each) for each in (actions, self._act(batch)))
        return np.minimum(taken - best, 0.0)

    @abstractmethod
    def _values(self, count: int, states: np.ndarray) -> np.ndarray:
        """V after `count` steps."""

    @abstractmethod
    def _actions(self, count: int, states: np.ndarray) -> np.ndarray:
        """The best actions, which may lie beyond the bounds."""

    @abstractmethod
    def _action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """E[reward + discount * V(next state)]."""

    def _curvature(self, count: int) -> np.ndarray:
        """Minus the second derivative of Q in the action, where that is one matrix for all states."""
        raise Unsolvable("No closed form holds for exploring.")

    def _checked(self, observation: Any) -> np.ndarray:
        model = self._model
        batch = np.atleast_2d(np.asarray(observation, dtype=np.float64))
        size = model.observe(0.0, model.start[None]).shape[1]
        if np.ndim(observation) not in (1, 2) or batch.shape[1] != size or not len(batch):
            raise ValueError(f"The observation has shape {np.shape(observation)}. Pass ({size},) or (rows, {size}).")
        if not np.isfinite(batch).all():
            raise ValueError("The observation holds NaN or infinity. Pass finite numbers.")
        counts, states = model.locate(batch)
        if counts.min() < 0 or counts.max() > (model.steps or 0):
            raise ValueError(f"An observation starts with the time, between 0 and {model.metadata['horizon']:g}.")
        self._warn_outside(states[~model.ended(counts, states)])
        return batch

    def _warn_outside(self, states: np.ndarray) -> None:  # noqa: B027
        """A closed form holds everywhere."""

    def _by_step(self, function: Callable[..., np.ndarray], observations: np.ndarray, *more: np.ndarray) -> np.ndarray:
        """Call `function` once for each time in the batch."""
        counts, states = self._model.locate(observations)
        counts = np.minimum(counts, (self._model.steps or 1) - 1)
        with np.errstate(all="ignore"):
            if counts.min() == counts.max():
                return function(int(counts[0]), states, *more)
            groups = {int(count): np.flatnonzero(counts == count) for count in np.unique(counts)}
            parts = [function(count, states[rows], *(each[rows] for each in more)) for count, rows in groups.items()]
        return np.concatenate(parts)[np.argsort(np.concatenate(list(groups.values())))]

    def _act(self, observations: np.ndarray) -> np.ndarray:
        return np.clip(self._by_step(self._actions, observations), self._model.low, self._model.high)

    def _behave(self, observations: np.ndarray) -> np.ndarray:
        """The actions on its own paths."""
        return self._act(observations)

    def _advantages(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        gains = self._unbiased_action_values(count, states, actions)
        return gains - self._values(count, states) - self._average_reward * self._model.dt

    def _unbiased_action_values(self, count: int, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """As `_action_values`, but any error is noise."""
        return self._action_values(count, states, actions)

    def _shortfalls(self, ticks: Iterator[Tick], patience: Patience = SKETCH, terms: Terms | None = None) -> Returns:
        """Each path's sum of Q(x, a) - V(x), or of other `terms` that hold these.

        The values telescope, so the mean of this plus `_claim` is the policy's objective, whatever V is.
        The nearer V is to the truth, the less noise is left.
        """
        model = self._model
        found = returns_of(ticks, model.metadata, terms or self._advantages, patience)
        if found.outcomes is not None and model.steps is None and model.discount < 1 and found.live.any():
            found.outcomes[found.live] += found.left * self._values(0, found.last[found.live])
        if found.failure is None and model.discount == 1 and not model.ergodic and found.live.mean() > 0.01:
            # These paths will never collect what V still promises them.
            return replace(found, values=found.values - found.live * self._values(0, found.last))
        return found

    @cached_property
    def _claim(self) -> tuple[float, float]:
        """The objective according to V, and the standard error of its mean over a random start."""
        model = self._model
        if model.ergodic:
            return self._average_reward, 0.0
        if model.dynamics.random_start is None:
            return float(self._values(0, model.start[None])[0]), 0.0
        from scipy.stats import qmc  # slow to import

        rng = np.random.default_rng(0)
        samples = (qmc.Sobol(model.dynamics.noise_size, seed=rng).random(4096) for _ in range(8))
        means = np.array([self._values(0, model.starts(ndtri(each + 2.0**-32))).mean() for each in samples])
        return float(means.mean()), standard_error(means)
