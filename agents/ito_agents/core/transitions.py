"""The data that updates are computed from, and the parameters that they change."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ito_agents.core.task import Array, Point, Task, Tree


class Parameters(NamedTuple):
    """What an agent learns: the paper's theta, phi, V and w. The last two stay put where the task needs neither."""

    critic: Tree
    policy: Tree
    average_reward: Array
    multiplier: Array


class Transitions(NamedTuple):
    """Steps of several copies of a task. Leading axes are (steps, copies); where copies agree, theirs has length 1.

    `action` is the one drawn, before any clipping. `reward` is an amount per step. Rows that are not `valid` only pad.
    """

    time: Array
    state: Array
    action: Array
    reward: Array
    next_time: Array
    next_state: Array
    terminated: Array
    ended: Array
    valid: Array


def over_points(
    function: Callable[..., Any], task: Task, time: Array, state: Array, multiplier: Array, *rows: Tree
) -> Tree:
    """Map `function(point, *rows)` over the leading axes of `state`.

    Where `time` has length 1 it is shared, so that terms in time alone are computed once, not once per copy.
    """
    if state.ndim == 1:
        return function(Point(task, time, state, multiplier), *rows)

    def inner(time: Array, state: Array, rows: Tree) -> Tree:
        return over_points(function, task, time, state, multiplier, *rows)

    if len(time) == 1:
        return jax.vmap(inner, in_axes=(None, 0, 0))(time[0], state, rows)
    return jax.vmap(inner)(time, state, rows)
