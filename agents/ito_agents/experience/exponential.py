"""A faster `exp` for loops in which each step waits for the last.

XLA inlines an exponential that is made for long vectors. On single numbers the C library's answers in half the time,
and XLA calls it for a power of two. The two differ by rounding only.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ito_agents.core.task import Array, Tree
from ito_agents.experience.fusion import kernels_are_safe

_MOST_ENTRIES = 2


@jax.jit
def _scalar_exp(value: Array) -> Array:
    return 2.0 ** (value * math.log2(math.e))


def _replaced(equation: Any) -> Any:
    if equation.primitive.name == "exp":
        value = equation.invars[0].aval
        if value.size <= _MOST_ENTRIES and value.dtype == np.float64:
            (call,) = jax.make_jaxpr(lambda value: _scalar_exp(value))(value).jaxpr.eqns
            return equation.replace(primitive=call.primitive, params=call.params)
    return equation


def with_scalar_exp(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Call `function` from traced code, with its small exponentials replaced."""
    if not kernels_are_safe():
        return function(*arguments)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = traced.jaxpr.replace(eqns=[_replaced(equation) for equation in traced.jaxpr.eqns])
    results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
