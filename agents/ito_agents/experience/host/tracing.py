"""What both translations of a traced function share: the walk over its operations, and those that only move entries."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import Literal

_TYPES = ("float64", "bool", "int32", "int64")
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call")


class Untranslatable(Exception):
    """JAX must run this function: it is too large, or uses an operation that has no translation."""


def _broadcast(array: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


def slice_index(start_indices: Any, limit_indices: Any, strides: Any) -> tuple[Any, ...]:
    return (*map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)), ...)


# Each takes an operation's operands, and its parameters by keyword.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "copy": lambda array: array,
    "stop_gradient": lambda array: array,
    "broadcast_in_dim": _broadcast,
    "slice": lambda array, **limits: array[slice_index(**limits)],
    "squeeze": lambda array, dimensions: array.squeeze(dimensions),
    "transpose": lambda array, permutation: array.transpose(permutation),
    "reshape": lambda array, new_sizes, dimensions, **_: array.transpose(dimensions or range(array.ndim)).reshape(
        new_sizes
    ),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
}


def walk(
    traced: Any, inputs: Sequence[Any], constant: Callable[[np.ndarray], Any], apply: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """Follow `traced` from its `inputs` to its results, through any functions that it calls.

    Args:
        constant: turns an array into what stands for it.
        apply: takes an equation and what stands for its operands, and returns the same for each of its results.
    """
    jaxpr = traced.jaxpr
    constants = [constant(np.asarray(array)) for array in traced.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> Any:
        is_literal = isinstance(variable, Literal)
        return constant(np.asarray(variable.val, variable.aval.dtype)) if is_literal else values[variable]

    if jaxpr.effects:
        raise Untranslatable("side effects")
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(variable) for variable in equation.invars]
        if any(str(variable.aval.dtype) not in _TYPES for variable in (*equation.invars, *equation.outvars)):
            raise Untranslatable(f"the types of {name}")
        try:
            if name in _CALLS:
                results = walk(equation.params.get("jaxpr") or equation.params["call_jaxpr"], operands, constant, apply)
            else:
                results = apply(equation, operands)
            values.update(zip(equation.outvars, results, strict=True))
        except (AttributeError, KeyError, TypeError, ValueError) as error:  # another JAX may describe it otherwise
            raise Untranslatable(name) from error
    return [read(variable) for variable in jaxpr.outvars]
