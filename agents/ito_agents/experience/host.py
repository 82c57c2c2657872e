"""Calling JAX functions between the steps of a Gymnasium environment, where the call itself is the main cost.

A function takes a tree that it carries from call to call, and flat vectors. It returns the next tree, or None if that
is unchanged, and one vector. Small functions run as plain Python, and others in JAX with few, flat arguments.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Tree
from ito_agents.experience.fusion import fast_jit
from ito_agents.experience.plain_python import Untranslatable, translate


class Call(NamedTuple):
    """`function(*static, tree, *vectors)`, and the sizes of its vectors."""

    function: Callable[..., tuple[Tree, Array]]
    sizes: tuple[int, ...]


class OnHost(NamedTuple):
    """`calls` take and return the tree as `pack` gives it."""

    pack: Callable[[Tree], Any]
    unpack: Callable[[Any], Tree]
    calls: Sequence[Callable[..., Any]]


def on_host(calls: tuple[Call, ...], static: tuple[Any, ...], tree: Tree, as_lists: bool) -> OnHost:
    """Prepare `calls` for trees like `tree`. The vectors are lists of floats if `as_lists`, and otherwise arrays."""
    leaves, structure = jax.tree.flatten(tree)
    forms = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in map(jax.typeof, leaves))
    return _prepared(calls, static, structure, forms, as_lists, bool(jax.config.jax_disable_jit))


@functools.lru_cache(maxsize=64)
def _prepared(
    calls: tuple[Call, ...], static: tuple[Any, ...], structure: Any, forms: Any, as_lists: bool, is_eager: bool
) -> OnHost:
    calls = tuple(call._replace(function=functools.partial(call.function, *static)) for call in calls)
    if as_lists and not is_eager:
        try:
            return _in_python(calls, structure, forms)
        except Untranslatable:
            pass
    return _in_jax(calls, structure, forms, as_lists)


def _pieces(numbers: Any, sizes: Sequence[int]) -> list[Any]:
    return [numbers[start:end] for start, end in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _in_python(calls: Sequence[Call], structure: Any, forms: Any) -> OnHost:
    sizes = [form.size for form in forms]

    def pack(tree: Tree) -> list[Any]:
        return [number for leaf in jax.tree.leaves(tree) for number in np.asarray(leaf).ravel().tolist()]

    def unpack(numbers: list[Any]) -> Tree:
        pairs = zip(_pieces(numbers, sizes), forms, strict=True)
        return structure.unflatten([np.array(piece, form.dtype).reshape(form.shape) for piece, form in pairs])

    def translated(call: Call) -> Callable[..., Any]:
        vectors = (jax.ShapeDtypeStruct((size,), float) for size in call.sizes)
        traced, results = jax.make_jaxpr(call.function, return_shape=True)(structure.unflatten(forms), *vectors)
        outputs = [sum(leaf.size for leaf in jax.tree.leaves(result)) for result in results]
        return translate(traced, (sum(sizes), *call.sizes), outputs)

    return OnHost(pack, unpack, [translated(call) for call in calls])


def _in_jax(calls: Sequence[Call], structure: Any, forms: Any, as_lists: bool) -> OnHost:
    is_float = [form.dtype == np.float64 for form in forms]
    floats = list(itertools.compress(forms, is_float))

    def pack(tree: Tree) -> tuple[Array, ...]:
        leaves = jax.tree.leaves(tree)
        joined = jnp.concatenate([jnp.ravel(leaf) for leaf in itertools.compress(leaves, is_float)])
        return joined, *(leaf for leaf, joins in zip(leaves, is_float, strict=True) if not joins)

    def unpack(packed: tuple[Array, ...]) -> Tree:
        pieces, others = iter(_pieces(packed[0], [form.size for form in floats])), iter(packed[1:])
        pairs = zip(forms, is_float, strict=True)
        return structure.unflatten([next(pieces).reshape(f.shape) if joins else next(others) for f, joins in pairs])

    def compiled(call: Call) -> Callable[..., Any]:
        @fast_jit
        def flat(packed: tuple[Array, ...], numbers: Array) -> tuple[Any, Array]:
            tree, output = call.function(unpack(packed), *_pieces(numbers, call.sizes))
            return None if tree is None else pack(tree), output

        def run(packed: tuple[Array, ...], *vectors: Any) -> tuple[Any, Any]:
            packed, output = flat(packed, np.concatenate(vectors, axis=None))
            return packed, np.asarray(output).tolist() if as_lists else np.asarray(output)

        return run

    return OnHost(jax.jit(pack), lambda packed: unpack((np.asarray(packed[0]), *packed[1:])), [*map(compiled, calls)])
