"""The plain policy, against which an optimum's gain is measured."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ito_envs.actions import Actions
from ito_envs.objectives import shortfall_terms
from ito_envs.solutions.model import Model
from ito_envs.solutions.pace import Pace
from ito_envs.solutions.paths import Policy, Tick, walk
from ito_envs.solutions.returns import BRIEF, natural_steps, returns_of
from ito_envs.solutions.search import search_from
from ito_envs.solutions.solution import Solution

Paths = Callable[..., Iterator[Tick]]  # `walk` or `play`, given its first argument

_MOST_ACTIONS = 12
_MOST_TICKS = 512  # without a horizon


def _objectives(paths: Paths, metadata: dict[str, Any], episodes: int, actions: np.ndarray) -> np.ndarray:
    """`(actions, episodes)`. Where the walk is cut short, its second half stands for all that follows."""

    def policy(observations: np.ndarray) -> np.ndarray:
        return actions.repeat(len(observations) // len(actions), axis=0)

    rate, is_endless = metadata["discount_rate"], metadata["horizon"] is None
    total: Any = 0.0
    late: Any = 0.0
    late_time = 0.0
    for index, tick in enumerate(islice(paths(policy, episodes, 0, len(actions)), _MOST_TICKS if is_endless else None)):
        rewards = np.where(tick.live, tick.rewards, 0.0)
        total = total + rewards * np.exp(-rate * tick.time)
        if index >= _MOST_TICKS // 2:
            late, late_time = late + rewards, late_time + np.mean(tick.dt)
        if is_endless and tick.count > natural_steps(metadata):
            break
    if late_time and metadata["objective"] == "ergodic":
        total = total * 0 + late / late_time
    elif late_time and is_endless and rate:
        total = total + tick.live * late / late_time * np.exp(-rate * tick.time) / rate
    found = np.reshape(total, (len(actions), -1))
    if risk := metadata.get("risk"):
        found = np.array([shortfall_terms(each, risk["level"]) for each in found])
    return np.where(np.isfinite(found), found, -np.inf)


def _contest(objectives: Callable[[int, np.ndarray], np.ndarray], actions: np.ndarray, episodes: int) -> np.ndarray:
    """The best of `actions`. Those that noise leaves in the running get more paths."""
    for paths in episodes * 4 ** np.arange(4):
        if len(actions) == 1:
            break
        results = objectives(int(paths), actions)
        best = results.mean(axis=1).argmax()
        gaps = results[best] - results
        is_close = gaps.mean(axis=1) < 3 * gaps.std(axis=1) / results.shape[1] ** 0.5
        actions = np.vstack([actions[best], actions[is_close]])
    return actions[0]


def best_constant(
    paths: Callable[[], Paths], metadata: dict[str, Any], allowed: Actions, episodes: int
) -> Policy | None:
    """Search by simulation, with the same noise for every action. None if the best has no finite objective.

    Each call of `paths` gives a way to simulate whose steps are the same every time that it is used.
    """
    low, high = allowed.low, allowed.high
    if len(low) > _MOST_ACTIONS:
        return None
    search = search_from(allowed.rest[None], allowed)
    is_short = metadata["horizon"] is not None and natural_steps(metadata) <= 256

    def climb(count: int, rungs: int | None, rounds: int) -> None:
        objectives = partial(_objectives, paths(), metadata, count)
        search.improve(lambda _, actions: objectives(actions).mean(axis=1), rungs=rungs, rounds=rounds)

    if (rivals := allowed.choices) is None:
        climb(episodes, 8, 0)
        climb(episodes * (8 if is_short else 2), None, 3)
        # A bound can be a peak of its own, too narrow for the climb and too slight for its few paths.
        found, units = search.actions[0], np.eye(len(low), dtype=bool)
        rivals = np.vstack([found, np.where(units, low, found), np.where(units, high, found)])
        rivals = np.unique(rivals[np.isfinite(rivals).all(axis=1)], axis=0)
    action = _contest(partial(_objectives, paths(), metadata), rivals, episodes)

    def constant(observations: np.ndarray) -> np.ndarray:
        return np.zeros((*np.shape(observations)[:-1], 1)) + action

    return None if returns_of(paths()(constant, episodes, 0), metadata).failure else constant


def plain_of(model: Model) -> Policy | None:
    if model.coordinate is not None and model.stated_plain is None:
        one = plain_of(model.coordinate)
        return None if one is None else lambda observations: one(np.asarray(observations)[..., None])[..., 0]
    if "plain" not in model.memory:
        stated = model.stated_plain and model.actions.in_vectors(model.stated_plain)
        model.memory["plain"] = stated or best_constant(
            lambda: partial(walk, model, pace=Pace(0.1, own_steps=32)), model.metadata, model.actions, 128
        )
    return model.memory["plain"]


def stake(solution: Solution) -> float:
    """Roughly what the optimum gains over the plain policy: the scale against which its error is large or small."""
    model = solution._model
    size = abs(solution._claim[0])
    plain = plain_of(model)
    if plain is None:
        return size
    shortfalls = solution._shortfalls(walk(model, plain, 64, 0, pace=Pace(0.1)), BRIEF)
    return size if shortfalls.failure else max(-float(shortfalls.values.mean()), 0.01 * size)
