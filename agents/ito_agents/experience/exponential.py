"""A faster `exp` for loops in which each step waits for the last.

XLA inlines an exponential that is made for long vectors. On single numbers the C library's answers in half the time,
and XLA calls it for a power of two. The two differ by rounding only.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from ito_agents.core.task import Tree

_MOST_ENTRIES = 2

_scalar_exp = Primitive("scalar_exp")
_scalar_exp.def_abstract_eval(lambda value: value)
mlir.register_lowering(_scalar_exp, mlir.lower_fun(lambda x: 2.0 ** (x * math.log2(math.e)), multiple_results=False))


def _replaced(equation: Any) -> Any:
    if equation.primitive.name == "exp":
        result = equation.outvars[0].aval
        if result.size <= _MOST_ENTRIES and result.dtype == np.float64:
            return equation.replace(primitive=_scalar_exp, params={})
    return equation


def with_scalar_exp(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Call `function` from traced code, with its small exponentials replaced. The call cannot be differentiated."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr = traced.jaxpr.replace(eqns=[_replaced(equation) for equation in traced.jaxpr.eqns])
    results = jaxpr_as_fun(ClosedJaxpr(jaxpr, traced.consts))(*jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
