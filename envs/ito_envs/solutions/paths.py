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


@dataclass(frozen=True)
class Predicting:
    """The mean action of an `actor` with SB3's `predict`, in this `shape`. A plain call is an episode's first."""

    actor: Any
    shape: tuple[int, ...] | None = None

    def _shaped(self, actions: Any, count: int) -> np.ndarray:
        return np.asarray(actions) if self.shape is None else np.reshape(actions, (count, *self.shape))

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return for_one_episode(self)(observations)

    def remembers(self, observations: np.ndarray) -> bool:
        return self.actor.predict(observations, deterministic=True)[1] is not None


def for_one_episode(policy: Policy) -> Policy:
    """`policy`, with any memory carried from each call to the next."""
    if not isinstance(policy, Predicting):
        return policy
    carried: dict[str, Any] = {}

    def act(observations: np.ndarray) -> np.ndarray:
        actions, state = policy.actor.predict(observations, deterministic=True, **carried)
        if state is not None:
            carried.update(state=state, episode_start=np.zeros(len(observations), dtype=bool))
        return policy._shaped(actions, len(observations))

    return act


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
    shape = (len(observations), *low.shape)
    if actions.shape != shape and not (low.size == 1 and actions.shape == shape[:1]):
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
    size = getattr(env, "num_envs", 1)
    seeds = np.random.SeedSequence(seed).generate_state(-(-episodes // size)).tolist() * max(groups, 1)
    try:
        copies = [_endless_copy(env) for _ in seeds]
    except (TypeError, RuntimeError, AssertionError) as error:
        raise ValueError(
            f"Scoring plays copies of {env}, which cannot be copied ({error}). Pass a single one."
        ) from None
    for tick in play_copies(copies, policy, seeds):
        yield tick
        if tick.truncated:
            return


def _choices(policy: Policy, observations: np.ndarray, space: Any) -> np.ndarray:
    """A member of `space` for each observation."""
    if not isinstance(space, gym.spaces.Box):
        return np.asarray(policy(observations))
    actions = _act(policy, observations, space.low, space.high)
    is_whole = space.dtype is not None and space.dtype.kind != "f" and np.isfinite(actions).all()
    return np.rint(actions) if is_whole else actions


def play_copies(copies: list[Any], policy: Policy, seeds: list[int]) -> Iterator[Tick]:
    """Each of the `copies`, which may be vectors, plays one episode from its seed."""
    env, size, policy = copies[0], getattr(copies[0], "num_envs", None), for_one_episode(policy)
    space = env.action_space if size is None else env.single_action_space
    first = np.array([each.reset(seed=seed)[0] for each, seed in zip(copies, seeds, strict=True)])
    observations = first if size is None else np.concatenate(first)
    observations = observations.astype(np.float64) if observations.dtype.kind == "f" else observations
    live, time = np.ones(len(observations), dtype=bool), np.zeros(len(observations))

    def is_finite(rows: np.ndarray) -> np.ndarray:
        return np.isfinite(rows).reshape(len(live), -1).all(axis=1)

    for count in counting():
        actions = _choices(policy, observations.copy(), space)
        may_step, reached, rewards = is_finite(actions), observations.copy(), np.full(len(live), -np.inf)
        errors: list[Exception | None] = [None]
        dt, ended, cut = np.full(len(live), float(env.metadata.get("dt") or 1)), ~live, np.zeros_like(live)
        for index, each in enumerate(copies):
            rows = index if size is None else slice(index * size, (index + 1) * size)
            if live[rows].any() and may_step[rows].all():
                try:
                    taken = actions[rows].astype(space.dtype)
                    reached[rows], rewards[rows], ended[rows], cut[rows], info = each.step(taken)
                except FloatingPointError as error:
                    errors.append(error)
                    continue
                dt[rows] = info.get("dt", dt[rows])
                for row in np.flatnonzero(info.get("_final_obs", [])):
                    reached[rows][row] = info["final_obs"][row]
        single = getattr(env.unwrapped, "envs", copies)[0]
        if count == 0 and env.metadata.get("dt") and single.metadata.get("dt") == env.metadata["dt"]:
            _check_clock(single, dt[0])
        truncated, failed = bool((live & cut & ~ended).any()), live & ~(np.isfinite(rewards) & is_finite(reached))
        failure = partial(_cause, actions[live], errors.pop) if failed.any() else None
        yield Tick(count, 1, live, time, dt, observations, actions, rewards, reached, failure, truncated)
        if not (live := live & ~(failed | ended | cut)).any():
            return
        observations, time = np.where(live, reached.T, observations.T).T if failed.any() else reached, time + dt
