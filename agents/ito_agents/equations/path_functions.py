"""The paper's test functions xi, eta and zeta: functions of the path so far, kept incrementally.

One is `init(zeros)`, which returns its memory at the start of an episode, and `apply(memory, point, gradient)`, which
returns its value and the next memory. `gradient` is dJ/dtheta for xi, and the previous step's score for zeta.
`point.last_dt` is the length of the step that led to the point. That of the step from it is not known yet.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import jax
import jax.numpy as jnp

from ito_agents.core.checks import check_output
from ito_agents.core.task import Array, Point, Task, Tree
from ito_agents.core.transitions import Transitions, over_points


class PathFunction(Protocol):
    def init(self, zeros: Tree) -> Tree: ...

    def apply(self, memory: Tree, point: Point, gradient: Tree) -> tuple[Tree, Tree]: ...


@dataclass(frozen=True)
class Memoryless:
    """A plain function of the point and, if `with_gradient`, the gradient."""

    function: Callable[..., Tree]
    with_gradient: bool = True

    def init(self, zeros: Tree) -> Tree:
        return ()

    def apply(self, memory: Tree, point: Point, gradient: Tree) -> tuple[Tree, Tree]:
        return self.function(point, gradient) if self.with_gradient else self.function(point), memory


def discount(point: Point) -> Array:
    """eta = exp(-discount_rate t), which makes the policy's update the gradient of the value at time 0."""
    return jnp.exp(-point.task.discount_rate * point.time)


@dataclass(frozen=True)
class GradientTrace:
    """TD(lambda): xi is the integral of decay^(t - s) dJ/dtheta ds, with `decay` per unit of time.

    A constant factor, which moves no root, scales it so that decay = 0 is exactly TD(0).
    """

    decay: float

    def init(self, zeros: Tree) -> Tree:
        return zeros

    def apply(self, memory: Tree, point: Point, gradient: Tree) -> tuple[Tree, Tree]:
        kept = self.decay**point.last_dt
        trace = jax.tree.map(lambda old, new: kept * old + (1 - kept * (1 - point.last_dt)) * new, memory, gradient)
        return trace, trace


@dataclass(frozen=True)
class ScoreTrace:
    """TD(lambda): zeta is the integral of decay^(t - s) dlog(pi)/dphi ds, up to the previous step."""

    decay: float

    def init(self, zeros: Tree) -> Tree:
        return zeros

    def apply(self, memory: Tree, point: Point, gradient: Tree) -> tuple[Tree, Tree]:
        kept = self.decay**point.last_dt
        trace = jax.tree.map(lambda old, new: kept * (old + new * point.last_dt), memory, gradient)
        return trace, trace


@dataclass(frozen=True)
class Lagged:
    """Hands `inner` the previous step's score: a zeta that saw the current action would bias the gradient."""

    inner: PathFunction

    def init(self, zeros: Tree) -> Tree:
        return self.inner.init(zeros), zeros

    def apply(self, memory: Tree, point: Point, gradient: Tree) -> tuple[Tree, Tree]:
        value, inner_memory = self.inner.apply(memory[0], point, memory[1])
        return value, (inner_memory, gradient)


def fresh_memory(function: PathFunction | None, like: Tree, copies: int) -> Tree:
    if function is None:
        return ()
    memory = function.init(jax.tree.map(jnp.zeros_like, like))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(jnp.asarray(leaf, float), (copies, *jnp.shape(leaf))), memory)


def lengths_before(last_dt: Array, task: Task, batch: Transitions) -> tuple[Array, Array]:
    """The length of the step before each row, and before the next batch. At a start, the task's dt stands in."""
    after = jnp.where(batch.ended | ~batch.valid, task.dt, batch.dt)
    lengths = jnp.concatenate([last_dt[None], jnp.broadcast_to(after, batch.reward.shape)])
    return lengths[:-1], lengths[-1]


def along_paths(
    function: PathFunction,
    memory: Tree,
    task: Task,
    batch: Transitions,
    last_dt: Array,
    multiplier: Array,
    gradients: Tree,
) -> tuple[Tree, Tree]:
    """The function's value at every row of `batch`, and its memory afterwards. An episode's end clears the memory."""
    blank = fresh_memory(function, jax.tree.map(lambda leaf: leaf[0, 0], gradients), batch.state.shape[1])

    def at(point: Point, last_dt: Array, memory: Tree, gradient: Tree) -> tuple[Tree, Tree]:
        value, memory = function.apply(memory, replace(point, last_dt=last_dt), gradient)
        like = gradient if jax.tree.leaves(gradient) else 0.0  # eta is one number
        if jax.tree.structure(value) != jax.tree.structure(like):  # type: ignore[operator]
            raise ValueError(f"A test function must return the form {jax.tree.structure(like)}, like its gradient.")
        jax.tree.map(lambda new, old: check_output("test function", new, jnp.shape(old)), value, like)
        return value, memory

    def step(memory: Tree, row: Any) -> tuple[Tree, Tree]:
        time, state, last_dt, restart, gradient = row
        value, memory = over_points(at, task, time, state, multiplier, last_dt, memory, gradient)
        memory = jax.tree.map(lambda new, old: jnp.where(restart, new.T, old.T).T, blank, memory)
        return memory, value

    rows = (batch.time, batch.state, last_dt, batch.ended | ~batch.valid, gradients)
    if len(last_dt) == 1:  # without a loop, an online update can run as plain Python
        memory, value = step(memory, jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], value), memory
    memory, values = jax.lax.scan(step, memory, rows)
    return values, memory
