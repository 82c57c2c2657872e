"""A small traced function, rewritten as Python arithmetic on single numbers.

A call into JAX costs as much as 500 additions in Python, and an update of the paper's families has fewer than that.
Each array becomes an array of names, each entry of a result becomes one assignment, and reshaping costs nothing.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ito_agents.experience.host.tracing import REARRANGEMENTS, Untranslatable, walk

_MOST_ASSIGNMENTS = 1000  # beyond which JAX is the faster
_MOST_ENTRIES = 256  # of one array

_FUNCTIONS = ("exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tanh")
_OPERATORS = {"add": "+", "add_any": "+", "sub": "-", "mul": "*", "eq": "==", "ne": "!=", "lt": "<", "le": "<=",
              "gt": ">", "ge": ">=", "and": "&", "or": "|"}  # fmt: skip
_FORMULAS = {
    **{name: f"{name}({{0}})" for name in _FUNCTIONS},
    **{name: f"{{0}} {sign} {{1}}" for name, sign in _OPERATORS.items()},
    "neg": "-{0}",
    "abs": "abs({0})",
    "square": "{0} * {0}",
    "pow": "pow({0}, {1})",
    "rsqrt": "1.0 / sqrt({0})",
    "logistic": "1.0 / (1.0 + exp(-{0}))",
    "is_finite": "isfinite({0})",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",  # NaN wins, as in JAX
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
}
_FORMULAS_BY_TYPE = {("div", "f"): "{0} / {1}", ("rem", "f"): "fmod({0}, {1})", ("not", "b"): "not {0}"}
_REDUCTIONS = {"reduce_sum": "add", "reduce_max": "max", "reduce_min": "min", "reduce_and": "and", "reduce_or": "or"}
_IDLE_OPERAND = {"add": 0, "add_any": 0, "mul": 1}

_ON_FLOATS = {name: getattr(math, name) for name in (*_FUNCTIONS, "pow", "fmod", "isfinite", "inf", "nan")}
_ON_NUMPY = {name: getattr(np, name) for name in _ON_FLOATS}


_LEADING_DATA = {"pad": 2, "rev": 1, "gather": 1, "dynamic_slice": 1, "iota": 0}  # any other operands are indices


class _Program:
    """Assignments, each formula once. An entry of an array is a variable's name or a constant."""

    def __init__(self) -> None:
        self.assignments: dict[str, tuple[str, Sequence[Any]]] = {}  # formula: (its variable, its operands)

    def assign(self, template: str, *operands: Any) -> Any:
        if not any(isinstance(operand, str) for operand in operands):
            constants = {f"c{index}": np.asarray(operand)[()] for index, operand in enumerate(operands)}
            with np.errstate(all="ignore"):
                return np.asarray(eval(template.format(*constants), _ON_NUMPY | constants)).item()
        if len(self.assignments) > 10 * _MOST_ASSIGNMENTS:
            raise Untranslatable("too many operations")
        formula = template.format(*(f"({operand})" for operand in operands))
        return self.assignments.setdefault(formula, (f"v{len(self.assignments)}", operands))[0]

    def each(self, template: str, *arrays: Any) -> np.ndarray:
        return _entrywise(functools.partial(self.assign, template), *arrays)

    def combine(self, name: str, left: Any, right: Any) -> Any:
        for operand, other in ((left, right), (right, left)):
            if name in _IDLE_OPERAND and operand == _IDLE_OPERAND[name]:
                return other
        return self.assign(_FORMULAS[name], left, right)

    def reduce(self, name: str, names: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        combine = np.frompyfunc(functools.partial(self.combine, name), 2, 1)
        for axis in sorted(axes, reverse=True):
            names = np.asarray(combine.reduce(names, axis, **({} if names.shape[axis] else {"initial": 0.0})), object)
        return names

    def product(self, left: np.ndarray, right: np.ndarray, dimension_numbers: Any) -> np.ndarray:
        """Order both as (batch, left's own, right's own, summed), multiply, and sum."""
        summed, batch = dimension_numbers
        own = [[axis for axis in range(side.ndim) if axis not in (*summed[i], *batch[i])]
               for i, side in enumerate((left, right))]  # fmt: skip
        left, right = (side.transpose(*batch[i], *own[i], *summed[i]) for i, side in enumerate((left, right)))
        first, middle = len(batch[0]), len(batch[0]) + len(own[0])
        left = np.expand_dims(left, tuple(range(middle, middle + len(own[1]))))
        right = np.expand_dims(right, tuple(range(first, middle)))
        terms = _entrywise(functools.partial(self.combine, "mul"), left, right)
        return self.reduce("add", terms, range(middle + len(own[1]), terms.ndim))

    def apply(self, equation: Any, operands: list[np.ndarray]) -> Any:
        name, params = equation.primitive.name, equation.params
        kind = equation.outvars[0].aval.dtype.kind
        if name in REARRANGEMENTS:
            return REARRANGEMENTS[name](*operands, **params)
        if name in _LEADING_DATA:
            return _rearranged_by_jax(equation, operands, _LEADING_DATA[name])
        if name in _IDLE_OPERAND:
            return _entrywise(functools.partial(self.combine, name), *operands)
        if template := _FORMULAS.get(name) or _FORMULAS_BY_TYPE.get((name, kind)):
            return self.each(template, *operands)
        if name in _REDUCTIONS:
            return self.reduce(_REDUCTIONS[name], operands[0], params["axes"])
        if name == "dot_general":
            return self.product(operands[0], operands[1], params["dimension_numbers"])
        if name == "integer_pow" and kind == "f":
            return self.each({1: "{0}", 2: "{0} * {0}"}.get(params["y"], f"pow({{0}}, {params['y']})"), *operands)
        if name == "select_n" and len(operands) == 3:
            return _entrywise(self.select, *operands)
        if name == "convert_element_type":
            if equation.invars[0].aval.dtype.kind == kind:
                return operands[0]
            return self.each({"f": "{0} + 0.0", "b": "{0} != 0", "i": "int({0})"}[kind], *operands)
        raise Untranslatable(name)

    def select(self, condition: Any, if_false: Any, if_true: Any) -> Any:
        if isinstance(condition, str):
            return self.assign("{2} if {0} else {1}", condition, if_false, if_true)
        return if_true if condition else if_false

    def results(self, equation: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
        for variable in equation.outvars:
            _check_size(variable.aval)
        results = self.apply(equation, operands)
        return [np.asarray(names, object) for names in (results if equation.primitive.multiple_results else [results])]

    def lines(self, results: Sequence[Any]) -> list[str]:
        """The assignments that `results` depend on."""
        needed, lines = set(results), []
        for formula, (variable, operands) in reversed(self.assignments.items()):
            if variable in needed:
                needed.update(operands)
                lines.append(f"{variable} = {formula}")
        if len(lines) > _MOST_ASSIGNMENTS:
            raise Untranslatable("too many operations")
        return lines[::-1]


def _check_size(array: Any) -> None:
    if array.size > _MOST_ENTRIES:
        raise Untranslatable("a large array")


def _constants(array: np.ndarray) -> np.ndarray:
    _check_size(array)
    return array.astype(object)


def _entrywise(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _rearranged_by_jax(equation: Any, operands: list[np.ndarray], data: int) -> np.ndarray:
    """Run the operation on the entries' numbers, to see where each ends up. The indices must be constants."""
    if any(isinstance(entry, str) for indices in operands[data:] for entry in indices.flat):
        raise Untranslatable("a computed index")
    entries: list[Any] = []
    numbers = []
    for names in operands[:data]:
        numbers.append(len(entries) + np.arange(names.size, dtype=float).reshape(names.shape))
        entries.extend(names.flat)
    indices = [array.astype(v.aval.dtype) for array, v in zip(operands[data:], equation.invars[data:], strict=True)]
    with jax.ensure_compile_time_eval():
        result = np.asarray(equation.primitive.bind(*numbers, *indices, **equation.params))
    return _entrywise(lambda number: entries[int(number)], result) if data else _constants(result)


def translate(traced: Any, inputs: Sequence[int], outputs: Sequence[int]) -> Callable[..., Any]:
    """A function of lists of numbers that does what `traced` does.

    Args:
        traced: the function. Its arrays are taken in order, and flattened.
        inputs: how many numbers each argument holds.
        outputs: how many numbers each of the returned lists holds.

    Raises:
        Untranslatable: JAX must run this function.
    """
    program, arguments = _Program(), []
    names: list[str] = []
    for array in traced.in_avals:
        _check_size(array)
        arguments.append(np.array([f"x{len(names) + i}" for i in range(array.size)], "O").reshape(array.shape))
        names.extend(arguments[-1].flat)
    results = [entry for array in walk(traced, arguments, _constants, program.results) for entry in array.flat]

    def lists(entries: list[Any], sizes: Sequence[int]) -> list[str]:
        ends = np.cumsum(sizes)
        return [f"[{', '.join(map(str, entries[end - size : end]))}]" for size, end in zip(sizes, ends, strict=True)]

    given = ", ".join(f"a{index}" for index in range(len(inputs)))
    unpacking = [f"  {targets} = a{index}" for index, targets in enumerate(lists(names, inputs))]
    body = [*program.lines(results), f"return {', '.join(lists(results, outputs))},"]
    # Where Python raises, as on log(0) or an overflow, NumPy's numbers give JAX's infinity or NaN.
    lines = [f"def run({given}):", *unpacking, "  try:", *(f"    {line}" for line in body),
             "  except (ArithmeticError, ValueError):", f"    return careful({given})"]  # fmt: skip
    code = compile("\n".join(lines), "<traced function>", "exec")
    on_numpy: dict[str, Any] = dict(_ON_NUMPY)

    def careful(*arguments: Sequence[float]) -> Any:
        with np.errstate(all="ignore"):
            results = on_numpy["run"](*([np.asarray(number)[()] for number in numbers] for numbers in arguments))
        return tuple([np.asarray(number).item() for number in numbers] for numbers in results)

    on_floats: dict[str, Any] = {**_ON_FLOATS, "careful": careful}
    exec(code, on_numpy)
    exec(code, on_floats)
    return on_floats["run"]
