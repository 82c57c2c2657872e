"""The compiled engine's rollouts: an environment's pure start and step, under a policy, as pure functions."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.core.fusion import as_one_kernel, fast_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters, Transitions, row_width
from ito_agents.equations.rules import sample_actions
from ito_agents.experience.connection import World
from ito_agents.families import Family


class Position(NamedTuple):
    """Each copy's state, and its steps and time since its start. Copies in lockstep share one count and one time."""

    states: Array
    counts: Array
    times: Array


def row_at(arrays: Tree, index: Array) -> Tree:
    return jax.tree.map(
        lambda array: jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False), arrays
    )


def first_position(world: World, params: Tree, noise: Array) -> Position:
    """Start a copy from each row of `noise`."""
    zeros = jnp.zeros(1 if world.in_lockstep else len(noise))
    return Position(jax.vmap(partial(world.dynamics.start, params))(noise), zeros, zeros)


start = jax.jit(first_position, static_argnums=0)


class Actor(NamedTuple):
    """A policy in a world: all that a rollout compiles in. `params` are the world's numbers."""

    task: Task
    policy: Family
    world: World

    def paying(self, params: Tree, multiplier: Array) -> Tree:
        return params if self.task.target is None else self.world.with_multiplier(params, multiplier)

    def _seen(self, params: Tree, times: Array, states: Array) -> Array:
        def seen(time: Array, state: Array) -> Array:
            return self.task.split(self.world.dynamics.observe(params, time, state), time)[1]

        return self._each(seen, times, states)

    def _each(self, function: Any, times: Array, *rows: Array) -> Any:
        if self.world.in_lockstep:  # what depends on time alone is then computed once
            return jax.vmap(partial(function, times[0]))(*rows)
        return jax.vmap(function)(times, *rows)

    def step(
        self, parameters: Parameters, params: Tree, position: Position, noise: tuple[Array, Array]
    ) -> tuple[Position, Transitions]:
        """Act and move every copy, with the actions' and the world's `noise`. Returns a batch of one step."""
        task, world, counts = self.task, self.world, position.counts + 1
        times = position.counts * task.dt if world.in_lockstep else position.times
        seen = self._seen(params, times, position.states)
        actions = sample_actions(task, self.policy, parameters, times, seen, noise[0].astype(float))
        taken = world.dynamics.chosen(actions) if task.is_discrete else task.clip(actions)
        step = self._each(partial(world.dynamics.step, params), times, position.states, taken, noise[1])
        if world.in_lockstep:
            dt, next_times, terminated = jnp.full(1, task.dt), counts * task.dt, counts == (world.horizon_steps or -1)
        else:
            dt, next_times, terminated = step.dt, step.time, step.terminated
            step = step._replace(reward=jnp.where(dt > 0, step.reward, jnp.nan))  # compiled code cannot raise
        batch = Transitions(
            time=times,
            state=seen,
            action=actions,
            reward=step.reward.astype(float),
            next_time=next_times,
            next_state=self._seen(params, next_times, step.state),
            dt=dt,
            terminated=terminated,
            ended=terminated | (counts == (world.step_limit or -1)),
            valid=jnp.ones_like(terminated),
        )
        return Position(step.state, counts, next_times), jax.tree.map(lambda column: column[None], batch)

    def step_and_restart(
        self, parameters: Parameters, params: Tree, position: Position, noise: tuple[Array, Array]
    ) -> tuple[Position, Transitions]:
        """`step`, after which a copy whose episode has ended stands at a start. The step's noise picks that too."""
        position, batch = self.step(parameters, params, position, noise)
        if self.world.in_lockstep and not (self.world.horizon_steps or self.world.step_limit):
            return position, batch
        fresh = first_position(self.world, params, noise[1])
        return jax.tree.map(lambda new, old: jnp.where(batch.ended[0], new.T, old.T).T, fresh, position), batch


@partial(fast_jit, static_argnums=0)
def roll_out(
    actor: Actor, parameters: Parameters, params: Tree, position: Position, noise: Tree, steps: Array
) -> tuple[Position, Array]:
    """Take `steps` steps, and return them as packed rows.

    Both noises, and the rows, are (room for steps, copies, size): the number of steps is no part of the code.
    """

    def run(parameters: Parameters, params: Tree, position: Position, noise: Tree, steps: Array) -> Any:
        def step(index: Array, carry: Any) -> Any:
            position, batch = actor.step_and_restart(parameters, params, carry[0], row_at(noise, index))
            return position, jax.lax.dynamic_update_slice_in_dim(carry[1], batch.packed(), index, 0)

        return jax.lax.fori_loop(0, steps, step, (position, jnp.zeros((*noise[0].shape[:2], row_width(actor.task)))))

    return as_one_kernel(run, parameters, params, position, noise, steps)
