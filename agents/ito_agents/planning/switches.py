"""Learning the entries of an action that have no gradient: a stop, or the scores of choices.

A policy takes the best of them, and learns by logistic regression in which each state counts by what is at stake there.
"""

from functools import partial

import jax
import jax.numpy as jnp

from ito_agents.core.task import Array, Task
from ito_agents.models.model import Model
from ito_agents.models.rollout import moves
from ito_agents.planning.luck import Value

_SHARPNESS = 4.0  # logits for each unit of an entry


def worth_of_choices(model: Model, multiplier: Array, value: Value, time: Array, state: Array, noise: Array) -> Array:
    """What each choice earns in one step and leaves to the critic's `value`, on the same noise, along a last axis."""

    def worth(choice: Array) -> Array:
        actions = jnp.broadcast_to(choice, (*time.shape, len(choice)))
        moved = jax.vmap(partial(moves, model, multiplier))(time, state, actions, noise)
        later = value(jnp.broadcast_to(moved.time[..., None], moved.shares.shape), moved.others)
        return moved.earned + jnp.sum(moved.shares * later, axis=-1)

    return jnp.moveaxis(jax.lax.map(worth, jnp.eye(model.task.action_size)), 0, -1)


def uphill(task: Task, wanted: Array, gains: Array) -> Array:
    """Where each entry should move. `gains` are those of stopping over going on, or of each choice."""
    if task.is_discrete:
        stakes = gains - gains.min(axis=-1, keepdims=True)
        return stakes - stakes.sum(axis=-1, keepdims=True) * jax.nn.softmax(_SHARPNESS * wanted)
    return jnp.maximum(gains, 0) - abs(gains) * jax.nn.sigmoid(_SHARPNESS * (wanted - 0.5))
