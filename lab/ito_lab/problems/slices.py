"""Cuts through a function of the observation, along each state variable and over the states that a policy visits."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from ito_envs.purity import obstacle
from ito_envs.solutions.episodes import play_episodes
from ito_envs.solutions.paths import for_one_episode
from ito_lab.problems.policies import Policy

_EPISODES, _LONGEST = 32, 500
_POINTS, _MOST_STATES, _MOST_OUTPUTS = 41, 4, 3
_SHARES_OF_HORIZON, _QUANTILES = (0.1, 0.5, 0.85), (0.1, 0.5, 0.9)


class Curve(TypedDict):
    """What a plot draws and a study stores. `values` has a row for each `x`, and a column for each action."""

    name: str
    state: str
    level: str
    x: list[float]
    values: list[list[float]]


@dataclass(frozen=True)
class Slice:
    """Along `state`, with the others at their medians. `level` names the time, or the other variable's value."""

    state: str
    level: str
    is_middle: bool
    x: np.ndarray
    observations: np.ndarray

    def curve(self, name: str, function: Policy) -> Curve:
        values = np.asarray(function(self.observations), dtype=float).reshape(len(self.x), -1)[:, :_MOST_OUTPUTS]
        return Curve(name=name, state=self.state, level=self.level, x=self.x.tolist(), values=values.tolist())


def _visited(new_env: Callable[[], Any], policy: Policy) -> np.ndarray:
    seen, policy = [], for_one_episode(policy)

    def watched(observations: np.ndarray) -> np.ndarray:
        seen.append(observations.reshape(len(observations), -1))
        return policy(observations)

    with contextlib.suppress(FloatingPointError):  # an unstable policy: the states until then will do
        play_episodes(new_env, watched, _EPISODES, 0, _LONGEST)
    return np.concatenate(seen).astype(float)


def _coordinates(env: Any, observations: np.ndarray) -> tuple[Any, np.ndarray, Callable[[float, np.ndarray], Any]]:
    """Times, states, and the way back to observations. A cut along a cosine alone would leave the circle."""
    if obstacle(env) is None:
        simulator = env.unwrapped.simulator
        with contextlib.suppress(ValueError):  # the state is hidden
            times, states = simulator.dynamics.locate(simulator.params, observations)
            return times, states, lambda time, each: simulator.dynamics.observe(simulator.params, time, each)
    index, shape = env.metadata.get("time_index"), (-1, *env.observation_space.shape)
    if index is None:
        return 0.0, observations, lambda time, each: each.reshape(shape)
    states = np.delete(observations, index, axis=1)
    return observations[:, index], states, lambda time, each: np.insert(each, index, time, axis=1)


def _span(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values, [0.002, 0.998])
    if low < high <= low + _POINTS and (values == values.round()).all():
        return np.arange(np.floor(low), np.ceil(high) + 1)
    margin = 0.0 if high > low else abs(low) / 10 or 1.0
    return np.linspace(low - margin, high + margin, _POINTS)


def slices_along(env: Any, new_env: Callable[[], Any], policy: Policy) -> Iterator[Slice]:
    """Three for each variable: at three times, or else three values of the other one of two. Otherwise one."""
    times, states, observe = _coordinates(env, _visited(new_env, policy))
    size, dt = states.shape[1], env.metadata.get("dt") or 1.0
    names = ["state"] if size == 1 else [f"state[{index}]" for index in range(size)]

    def cut(index: int, level: str, is_middle: bool, near: np.ndarray, time: float = 0.0, other: Any = None) -> Slice:
        x = _span(near[:, index])
        points = np.tile(np.quantile(near, 0.5, axis=0, method="nearest"), (len(x), 1))
        if other is not None:
            points[:, 1 - index] = other
        points[:, index] = x
        return Slice(state=names[index], level=level, is_middle=is_middle, x=x, observations=observe(time, points))

    for index in range(min(size, _MOST_STATES)):
        if np.ndim(times):
            last = env.metadata.get("horizon") or times.max()
            for share in _SHARES_OF_HORIZON:
                time = round(share * last / dt) * dt
                distances = abs(times - time)
                near = states[distances <= max(0.1 * last, distances.min())]
                yield cut(index, f"time {time:.3g}", share == 0.5, near, time)
        elif size == 2:
            for share in _QUANTILES:
                other = np.quantile(states[:, 1 - index], share, method="nearest")
                yield cut(index, f"{names[1 - index]} = {other:.3g}", share == 0.5, states, other=other)
        else:
            yield cut(index, "", True, states)
