"""The plain policy, against which an optimum's gain is measured."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ito_envs.solutions.model import Model
from ito_envs.solutions.paths import Policy, Tick, walk
from ito_envs.solutions.returns import MOST_STEPS, natural_steps, returns_of
from ito_envs.solutions.search import Search
from ito_envs.solutions.solution import Solution

Paths = Callable[..., Iterator[Tick]]  # `walk` or `play`, given its first argument

_MOST_ACTIONS = 12


def _step_weights(metadata: dict[str, Any]) -> np.ndarray:
    """The weight of each step's reward. Without a horizon, the second half of the steps stands for all that follow."""
    per_step = metadata["discount_rate"] * metadata["dt"]
    if metadata["objective"] == "ergodic":
        return np.repeat([0.0, 1.0], 512)
    if metadata["horizon"] is not None:
        return np.exp(-per_step * np.arange(natural_steps(metadata) * 2))  # irregular steps may be more
    if not per_step:
        return np.ones(MOST_STEPS // 2)
    steps = min(natural_steps(metadata), 1024)
    tail = np.exp(-per_step * steps) / -np.expm1(-per_step)
    return np.exp(-per_step * np.arange(steps)) + np.repeat([0.0, 2 * tail / steps], steps // 2)


def best_constant(
    paths: Paths, metadata: dict[str, Any], low: np.ndarray, high: np.ndarray, episodes: int
) -> Policy | None:
    """Search by simulation, with the same noise for every action. None if the best has no finite objective."""
    if len(low) > _MOST_ACTIONS:
        return None
    weights = _step_weights(metadata)

    def objectives(count: int, _: np.ndarray, actions: np.ndarray) -> np.ndarray:
        def policy(observations: np.ndarray) -> np.ndarray:
            return actions.repeat(len(observations) // len(actions), axis=0)

        totals: Any = 0.0
        for weight, tick in zip(weights, paths(policy, count, 0, len(actions)), strict=False):
            totals = totals + np.where(tick.live, weight * tick.rewards, 0.0)
        means = totals.reshape(len(actions), -1).mean(axis=1)
        return np.where(np.isfinite(means), means, -np.inf)

    search = Search(np.clip(0.0, low, high)[None], low, high)
    search.improve(partial(objectives, episodes), rungs=8, rounds=0)
    short = metadata["horizon"] is not None and natural_steps(metadata) <= 256
    search.improve(partial(objectives, episodes * (8 if short else 2)), rungs=None, rounds=3)
    action = search.actions[0]

    def constant(observations: np.ndarray) -> np.ndarray:
        return np.zeros((*np.shape(observations)[:-1], 1)) + action

    return None if returns_of(paths(constant, episodes, 0), metadata).failure else constant


def plain_of(model: Model) -> Policy | None:
    if model.coordinate is not None and model.stated_plain is None:
        one = plain_of(model.coordinate)
        return None if one is None else lambda observations: one(np.asarray(observations)[..., None])[..., 0]
    if "plain" not in model.memory:
        search = partial(best_constant, partial(walk, model), model.metadata, model.low, model.high, 128)
        model.memory["plain"] = model.stated_plain or search()
    return model.memory["plain"]


def stake(solution: Solution) -> float:
    """Roughly what the optimum gains over the plain policy: the scale against which its error is large or small."""
    model = solution._model
    size = abs(solution._claim[0])
    plain = plain_of(model)
    if plain is None:
        return size
    shortfalls = solution._shortfalls(plain, 64, 0)
    return size if shortfalls.failure else max(-float(shortfalls.values.mean()), 0.01 * size)
