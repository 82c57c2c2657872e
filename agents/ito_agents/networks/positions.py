"""What networks see of a point, and the range in which they act."""

import numpy as np

from ito_agents.core.task import Array, Task
from ito_agents.core.trees import namespace

_MOST_RANKS = 3  # from each end
_NO_BOUND = 1e30  # spaces write an endless range as the largest number of their type


def _ranks(task: Task) -> int:
    return min(task.state_size // 2, _MOST_RANKS) * task.can_stop


def seen_size(task: Task) -> int:
    """The entries of a position that are no clocks."""
    return task.state_size + 2 * _ranks(task)


def _highest(state: Array, count: int) -> list[Array]:
    """Sorting would take several times as long."""
    found, lowest = [state.max(axis=-1, keepdims=True)], state.min(axis=-1, keepdims=True)
    for _ in range(count - 1):
        found.append(namespace(state).where(state < found[-1], state, lowest).max(axis=-1, keepdims=True))
    return found


def positions(task: Task, time: Array, state: Array, multiplier: Array) -> Array:
    """What the networks see: the state, measured from the multiplier under a constraint, and the time if it matters."""
    xp = namespace(state)
    if task.target is not None:
        state = state - multiplier * (np.arange(task.state_size) == task.target_state_index)
    if count := _ranks(task):  # stopping often turns on the best or the worst of many, which a network learns slowly
        state = xp.concatenate([state, *_highest(state, count), *(-each for each in _highest(-state, count))], axis=-1)
    if task.horizon is None:
        return state if task.time_index is None else xp.concatenate([state, time[..., None]], axis=-1)
    # Near the horizon, a policy may change as fast as one over the time left.
    closeness = xp.log(xp.maximum(task.horizon - time, 0) / task.horizon + 0.02)
    return xp.concatenate([state, time[..., None], closeness[..., None]], axis=-1)


def position_size(task: Task) -> int:
    return len(positions(task, np.zeros(()), np.zeros(task.state_size), 0.0))


def is_control(task: Task) -> np.ndarray:
    """For each entry of an action, whether it is a quantity. The others are a stop, or the scores of choices."""
    return (np.arange(task.action_size) < task.action_size - task.can_stop) & (not task.is_discrete)


def resting_action(task: Task) -> np.ndarray:
    """Zero, or the allowed action that is nearest to it."""
    return np.clip(0.0, np.array(task.action_low), np.array(task.action_high))


def action_ranges(task: Task) -> np.ndarray:
    """The width of each entry's range, or infinity."""
    low, high = np.array(task.action_low), np.array(task.action_high)
    return np.where(np.maximum(-low, high) < _NO_BOUND, high - low, np.inf)


def middle_action(task: Task) -> np.ndarray:
    """The middle of each entry's range, or the resting action where the range is endless."""
    ranges = action_ranges(task)
    return np.where(np.isfinite(ranges), np.nan_to_num(np.array(task.action_low)) + ranges / 2, resting_action(task))
