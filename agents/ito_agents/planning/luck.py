"""What the noise and the choice of a branch add to a path's value.

Its mean is zero whatever the critic, and it is most of a return's scatter. So it is taken out of every estimate.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.fusion import quick_jit
from ito_agents.core.task import Array, Task, Tree
from ito_agents.core.transitions import Parameters
from ito_agents.families import planned
from ito_agents.models.model import Model
from ito_agents.models.rollout import BLOCK, Move, Paths, in_double, in_single

Value = Callable[[Array, Array], Array]  # of times and states


def tangent(value: Value, time: Array, state: Array) -> tuple[Array, Array]:
    """A `value` and its slope. The slope counts as a constant, which spares the critic a second derivative."""
    time, fixed = jax.lax.stop_gradient((time, state))
    values, pull = jax.vjp(partial(value, time), fixed)
    (slopes,) = pull(jnp.ones_like(values))
    return values + jnp.sum(slopes * (state - fixed), axis=-1), slopes


def luck_of_branch(value: Value, moved: Move) -> Array:
    if moved.shares.shape[-1] == 1:
        return 0.0
    values = value(jnp.broadcast_to(moved.time[..., None], moved.shares.shape), moved.others)
    return jnp.sum((moved.kept[..., None] * moved.is_drawn - moved.shares) * values, axis=-1)


@partial(quick_jit, static_argnums=0)
def _in_block(task: Task, model: Model, critic: Tree, multiplier: Array, paths: Paths) -> Array:
    def value(time: Array, state: Array) -> Array:
        seen = jax.vmap(model.observe)(state.reshape(-1, state.shape[-1])).reshape(*state.shape[:-1], -1)
        return planned.whole_value(task, {**critic, "frame": {**critic["frame"], "level": 0.0}}, time, seen, multiplier)

    def in_step(row: Paths) -> Array:
        return jax.jvp(partial(value, row.time), (row.state,), (row.move.shock,))[1] + luck_of_branch(value, row.move)

    return jnp.nan_to_num(jax.lax.map(in_step, paths), posinf=0, neginf=0)  # a step at a time stays in the cache


def luck_in(model: Model, parameters: Parameters, block: Paths) -> np.ndarray:
    """In each step of one of a rollout's blocks, by the critic of `parameters`."""
    if not parameters.critic["frame"]["scale"]:  # it is blank
        return np.zeros_like(block.weight)
    steps = len(block.time)
    whole = block if steps == BLOCK else jax.tree.map(lambda column: column[np.arange(BLOCK) % steps], block)
    model, multiplier = in_double((model, parameters.multiplier))
    return np.asarray(_in_block(model.task, model, in_single(parameters.critic), multiplier, whole))[:steps]
