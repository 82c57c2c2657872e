"""A traced function of fixed parameters, such as a network's forward pass, rewritten as calls to NumPy."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ito_agents.experience.host.tracing import REARRANGEMENTS, Untranslatable, slice_index, walk

_MOST_CALLS = 100  # beyond which JAX is the faster
_SAME_NAME = ("abs", "add", "cos", "exp", "expm1", "log", "log1p", "pow", "sin", "sqrt", "square", "tanh")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{name: getattr(operator, name) for name in ("sub", "mul", "neg", "eq", "ne", "lt", "le", "gt", "ge")},
    "max": np.maximum,
    "min": np.minimum,
    "logistic": lambda array: 1 / (1 + np.exp(-array)),
}


def _product(left: Any, right: Any, dimension_numbers: Any) -> Callable[..., Any]:
    summed, batch = dimension_numbers
    if not batch[0] and (list(summed[0]), list(summed[1])) == ([left.ndim - 1], [0]) and right.ndim <= 2:
        return np.dot
    first, second = list(range(left.ndim)), list(range(left.ndim, left.ndim + right.ndim))
    for ours, theirs in zip((*summed[0], *batch[0]), (*summed[1], *batch[1]), strict=True):
        second[theirs] = ours
    result = [*batch[0], *(axis for axis in (*first, *second) if (axis in first) != (axis in second))]
    return lambda left, right: np.einsum(left, first, right, second, result)


def _function(equation: Any) -> Callable[..., Any]:
    name, params = equation.primitive.name, equation.params
    operands, result = [variable.aval for variable in equation.invars], equation.outvars[0].aval
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    keeps_order = name in ("broadcast_in_dim", "squeeze") or (name == "reshape" and params["dimensions"] is None)
    if keeps_order and operands[0].size == result.size:
        return operator.methodcaller("reshape", result.shape)
    if name == "slice":
        return operator.itemgetter(slice_index(**params))
    if name in REARRANGEMENTS:
        return functools.partial(REARRANGEMENTS[name], **params)
    if name == "dot_general":
        return _product(operands[0], operands[1], params["dimension_numbers"])
    if name == "div" and result.dtype.kind == "f":
        return np.divide
    if name == "integer_pow":
        return np.square if params["y"] == 2 else lambda array: array ** params["y"]
    if name == "reduce_sum":
        return functools.partial(np.add.reduce, axis=tuple(params["axes"]))
    if name == "select_n" and len(operands) == 3:
        return lambda condition, if_false, if_true: np.where(condition, if_true, if_false)
    if name == "convert_element_type":
        return operator.methodcaller("astype", result.dtype)
    raise Untranslatable(name)


def translate(traced: Any, fixed: int) -> Callable[..., Callable[..., np.ndarray]]:
    """A function of the first `fixed` arrays that `traced` takes. It returns one of the others, with one result.

    Whatever depends on the fixed arrays alone is computed once.

    Raises:
        Untranslatable: JAX must run this function.
    """
    names: dict[str, Any] = {"quietly": np.errstate}
    inputs = [f"x{index}" for index in range(len(traced.in_avals))]
    varying = set(inputs[fixed:])
    once: list[str] = []
    each_time: list[str] = []

    def named(value: Any) -> str:
        names[f"n{len(names)}"] = value
        return f"n{len(names) - 1}"

    def apply(equation: Any, operands: list[str]) -> list[str]:
        function = named(_function(equation))
        results = [f"{function}_{index}" for index in range(len(equation.outvars))]
        targets = f"[{', '.join(results)}]" if equation.primitive.multiple_results else results[0]
        varies = not varying.isdisjoint(operands)
        (each_time if varies else once).append(f"{targets} = {function}({', '.join(operands)})")
        varying.update(results if varies else ())
        return results

    (result,) = walk(traced, inputs, named, apply)
    if len(each_time) > _MOST_CALLS:
        raise Untranslatable("too many operations")
    quietly = "@quietly(all='ignore')"  # as in JAX, an overflow just gives infinity
    inner = [
        quietly,
        f"def run({', '.join(inputs[fixed:])}):",
        *(f"  {line}" for line in each_time),
        f"  return {result}",
    ]
    outer = [
        quietly,
        f"def bind({', '.join(inputs[:fixed])}):",
        *(f"  {line}" for line in (*once, *inner, "return run")),
    ]
    exec(compile("\n".join(outer), "<traced function>", "exec"), names)
    return names["bind"]
