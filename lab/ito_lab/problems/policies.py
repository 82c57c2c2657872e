"""An agent's mean action as a plain function of a batch of observations."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ito_envs import solutions
from ito_envs.solutions.paths import Predicting

Policy = Callable[[np.ndarray], np.ndarray]

_EDGE = 0.98  # of a range's half-width: a squashed action comes near its edge, and never reaches it
_SHARE_AT_EDGE_THAT_MATTERS = 0.05


def batch_policy(actor: Any, env: Any) -> Policy:
    """`actor` has SB3's `predict`, or is a function of observations. It may take only one observation at a time."""
    if not (hasattr(actor, "predict") or callable(actor)):
        raise ValueError(f"A policy is a function of observations or has a predict method, unlike {actor!r:.80}.")
    shape = env.action_space.shape

    def act(observations: Any) -> np.ndarray:
        return Predicting(actor)(observations) if hasattr(actor, "predict") else np.asarray(actor(observations))

    def whole_batch(observations: np.ndarray) -> np.ndarray:
        return act(observations).reshape(len(observations), *shape)

    def one_by_one(observations: np.ndarray) -> np.ndarray:
        return np.array([act(row).reshape(shape) for row in observations])

    at_once = Predicting(actor, shape) if hasattr(actor, "predict") else whole_batch
    if isinstance(actor, solutions.Solution) or hasattr(actor, "engine"):  # ours, or a baseline
        return at_once
    first = env.reset(seed=0)[0]
    try:
        # More rows than an observation has entries, so that indexing by entry cannot pass for indexing by row.
        at_once(np.array([first] * (np.size(first) + int(np.prod(shape)) + 1)))
    except Exception:  # whatever a function for one observation makes of a batch
        if hasattr(actor, "predict") and Predicting(actor).remembers(first):
            raise ValueError(
                "A policy with a memory must take a batch of observations. Make its predict do so."
            ) from None
        return one_by_one
    return at_once


def affine_policy(agent: Any, metadata: Mapping[str, Any] | None = None) -> solutions.AffinePolicy | None:
    """Read an agent's mean action as a slope and an intercept at each time of the grid.

    Args:
        agent: One of our agents.
        metadata: That of the environment whose `dt` and `horizon` give the grid. By default they are the agent's own.

    Returns:
        An `AffinePolicy`, or None if the mean action is not affine in the state.
    """
    if not hasattr(agent, "mean_action") or getattr(agent, "has_memory", False):
        return None
    task = agent.task
    dt, horizon = (task.dt, task.horizon) if metadata is None else (metadata["dt"], metadata["horizon"])
    size, scale = task.state_size, max(1.0, abs(agent.multiplier or 0.0))
    probes = np.random.default_rng(0).normal(0, 2, (3, size))
    states = scale * np.vstack([np.zeros(size), np.eye(size), probes])
    times = np.zeros(1) if task.time_index is None else dt * np.arange(round(horizon / dt))
    observations = np.tile(states, (len(times), 1))
    if task.time_index is not None:
        observations = np.insert(observations, task.time_index, np.repeat(times, len(states)), axis=1)
    actions = agent.mean_action(observations).reshape(len(times), len(states), -1)
    intercepts, changes = actions[:, 0], actions[:, 1:] - actions[:, :1]
    if not np.allclose(probes @ changes[:, :size], changes[:, size:], rtol=0, atol=1e-10 * abs(actions).max()):
        return None
    return solutions.AffinePolicy(changes[:, :size].swapaxes(1, 2) / scale, intercepts)


class WithinOwnBounds:
    """An agent's unclipped `policy`, clipped as it acts. It keeps the bounds that it learnt with in a wider task."""

    def __init__(self, policy: Policy, agent: Any) -> None:
        self._policy, self._clip = policy, agent.task.clip
        self.has_clipped = False

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        actions = self._clip(wanted := self._policy(observations))
        self.has_clipped |= bool((actions != wanted).any())
        return actions


class RangeWatch:
    """A policy that counts how often it acts at an edge of its agent's range that the environment does not have."""

    def __init__(self, policy: Policy, bounds: tuple[np.ndarray, np.ndarray], space: Box) -> None:
        low, high = bounds
        margin = (1 - _EDGE) * (high - low) / 2
        self._low = np.where(low > space.low, low + margin, -np.inf)
        self._high = np.where(high < space.high, high - margin, np.inf)
        self._policy, self._reach = policy, float(np.abs(bounds).max())
        self._steps = self._at_edge = 0

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        actions = self._policy(observations)
        outside = (actions < self._low) | (actions > self._high)
        self._steps += len(actions)
        self._at_edge += int(outside.reshape(len(actions), -1).any(axis=1).sum())
        return actions

    def warnings(self) -> list[str]:
        if self._at_edge <= _SHARE_AT_EDGE_THAT_MATTERS * self._steps:
            return []
        return [
            f"The mean action is at the edge of action_range={self._reach:g} in {self._at_edge / self._steps:.0%} of "
            "the steps, though the environment allows more. Train with a larger action_range."
        ]
