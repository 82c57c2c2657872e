"""Many paths of one policy, step by step. The same seed gives every policy the same noise."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count as counting
from typing import Any

import gymnasium as gym
import numpy as np

from ito_envs.copying import copy_as_it_is
from ito_envs.env import DiffusionEnv
from ito_envs.failures import UndefinedStep, failure_of
from ito_envs.solutions.model import Model
from ito_envs.solutions.pace import Pace

Policy = Callable[[np.ndarray], np.ndarray]  # observations (paths, size) -> actions (paths, m)


@dataclass(slots=True)
class Tick:
    """One step of all paths. Rows that are not `live` have ended, and hold nothing of use.

    `count` of the problem's steps came before, and this one stands for `span` of them. `states` are observations where
    the paths come from `env.step`. A path that fails has a reward that is not finite, and `failure` then tells why.
    """

    count: int
    span: int
    live: np.ndarray
    time: Any
    dt: Any
    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    reached: np.ndarray
    failure: Callable[[], Exception | str] | None
    truncated: bool = False


def _act(policy: Policy, observations: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    actions = np.asarray(policy(observations), dtype=np.float64)
    shape = (len(observations), len(low))
    if actions.shape != shape and not (len(low) == 1 and actions.shape == shape[:1]):
        raise ValueError(
            f"The policy returned shape {actions.shape} for observations of shape {observations.shape}. "
            f"It must take a batch, and return one row of actions for each row of observations: {shape}."
        )
    return np.minimum(np.maximum(actions.reshape(shape), low), high)


def _cause(actions: np.ndarray, error: Callable[[], Exception | None]) -> Exception | str:
    if np.isnan(actions).any():
        return "an action was NaN"
    return found if isinstance(found := error(), UndefinedStep) else "the state or the reward overflowed"


def walk(
    model: Model,
    policy: Policy,
    episodes: int,
    seed: int,
    groups: int = 0,
    *,
    pace: Pace | None = None,
    starts: np.ndarray | None = None,
    rig: Callable[[int, np.ndarray], None] | None = None,
) -> Iterator[Tick]:
    """Follow the pure step until every path has ended. With a `pace`, the walk is a sketch in longer steps.

    With `groups`, there are that many times `episodes` paths, for comparing policies: each group has the same
    noise, in pairs of opposite sign. Paths may begin at `starts`, in place of the problem's start.
    `rig` may change the noise of the step after so many, or of the start at -1.
    """
    rng = np.random.default_rng(seed)

    def draw(count: int) -> np.ndarray:
        noise = rng.standard_normal((episodes // 2 if groups else episodes, model.dynamics.noise_size))
        if rig is not None:
            rig(count, noise)
        return np.tile(np.vstack([noise, -noise]), (groups, 1)) if groups else noise

    def act(time: Any, states: np.ndarray) -> np.ndarray:
        return _act(policy, model.observe(time, states), model.low, model.high)

    states = model.starts(draw(-1)) if starts is None else starts
    count, live, has_ended = 0, np.ones(len(states), dtype=bool), False
    time: Any = 0.0  # one number while the paths keep in step
    for index in counting():
        span, is_choosing = 1, pace is not None and index == len(pace.spans)
        if pace is not None:
            span = pace.choose(model, act, count, states, live) if is_choosing else pace.spans[index]
        actions, noise, failure = act(time, states), draw(count), None
        while True:
            step = model.merged(span).step(time, states, actions, noise)
            rewards = step.reward + np.zeros(len(states))
            if math.isfinite(rewards.sum() + step.state.sum() + actions.sum()):
                break
            rewards[~np.isfinite(rewards + step.state.sum(axis=1) + actions.sum(axis=1))] = -np.inf
            failed = live & np.isinf(rewards)
            if pace is not None and is_choosing and span > 1 and failed.any():
                span = pace.spans[-1] = span // 2
                continue
            if failed.any():
                row = failed.argmax()
                before = (np.broadcast_to(time, len(live))[row], states[row], actions[row], noise[row])
                error = partial(failure_of, model.dynamics, model.merged(span).params, *before)
                failure = partial(_cause, actions[row], error)
            break
        yield Tick(count, span, live, time, step.dt, states, actions, rewards, step.state, failure)
        if failure is not None or np.any(step.terminated):
            live, has_ended = live & np.isfinite(rewards) & np.logical_not(step.terminated), True
            if not live.any():
                return
        states = np.where(live[:, None], step.state, states) if has_ended else step.state
        count += span
        time = np.where(live, step.time, time) if model.dynamics.irregular else count * model.dt


def _endless_copy(env: Any) -> Any:
    """`truncate_after` is no part of the objective, so the copy goes on past it."""
    copied = copy_as_it_is(env)
    for core in (each.unwrapped for each in getattr(copied.unwrapped, "envs", [copied])):
        if getattr(getattr(core, "simulator", None), "truncation_steps", None):
            core.simulator = replace(core.simulator, truncation_steps=None)
    return copied


def _check_clock(env: Any, dt: float) -> None:
    """After one step. A wrapper that repeats actions passes the metadata of the shorter step on."""
    repeats, layer = 1, env
    while isinstance(layer, gym.Wrapper) and layer.metadata is layer.env.metadata:
        repeats, layer = repeats * getattr(layer, "num_repeats", 1), layer.env
    passed = layer.time if repeats == 1 and isinstance(layer, DiffusionEnv) and layer.time else dt * repeats
    if not math.isclose(passed, dt, rel_tol=1e-6):
        raise ValueError(
            f"A step of {env} takes {passed:g}, but its metadata says {dt:g}. To hold each action for n steps, use "
            "ito_wrappers.IrregularSteps(env, n, shortest=n), or state the true dt with ito_wrappers.ContinuousTime."
        )


def play(env: Any, policy: Policy, episodes: int, seed: int, groups: int = 0) -> Iterator[Tick]:
    """As `walk`, for any environment: copies of it take their first episode through `step`, until one is truncated."""
    size = getattr(env, "num_envs", None)
    space = env.action_space if size is None else env.single_action_space
    seeds = np.random.SeedSequence(seed).generate_state(-(-episodes // (size or 1))).tolist() * max(groups, 1)
    try:
        copies = [_endless_copy(env) for _ in seeds]
    except (TypeError, RuntimeError, AssertionError) as error:
        raise ValueError(
            f"Scoring plays copies of {env}, which cannot be copied ({error}). Pass a single one."
        ) from None
    first = [each.reset(seed=seed)[0] for each, seed in zip(copies, seeds, strict=True)]
    observations = np.array(first, dtype=np.float64).reshape(len(copies) * (size or 1), -1)
    live, time = np.ones(len(observations), dtype=bool), np.zeros(len(observations))
    for count in counting():
        actions = _act(policy, observations.copy(), space.low, space.high)
        taken = (actions if space.dtype.kind == "f" else np.rint(actions)).astype(space.dtype)
        reached, rewards = observations.copy(), np.full(len(live), -np.inf)
        errors: list[Exception | None] = [None]
        dt, ended, cut = np.full(len(live), float(env.metadata["dt"])), ~live, np.zeros_like(live)
        for index, each in enumerate(copies):
            rows = index if size is None else slice(index * size, (index + 1) * size)
            if live[rows].any() and np.isfinite(actions[rows]).all():
                try:
                    reached[rows], rewards[rows], ended[rows], cut[rows], info = each.step(taken[rows])
                except FloatingPointError as error:
                    errors.append(error)
                    continue
                dt[rows] = info.get("dt", dt[rows])
                for row in np.flatnonzero(info.get("_final_obs", [])):
                    reached[rows][row] = info["final_obs"][row]
        single = getattr(copies[0].unwrapped, "envs", copies)[0]
        if count == 0 and single.metadata.get("dt") == env.metadata["dt"]:
            _check_clock(single, dt[0])
        truncated, failed = bool((live & cut & ~ended).any()), live & ~np.isfinite(rewards + reached.sum(axis=1))
        failure = partial(_cause, actions[live], errors.pop) if failed.any() else None
        yield Tick(count, 1, live, time, dt, observations, actions, rewards, reached, failure, truncated)
        live = live & ~failed & ~ended
        if truncated or not live.any():
            return
        observations, time = np.where(live[:, None], reached, observations), time + dt
