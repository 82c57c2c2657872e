"""Tracing one step of a model, so that a fault in a user's functions is named before anything is compiled."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import untraceable
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array


def _check_step(step: Any, state: Array) -> None:
    if not hasattr(step, "terminated"):
        raise ValueError(f"step must return an ito_agents.Step(state, reward), not {type(step).__name__}.")
    if jnp.shape(step.state) != state.shape or jnp.shape(step.reward) or jnp.shape(step.terminated):
        raise ValueError(
            f"A Step needs a state of the start's shape {state.shape}, and one number each as reward and "
            f"terminated. Their shapes are {', '.join(str(jnp.shape(part)) for part in step[:3])}."
        )


@in_float64
def check_traceable(model: Any) -> None:
    action = np.clip(0.0, *model.trusted_actions) + np.zeros(model.task.action_size)

    def chances(zero: Array, noise: Array) -> list[Array]:
        state = jnp.asarray(model.start(noise), dtype=float) + zero
        model.observe(state)
        model.final_reward(state)
        branches = model.branches(zero, state, action + zero, noise)
        for step in (model.step(zero, state, action + zero, noise), *(step for _, step in branches)):
            _check_step(step, state)
        return [chance for chance, _ in branches]

    try:
        count = len(jax.eval_shape(chances, 0.0, noise := np.zeros(model.noise_size)))
        if not type(model).__module__.startswith("ito_agents."):
            jax.eval_shape(lambda zero: chances(zero, noise.view(_Noise)), 0.0)
            if count > 1 and not np.isclose(total := sum(jax.jit(chances)(0.0, noise)), 1):
                raise ValueError(f"The chances of the branches add up to {total:g} at the start. Make that 1.")
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise untraceable(error) from None


class _Noise(np.ndarray):
    """JAX would answer an index past the end with the last entry, and two noises would silently be one."""

    def __getitem__(self, index: Any) -> Any:
        last = index.stop - 1 if isinstance(index, slice) and index.stop else index if isinstance(index, int) else 0
        if last >= len(self):
            raise ValueError(
                f"The model reads noise[{last}], and noise_size is {len(self)}. Pass noise_size={last + 1}."
            )
        return jnp.asarray(np.asarray(self))[index]

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at
