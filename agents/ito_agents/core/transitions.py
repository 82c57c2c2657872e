"""The data that updates are computed from, and the parameters that they change."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ito_agents.core.task import Array, Point, Task, Tree


class Parameters(NamedTuple):
    """What an agent learns: the paper's theta, phi, V and w. The last two stay put where the task needs neither."""

    critic: Tree
    policy: Tree
    average_reward: Array
    multiplier: Array


class Transitions(NamedTuple):
    """Steps of several copies of a task. Leading axes are (steps, copies); where copies agree, theirs has length 1.

    A step leads from `time` and `state` to `next_time` and `next_state`. `action` is the one drawn, unclipped.
    `reward` is an amount per step, and `dt` the step's length. `ended` is set on an episode's last step, and
    `terminated` if nothing follows it. Rows that are not `valid` only pad. Build one by keyword.
    """

    time: Array
    state: Array
    action: Array
    reward: Array
    next_time: Array
    next_state: Array
    dt: Array
    terminated: Array
    ended: Array
    valid: Array

    def rows(self) -> "Transitions":
        """The valid rows as NumPy arrays, along one leading axis, step by step."""
        shape = np.shape(self.reward)
        valid = np.broadcast_to(self.valid, shape)
        return Transitions(*(np.broadcast_to(part, shape + np.shape(part)[len(shape) :])[valid] for part in self))

    def packed(self) -> Array:
        """One array of floats, with the fields side by side in its last axis. This is no stored format."""
        xp, shape = self.state.__array_namespace__(), self.reward.shape
        parts = (part if part.ndim > len(shape) else xp.broadcast_to(part, shape)[..., None] for part in self)
        return xp.concatenate(list(parts), axis=-1, dtype=float)

    @staticmethod
    def columns(task: Task, packed: Array) -> "Transitions":
        """Returns views of the columns of an array that is `packed` for `task`. Its flags are still numbers."""
        columns, start = {}, 0
        for name, width in _widths(task).items():
            columns[name] = packed[..., start] if width is None else packed[..., start : start + width]
            start += 1 if width is None else width
        return Transitions(**columns)

    @staticmethod
    def unpacked(task: Task, packed: Array) -> "Transitions":
        """Returns the transitions in an array that is `packed` for `task`."""
        batch = Transitions.columns(task, packed)
        return batch._replace(terminated=batch.terminated > 0, ended=batch.ended > 0, valid=batch.valid > 0)


class Tally(NamedTuple):
    """Running totals over all copies. `terminal` sums the constrained entry over the ends of the `episodes`."""

    reward: Array
    episodes: Array
    terminal: Array
    time: Array

    @staticmethod
    def blank() -> "Tally":
        return Tally(*(np.zeros(()) for _ in Tally._fields))

    @staticmethod
    def of(task: Task, batch: Transitions) -> "Tally":
        xp = batch.reward.__array_namespace__()
        valid = xp.broadcast_to(batch.valid, batch.reward.shape)
        ended = batch.ended & valid
        terminal = 0.0 if task.target is None else batch.next_state[..., task.target_state_index]
        return Tally(
            reward=xp.sum(xp.where(valid, batch.reward, 0.0)),
            episodes=xp.sum(ended, dtype=float),
            terminal=xp.sum(xp.where(ended, terminal, 0.0)),
            time=xp.sum(xp.where(valid, batch.dt, 0.0)),
        )

    def plus(self, other: "Tally") -> "Tally":
        return jax.tree.map(operator.add, self, other)


def _widths(task: Task) -> dict[str, int | None]:
    vectors = {"state": task.state_size, "next_state": task.state_size, "action": task.action_size}
    return {name: vectors.get(name) for name in Transitions._fields}


def row_width(task: Task) -> int:
    """The numbers in one packed transition."""
    return sum(1 if width is None else width for width in _widths(task).values())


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
