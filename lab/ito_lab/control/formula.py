"""A cost as a formula in named numbers. It is parsed and walked, and never run as code."""

import ast
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import simpleeval

from ito_lab.tables.request import listed

_LONGEST = 1000  # characters


def _on_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    """Python's own whole numbers can grow without limit. A whole exponent stays, so that its base may be negative."""
    return lambda first, *others: function(jnp.asarray(first, dtype=float), *others)


def _of_several(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda first, second, *others: functools.reduce(function, others, function(first, second))


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {
    **{name: getattr(jnp, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tanh")},
    "min": _of_several(jnp.minimum),
    "max": _of_several(jnp.maximum),
}
_PARTS = (ast.Expr, ast.BinOp, ast.UnaryOp, ast.Call, ast.Name, ast.Constant, ast.Load, *_OPERATORS)
_GRAMMAR = f"A cost is made of numbers, names, + - * / **, brackets and the functions {', '.join(_FUNCTIONS)}."


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(value := node.value, int | float) and value < (2**31 if isinstance(value, int) else 1e300)
    return isinstance(node, _PARTS) and (not isinstance(node, ast.Call) or getattr(node.func, "id", "") in _FUNCTIONS)


class Formula:
    """`names` are those that it uses."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise ValueError(f"--cost has {len(text):,} characters, and the limit is {_LONGEST:,}. Shorten it.")
        try:
            (self._tree,) = ast.parse(text.strip()).body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(
                f"--cost {text!r} is not one formula. {_GRAMMAR} A header with spaces needs --name SHORT=HEADER."
            ) from None
        nodes = list(ast.walk(self._tree))
        if any(isinstance(node, ast.BitXor) for node in nodes):
            raise ValueError("--cost writes a power with **, as in (temp - 40)**2, and not with ^.")
        if not all(map(_is_allowed, nodes)):
            raise ValueError(f"--cost {text!r} has a part that is not allowed. {_GRAMMAR}")
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        self.text, self.names = text, {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}

    def of(self, names: Sequence[str]) -> Callable[[Any, Any], Any]:
        """As a function of observations and actions, whose entries together have these `names`."""
        if unknown := sorted(self.names - set(names)):
            raise ValueError(
                f"--cost uses {unknown[0]!r}, and the names are {listed(names, 30)}. Add a column with --state-columns "
                f"or --input-columns, name one with --name, or make it a set point: --input {unknown[0]}=LOW:HIGH."
            )
        operators = {kind: _on_floats(function) for kind, function in _OPERATORS.items()}

        def cost(observation: Any, action: Any) -> Any:
            entries = jnp.moveaxis(jnp.concatenate([observation, action], axis=-1), -1, 0)
            walker = simpleeval.SimpleEval(operators, _FUNCTIONS, dict(zip(names, entries, strict=True)))
            try:
                return walker.eval(self.text, previously_parsed=self._tree) + 0 * entries[0]
            except (TypeError, RecursionError):
                raise ValueError(
                    f"--cost {self.text!r} cannot be worked out. min and max take two or more values, the other "
                    "functions one, and brackets may be nested up to about 100 deep."
                ) from None

        return cost
