"""A filter: a policy's memory of readings and actions. NumPy and JAX arrays both pass through.

The first entries of a state are *readings*. Measured inputs, which no action moves, and set points may follow. The
filter's own state, `inner`, is the readings without their errors and then what is hidden, in the units of its `frame`.
The *drive* is the measured inputs and the action. A *surprise* is a reading less its forecast.

A filter with a `fading` also keeps the recent mean of its surprises. Those *offsets* show how its model is wrong.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.core.trees import inverse_root, namespace

_FARTHEST = 100.0  # spreads: far off its data a filter may be unstable, and it must stay finite
_AT_A_BOUND = 0.1  # of the fading: how a model errs at full power says little about how it errs at rest


def readings_of(own: Tree) -> int:
    return own["gain"].shape[0]


def size_of(own: Tree) -> int:
    return own["gain"].shape[1]


def queued(own: Tree) -> int:
    """How many of the first hidden states are earlier actions."""
    return int(own.get("queued", 0))


def belief_size(own: Tree) -> int:
    return size_of(own) + readings_of(own) * ("fading" in own)


def memory_size(own: Tree) -> int:
    return belief_size(own) + len(own["frame"]["centre"]) - readings_of(own)


def _affine(weights: Array, values: Array) -> Array:
    return values @ weights[:-1] + weights[-1]


def _gates(units: Tree, values: Array) -> Array:
    opening = _affine(units["gate"], values)
    return opening * inverse_root(1 + opening * opening)


def scaled_readings(own: Tree, state: Array) -> Array:
    count = readings_of(own)
    return (state[..., :count] - own["frame"]["centre"][:count]) / own["frame"]["spread"][:count]


def scaled_drive(own: Tree, drive: Array) -> Array:
    count = readings_of(own)
    return (drive - own["frame"]["centre"][count:]) / own["frame"]["spread"][count:]


def as_readings(own: Tree, inner: Array) -> Array:
    count = readings_of(own)
    return own["frame"]["centre"][:count] + own["frame"]["spread"][:count] * inner[..., :count]


def drive_of(own: Tree, state: Array, action: Array) -> Array:
    inputs = state[..., readings_of(own) : len(own["frame"]["centre"]) - action.shape[-1]]
    return namespace(action).concatenate([inputs, action], axis=-1)


def started(own: Tree, readings: Array) -> Array:
    return namespace(readings).concatenate([readings, _affine(own["start"], readings)], axis=-1)


def drift(own: Tree, inner: Array, drive: Array) -> Array:
    """The change over one usual step. Each of the `bends` is a product, and grows no faster than a straight line."""
    both = namespace(inner).concatenate([inner, drive], axis=-1)
    change = _affine(own["drift"], both)
    if units := own.get("bends"):
        change = change + (_affine(units["factor"], both) * _gates(units, both)) @ units["out"]
    return change


def corrected(own: Tree, forecast: Array, surprise: Array) -> Array:
    """With `turns`, what a surprise means depends on the state, as it does for an angle's cosine and sine."""
    inner = forecast + surprise @ own["gain"]
    if units := own.get("turns"):
        inner = inner + (surprise @ units["factor"] * _gates(units, forecast)) @ units["out"]
    return inner.clip(-_FARTHEST, _FARTHEST)


def belief(own: Tree, memory: Array, state: Array, is_start: Array) -> Array:
    """The inner state and any offsets, once `state` has been read. `is_start` has a last axis of length one."""
    xp, size, readings = namespace(state), size_of(own), scaled_readings(own, state)
    inner, drive = memory[..., :size], scaled_drive(own, memory[..., belief_size(own) :])
    forecast = inner + drift(own, inner, drive)
    surprise = readings - forecast[..., : readings_of(own)]
    inner = xp.where(is_start, started(own, readings), corrected(own, forecast, surprise))
    if "fading" not in own:
        return inner
    offsets, (low, high) = memory[..., size : belief_size(own)], own["bounds"]
    last = memory[..., -len(low) :]
    has_room = ((last - low) * (high - last)).min(axis=-1, keepdims=True) > 0
    offsets = offsets + xp.where(has_room, own["fading"], _AT_A_BOUND * own["fading"]) * (surprise - offsets)
    return xp.concatenate([inner, xp.where(is_start, 0.0, offsets)], axis=-1)


def seen(own: Tree, believed: Array, state: Array) -> Array:
    """What the policy behind the filter takes for its state: `state` with better readings, and then all else."""
    count = readings_of(own)
    passed = [state[..., count:].clip(*own["range"])] if state.shape[-1] > count else []
    return namespace(believed).concatenate([as_readings(own, believed), *passed, believed[..., count:]], axis=-1)


def remembered(own: Tree, believed: Array, state: Array, action: Array) -> Array:
    """The memory for the next step. It ends with the `action`."""
    return namespace(action).concatenate([believed, drive_of(own, state, action)], axis=-1)


def task_behind(task: Task, own: Tree | None) -> Task:
    return task if own is None else _widened(task, belief_size(own) - readings_of(own))


@functools.lru_cache(maxsize=64)
def _widened(task: Task, more: int) -> Task:
    return replace(
        task,
        observation_size=task.observation_size + more,
        observation_shape=None,
        observation_low=(*(task.observation_low or ()), *[-math.inf] * more),
        observation_high=(*(task.observation_high or ()), *[math.inf] * more),
    )


def with_filter(parameters: Parameters, own: Tree | None) -> Parameters:
    """A planned policy keeps its filter among its parameters. None takes it out."""
    policy = {name: part for name, part in parameters.policy.items() if name != "filter"}
    return parameters._replace(policy=policy if own is None else {**policy, "filter": own})


def check_set_points(own: Tree, task: Task, states: np.ndarray) -> None:
    first = len(own["frame"]["centre"]) - task.action_size
    for index in range(first, task.state_size):
        low, high = own["range"][:, index - readings_of(own)]
        if (outside := states[(states[:, index] < low) | (states[:, index] > high), index]).size:
            raise ValueError(
                f"Entry {index} of the observation is a set point from {low:g} to {high:g}, not {outside[0]:g}. "
                "Keep within that range, or plan for a wider one."
            )
