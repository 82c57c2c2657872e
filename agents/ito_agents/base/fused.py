"""The compiled engine's fast paths: rollouts fused with a rule's updates, so that no transition is stored."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ito_agents.core.fusion import as_one_kernel, fast_jit
from ito_agents.core.task import Array, Tree
from ito_agents.equations import rules
from ito_agents.equations.rules import LearnerState, Rule
from ito_agents.experience.compiled import Actor, Position, first_position, row_at
from ito_agents.experience.connection import World


def _actor(rule: Rule, world: World) -> Actor:
    return Actor(rule.task, rule.method.policy, world)


def _learn_from_batch(rule: Rule, world: World, learner: LearnerState, params: Tree, noise: Tree) -> LearnerState:
    """Play a batch in lockstep under fixed parameters, then update.

    `noise` is the actions' (steps, episodes, size), the world's (episodes, steps, size) and the starts'.
    Adding up as the episodes run keeps everything in the processor's cache: four times as fast as storing them.
    """
    actor, (steps, episodes) = _actor(rule, world), noise[0].shape[:2]
    actor = actor._replace(world=world._replace(step_limit=steps))
    params, inputs = actor.paying(params, learner.parameters.multiplier), (noise[0], noise[1].swapaxes(0, 1))

    def play_and_measure(position: Position, memory: Tree, row: Any) -> Any:
        position, batch = actor.step(learner.parameters, params, position, row)
        return position, *rules.measure(rule, learner, memory, batch)

    def step(carry: Any, row: Any) -> tuple[Any, None]:
        position, sums, memory = play_and_measure(carry[0], carry[2], row)
        return (position, jax.tree.map(jnp.add, carry[1], sums), memory), None

    first, memory = first_position(world, params, noise[2]), rule.blank_memory(learner, episodes)
    _, shapes, _ = jax.eval_shape(play_and_measure, first, memory, jax.tree.map(lambda leaf: leaf[0], inputs))
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)
    (_, sums, _), _ = as_one_kernel(partial(jax.lax.scan, step), (first, zeros, memory), inputs)
    return rule.finish_batch(rules.apply(rule, learner, *sums))


@partial(fast_jit, static_argnums=(0, 1))
def learn_from_batches(
    rule: Rule, world: World, learner: LearnerState, params: Tree, noise: Tree, batches: Array
) -> LearnerState:
    """Several batches in one call. The noises have a leading axis with room for at least `batches`."""

    def batch(index: Array, learner: LearnerState) -> LearnerState:
        return _learn_from_batch(rule, world, learner, params, row_at(noise, index))

    if len(noise[0]) == 1:  # XLA would lift a rollout that no longer depends on the index out of the loop, and abort
        return batch(0, learner)
    return jax.lax.fori_loop(0, batches, batch, learner)


def learn_along(
    rule: Rule, world: World, learner: LearnerState, params: Tree, position: Position, noise: Tree, steps: Array
) -> tuple[LearnerState, Position]:
    """Update after each of `steps` steps. Both noises are (room for steps, copies, size)."""

    def step(index: Array, carry: Any) -> Any:
        learner, position = carry
        position, batch = _actor(rule, world).step_and_restart(
            learner.parameters, params, position, row_at(noise, index)
        )
        return rules.learn_from_step(rule, learner, batch), position

    return jax.lax.fori_loop(0, steps, step, (learner, position))


def learn_along_episodes(
    rule: Rule, world: World, learner: LearnerState, params: Tree, noise: Tree, batches: Array
) -> LearnerState:
    """Whole episodes in lockstep. The noises are (room for batches, steps, copies, size)."""
    actor = _actor(rule, world)

    def batch(index: Array, learner: LearnerState) -> LearnerState:
        current, own = actor.paying(params, learner.parameters.multiplier), row_at(noise, index)
        learner, _ = learn_along(
            rule, world, learner, current, first_position(world, current, own[1][0]), own, len(own[0])
        )
        return rule.finish_batch(learner)

    return jax.lax.fori_loop(0, batches, batch, learner)


class Played(NamedTuple):
    """`fits` is false if the batch after these needs more steps than the noise has room for."""

    learner: LearnerState
    batches: Array
    steps: Array
    fits: Array


def learn_along_uneven_episodes(
    rule: Rule, world: World, learner: LearnerState, params: Tree, noise: Tree, batches: Array, steps: Array
) -> Played:
    """Episodes of unknown lengths, for at most `batches` batches, and only until `steps` transitions are done.

    The noises are the actions' and the world's (room for batches, room for steps, copies, size), and the starts'.
    """
    actor, (_, room, copies, _) = _actor(rule, world), noise[0].shape

    def batch(before: Played) -> Played:
        current, own = actor.paying(params, before.learner.parameters.multiplier), row_at(noise, before.batches)

        def step(carry: Any) -> Any:
            index, playing, position, learner, played = carry
            position, row = actor.step_and_restart(learner.parameters, current, position, row_at(own[:2], index))
            learner = rules.learn_from_step(rule, learner, row._replace(valid=playing[None]))
            # A copy that has left the finite numbers might never end.
            goes_on = ~row.ended[0] & jnp.isfinite(position.states.sum(axis=1) + row.reward[0])
            return index + 1, playing & goes_on, position, learner, played + playing.sum()

        start = (0, jnp.ones(copies, bool), first_position(world, current, own[2]), before.learner, before.steps)
        _, playing, _, learner, played = jax.lax.while_loop(lambda now: (now[0] < room) & now[1].any(), step, start)
        after = Played(rule.finish_batch(learner), before.batches + 1, played, fits=True)
        return jax.tree.map(partial(jax.lax.select, playing.any()), before._replace(fits=False), after)

    def goes_on(now: Played) -> Array:
        return now.fits & (now.batches < batches) & (now.steps < steps)

    return jax.lax.while_loop(goes_on, batch, Played(learner, batches=0, steps=0, fits=True))


@partial(fast_jit, static_argnums=(0, 1, 2))
def run(loop: Any, rule: Rule, world: World, *inputs: Any) -> Any:
    """Compile and call one of the three loops that update after every step."""
    return as_one_kernel(partial(loop, rule, world), *inputs)
