"""Optimisers: ours by name, and the user's from optax."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ito_agents.core.checks import check_choice
from ito_agents.core.task import Task, Tree
from ito_agents.families import Family


@functools.cache
def _from_optax(name: str) -> Any:
    import optax  # slow to import, and the paper's plain steps do without it

    return getattr(optax, name)(1.0)


@dataclass(frozen=True)
class NamedOptimizer:
    """The optax optimiser `name` with a step size of one. Unlike optax's own, it compares by value and pickles."""

    name: str

    def init(self, params: Tree) -> Tree:
        return _from_optax(self.name).init(params)

    def update(self, gradients: Tree, state: Tree, params: Tree = None) -> tuple[Tree, Tree]:
        return _from_optax(self.name).update(gradients, state, params)


def build_optimizer(value: Any, task: Task, policy: Family) -> Any:
    """None stands for plain steps. The user's own is tried on the parameters of `policy`."""
    if isinstance(value, str):
        name = check_choice("optimizer", value, ("sgd", "adam", "rmsprop"))
        return None if name == "sgd" else NamedOptimizer(name)
    if not (hasattr(value, "init") and hasattr(value, "update")):
        raise ValueError(
            f"optimizer must be a name or an optax optimiser, such as optax.adam(1e-3), not {value!r:.80}."
        )
    example = jax.tree.map(lambda leaf: np.asarray(leaf, float), policy.init(task, np.random.default_rng(0)))
    try:
        jax.eval_shape(lambda params: value.update(params, value.init(params), params), example)
    except (TypeError, AttributeError) as error:
        raise ValueError(
            "This optimizer needs more than a gradient, as optax.lbfgs, polyak_sgd and line searches do. The agents' "
            f"directions come from no loss that it could evaluate. Use one such as optax.adam(1e-3). (It said: {error})"
        ) from None
    return value
