"""The Gym engine's rollouts: act and step."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.equations.rules import sample_actions
from ito_agents.experience.lanes import Lanes
from ito_agents.families import Family
from ito_agents.families.planned import filter_in
from ito_agents.networks import filtering

_LONGEST_LIST = 2**12  # steps held one by one, which take several times the memory of an array's


class Behaviour(NamedTuple):
    """How to act: draw from `policy` at `parameters`. Equal policies share compiled code."""

    policy: Family
    parameters: Parameters


def act(task: Task, policy: Family, parameters: Parameters, inputs: Array) -> Array:
    """Each row of `inputs` is a copy's time, state and noise: every array that enters JAX costs microseconds."""
    noise = 1 + task.state_size
    return sample_actions(task, policy, parameters, inputs[:, 0], inputs[:, 1:noise], inputs[:, noise:])


def with_room_for_points(task: Task, noise: np.ndarray) -> np.ndarray:
    return np.concatenate([np.empty((*noise.shape[:2], 1 + task.state_size)), noise], axis=-1)


@functools.lru_cache(maxsize=64)
def _compiled(task: Task, policy: Any) -> Callable[..., Array]:
    """Static arguments would be hashed at every step."""

    def acting(own: Tree, multiplier: Array, inputs: Array) -> Array:
        return act(task, policy, Parameters((), own, (), multiplier), inputs)

    return jax.jit(acting)


def _acting(task: Task, behaviour: Behaviour) -> Callable[[np.ndarray], Array]:
    policy, used = behaviour.policy, (behaviour.parameters.policy, behaviour.parameters.multiplier)
    # A subclass may have an `apply` of its own, which what it inherits would ignore.
    in_numpy = vars(type(policy)).get("in_numpy")
    if sample := in_numpy and in_numpy(policy, task, *jax.tree.map(np.asarray, used)):
        noise, index = 1 + task.state_size, task.time_index
        seen = slice(1, noise) if index is None else np.insert(np.arange(1, noise), index, 0)
        return lambda inputs: sample(inputs[:, seen], inputs[:, noise:])
    return functools.partial(_compiled(task, cast(Hashable, policy)), *jax.device_put(used))


def _acting_behind(own: Tree, task: Task, behaviour: Behaviour, lanes: Lanes) -> Callable[[np.ndarray], Array]:
    """The memory stays with the `lanes`, which outlast a player."""
    own, noise = jax.tree.map(np.asarray, own), 1 + task.state_size
    bare = behaviour._replace(parameters=filtering.with_filter(behaviour.parameters, None))
    behind = _acting(filtering.task_behind(task, own), bare)
    if lanes.memory is None:
        lanes.memory = np.zeros((lanes.copies, filtering.memory_size(own)))

    def acting(inputs: np.ndarray) -> np.ndarray:
        state = inputs[:, 1:noise]
        believed = filtering.belief(own, lanes.memory, state, np.reshape(lanes.counts == 0, (-1, 1)))
        actions = np.asarray(
            behind(np.hstack([inputs[:, :1], filtering.seen(own, believed, state), inputs[:, noise:]]))
        )
        lanes.memory = filtering.remembered(own, believed, state, task.clip(actions))
        return actions

    return acting


class Player:
    """Steps `lanes` under a fixed behaviour."""

    def __init__(self, task: Task, lanes: Lanes, behaviour: Behaviour) -> None:
        self._task, self._lanes, own = task, lanes, filter_in(*behaviour)
        self._act = _acting(task, behaviour) if own is None else _acting_behind(own, task, behaviour, lanes)

    def play(self, noise: np.ndarray) -> np.ndarray:
        """Packed rows (steps, copies, columns): one step for each row of `noise`, or until no copy is playing."""
        lanes, point, pieces = self._lanes, slice(1 + self._task.state_size), []
        for first in range(0, len(noise), _LONGEST_LIST):
            rows = []
            for inputs in with_room_for_points(self._task, noise[first : first + _LONGEST_LIST]):
                inputs[:, point] = lanes.point
                rows.append(lanes.advance(np.asarray(self._act(inputs))))
                if not lanes.playing:
                    break
            pieces.append(np.array(rows, dtype=float))
            if not lanes.playing:
                break
        return np.concatenate(pieces)
