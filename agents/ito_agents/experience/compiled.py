"""The compiled engine's pure functions: rollouts fused with updates."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ito_agents.core.task import Array, Tree
from ito_agents.core.transitions import Transitions
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience.connection import Dynamics
from ito_agents.experience.exponential import with_scalar_exp
from ito_agents.experience.fusion import as_one_kernel


def _row(arrays: Tree, index: Array) -> Tree:
    return jax.tree.map(
        lambda array: jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False), arrays
    )


def _step(
    rule: Rule, dynamics: Dynamics, learner: LearnerState, params: Tree, count: Array, states: Array, noise: Tree
) -> tuple[Array, Array, Array]:
    """Act and move all copies, which are `count` steps into their episodes."""
    time = count * rule.task.dt
    actions = rule.act(learner, time[None], states, noise[0].astype(float))

    def move(state: Array, action: Array, noise: Array) -> tuple[Array, Array]:
        state, reward = dynamics.transition(params, time, state, action, noise)
        return state, jnp.asarray(reward, float)

    return actions, *jax.vmap(move)(states, rule.task.clip(actions), noise[1])


def _transitions(
    rule: Rule, dynamics: Dynamics, params: Tree, last_step: int | None, counts: Array, *columns: Array
) -> Transitions:
    states, actions, next_states, rewards = columns
    counts = counts[:, None]
    terminated, ended = (counts + 1 == (limit or -1) for limit in (dynamics.horizon_steps, last_step))
    if dynamics.horizon_steps is not None:
        lump = jax.vmap(jax.vmap(lambda state: dynamics.terminal_reward(params, state)))(next_states)
        rewards = rewards + jnp.where(terminated, lump, 0.0)
    time, next_time = counts * rule.task.dt, (counts + 1) * rule.task.dt
    return Transitions(time, states, actions, rewards, next_time, next_states, terminated, ended, jnp.ones_like(ended))


def _with_multiplier(rule: Rule, dynamics: Dynamics, params: Tree, learner: LearnerState) -> Tree:
    return params if rule.task.target is None else dynamics.with_multiplier(params, learner.parameters.multiplier)


def _one_row(
    rule: Rule, dynamics: Dynamics, params: Tree, last_step: int | None, count: Array, columns: tuple[Array, ...]
) -> Transitions:
    return _transitions(rule, dynamics, params, last_step, count[None], *(column[None] for column in columns))


def learn_from_episodes(
    rule: Rule, dynamics: Dynamics, learner: LearnerState, params: Tree, start: Array, noise: Tree
) -> LearnerState:
    """Play a batch under fixed parameters, then update. `noise` is the actions' (steps, episodes, m) and the
    environment's (episodes, steps, size)."""
    params = _with_multiplier(rule, dynamics, params, learner)
    steps, episodes = noise[0].shape[:2]
    counts, first = jnp.arange(steps, dtype=float), jnp.broadcast_to(start, (episodes, len(start)))
    inputs = (counts, (noise[0], noise[1].swapaxes(0, 1)))

    def play(states: Array, row: Any) -> tuple[Array, Any]:
        actions, next_states, rewards = _step(rule, dynamics, learner, params, row[0], states, row[1])
        return next_states, (states, actions, next_states, rewards)

    if rule.needs_whole_episodes:
        _, columns = as_one_kernel(partial(jax.lax.scan, play), first, inputs)
        return rules.learn_from_episodes(rule, learner, _transitions(rule, dynamics, params, steps, counts, *columns))

    # Adding up as the episodes run keeps everything in the processor's cache: four times as fast as storing them.
    def play_and_measure(states: Array, memory: Tree, row: Any) -> Any:
        states, columns = play(states, row)
        return states, *rules.measure(rule, learner, memory, _one_row(rule, dynamics, params, steps, row[0], columns))

    def step(carry: Any, row: Any) -> tuple[Any, None]:
        states, sums, memory = play_and_measure(carry[0], carry[2], row)
        return (states, jax.tree.map(jnp.add, carry[1], sums), memory), None

    memory = rule.blank_memory(learner, episodes)
    _, shapes, _ = jax.eval_shape(play_and_measure, first, memory, jax.tree.map(lambda leaf: leaf[0], inputs))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)
    (_, sums, _), _ = as_one_kernel(partial(jax.lax.scan, step), (first, zeros, memory), inputs)
    return rule.finish_batch(rules.apply(rule, learner, *sums))


def learn_from_batches(
    rule: Rule, dynamics: Dynamics, learner: LearnerState, params: Tree, start: Array, noise: Tree, batches: Array
) -> LearnerState:
    """Several batches in one call. Both noises have a leading axis with room for at least `batches`."""

    def batch(index: Array, learner: LearnerState) -> LearnerState:
        return learn_from_episodes(rule, dynamics, learner, params, start, _row(noise, index))

    if len(noise[0]) == 1:  # XLA would lift a rollout that no longer depends on the index out of the loop, and abort
        return batch(0, learner)
    return jax.lax.fori_loop(0, batches, batch, learner)


def learn_stream(
    rule: Rule, dynamics: Dynamics, carry: Any, params: Tree, start: Array, noise: Tree, steps: Array
) -> Any:
    """Update after each of `steps` steps. `carry` is the learner's state, the copies' states and their step count.

    Both noises are (room for steps, copies, size): the number of steps is no part of the code.
    """

    def step(index: Array, carry: Any) -> Any:
        learner, states, count = carry
        columns = (states, *_step(rule, dynamics, learner, params, count, states, _row(noise, index)))
        batch = _one_row(rule, dynamics, params, dynamics.last_step, count, columns)
        states, count = columns[2], count + 1
        if dynamics.last_step is not None:
            restart = count == dynamics.last_step
            states, count = jnp.where(restart, start, states), jnp.where(restart, 0.0, count)
        return rules.learn_from_step(rule, learner, batch), states, count

    return jax.lax.fori_loop(0, steps, partial(with_scalar_exp, step), carry)


def learn_episodes_stepwise(
    rule: Rule, dynamics: Dynamics, learner: LearnerState, params: Tree, start: Array, noise: Tree, batches: Array
) -> LearnerState:
    """An episodic task. The noises are (room for batches, steps, copies, size)."""
    _, steps, copies, _ = noise[0].shape
    first = jnp.broadcast_to(start, (copies, len(start)))

    def batch(index: Array, learner: LearnerState) -> LearnerState:
        current, carry = _with_multiplier(rule, dynamics, params, learner), (learner, first, jnp.zeros(()))
        learner, _, _ = learn_stream(rule, dynamics, carry, current, start, _row(noise, index), steps)
        return rule.finish_batch(learner)

    return jax.lax.fori_loop(0, batches, batch, learner)
