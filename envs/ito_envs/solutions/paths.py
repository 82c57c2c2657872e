"""Many paths of one policy, step by step. The same seed gives every policy the same noise."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count as counting
from typing import Any

import numpy as np

from ito_envs.solutions.model import Model

Policy = Callable[[np.ndarray], np.ndarray]  # observations (paths, size) -> actions (paths, m)


@dataclass(frozen=True)
class Tick:
    """One step of all paths. Rows that are not `live` have ended, and hold nothing of use.

    `states` are observations where the paths come from `env.step`. A path that fails has a reward that is not finite.
    """

    count: int
    live: np.ndarray
    time: Any
    dt: Any
    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    reached: np.ndarray
    truncated: bool = False


def _act(policy: Policy, observations: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    actions = np.asarray(policy(observations), dtype=np.float64)
    shape = (len(observations), len(low))
    if actions.shape != shape and not (len(low) == 1 and actions.shape == shape[:1]):
        raise ValueError(
            f"The policy returned shape {actions.shape} for observations of shape {observations.shape}. "
            f"It must take a batch, and return one row of actions for each row of observations: {shape}."
        )
    return np.clip(actions.reshape(shape), low, high)


def walk(model: Model, policy: Policy, episodes: int, seed: int, groups: int = 0) -> Iterator[Tick]:
    """Follow the pure step until every path has ended.

    With `groups`, there are that many times `episodes` paths, for comparing policies: each group has the same
    noise, in pairs of opposite sign.
    """
    rng = np.random.default_rng(seed)

    def draw() -> np.ndarray:
        noise = rng.standard_normal((episodes // 2 if groups else episodes, model.dynamics.noise_size))
        return np.tile(np.vstack([noise, -noise]), (groups, 1)) if groups else noise

    states = model.starts(draw())
    time: Any = 0.0  # one number while the paths keep in step
    live = np.ones(len(states), dtype=bool)
    for count in counting():
        actions = _act(policy, model.observe(time, states), model.low, model.high)
        step = model.step(time, states, actions, draw())
        rewards = np.where(np.isfinite(step.state.sum(axis=1) + actions.sum(axis=1)), step.reward, -np.inf)
        yield Tick(count, live, time, step.dt, states, actions, rewards, step.state)
        live = live & np.isfinite(rewards) & np.logical_not(step.terminated)
        if not live.any():
            return
        states = np.where(live[:, None], step.state, states)
        time = np.where(live, step.time, time) if model.dynamics.irregular else step.time


def play(env: Any, policy: Policy, episodes: int, seed: int, groups: int = 0) -> Iterator[Tick]:
    """As `walk`, for any environment: copies of it take their first episode through `step`, until one is truncated."""
    size = getattr(env, "num_envs", None)
    space = env.action_space if size is None else env.single_action_space
    seeds = np.random.SeedSequence(seed).generate_state(-(-episodes // (size or 1))).tolist() * max(groups, 1)
    try:
        copies = [copy.deepcopy(env) for _ in seeds]
    except (TypeError, RuntimeError, AssertionError) as error:
        raise ValueError(
            f"Scoring plays copies of {env}, which cannot be copied ({error}). Pass a single one."
        ) from None
    first = [each.reset(seed=seed)[0] for each, seed in zip(copies, seeds, strict=True)]
    observations = np.array(first, dtype=np.float64).reshape(len(copies) * (size or 1), -1)
    live, time = np.ones(len(observations), dtype=bool), np.zeros(len(observations))
    for count in counting():
        actions = _act(policy, observations.copy(), space.low, space.high)
        reached, rewards = observations.copy(), np.full(len(live), -np.inf)
        dt, ended, cut = np.full(len(live), env.metadata["dt"]), ~live, np.zeros_like(live)
        for index, each in enumerate(copies):
            rows = index if size is None else slice(index * size, (index + 1) * size)
            if live[rows].any() and np.isfinite(actions[rows]).all():
                try:
                    reached[rows], rewards[rows], ended[rows], cut[rows], info = each.step(actions[rows])
                except FloatingPointError:
                    continue
                dt[rows] = info.get("dt", dt[rows])
                for row in np.flatnonzero(info.get("_final_obs", [])):
                    reached[rows][row] = info["final_obs"][row]
        truncated = bool((live & cut & ~ended).any())
        yield Tick(count, live, time, dt, observations, actions, rewards, reached, truncated)
        live = live & np.isfinite(rewards + reached.sum(axis=1)) & ~ended
        if truncated or not live.any():
            return
        observations, time = np.where(live[:, None], reached, observations), time + dt
