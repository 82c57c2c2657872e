"""The cheapest way to call a JAX function at every step: as plain Python, as NumPy, or in JAX with few arguments.

Such a function takes a tree, and flat vectors. The vectors are lists of floats if `as_lists`, and otherwise arrays.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Array, Tree
from ito_agents.experience.fusion import as_one_kernel, fast_jit, kernels_are_safe
from ito_agents.experience.host import as_numpy, as_python
from ito_agents.experience.host.tracing import Untranslatable


class Call(NamedTuple):
    """`function(*static, tree, *vectors)` returns the next tree, or None, and a vector. `sizes` are the vectors'."""

    function: Callable[..., tuple[Tree, Array]]
    sizes: tuple[int, ...]


class Carried(NamedTuple):
    """`calls` take and return the tree as `pack` gives it."""

    pack: Callable[[Tree], Any]
    unpack: Callable[[Any], Tree]
    calls: Sequence[Callable[..., Any]]


def with_carried_tree(calls: tuple[Call, ...], static: tuple[Any, ...], tree: Tree, as_lists: bool) -> Carried:
    """Prepare `calls`, which hand a tree like `tree` on from one to the next."""
    return _prepared(calls, static, *_form(tree), as_lists, is_fixed=False, is_eager=_is_eager())


def with_fixed_tree(call: Call, static: tuple[Any, ...], tree: Tree, as_lists: bool) -> Callable[..., tuple[Any, Any]]:
    """`call` at `tree`, as a function of the vectors."""
    host = _prepared((call,), static, *_form(tree), as_lists, is_fixed=True, is_eager=_is_eager())
    return functools.partial(host.calls[0], host.pack(tree))


def _is_eager() -> bool:
    return jax.config.values["jax_disable_jit"]


def _form(tree: Tree) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", float)) for leaf in leaves)


@functools.lru_cache(maxsize=64)
def _prepared(
    calls: tuple[Call, ...], static: Any, structure: Any, forms: Any, as_lists: bool, *, is_fixed: bool, is_eager: bool
) -> Carried:
    calls = tuple(call._replace(function=functools.partial(call.function, *static)) for call in calls)
    forms = [jax.ShapeDtypeStruct(*form) for form in forms]
    if as_lists and not is_eager:
        with contextlib.suppress(Untranslatable):
            return _in_python(calls, structure, forms)
    if is_fixed and not is_eager:
        with contextlib.suppress(Untranslatable):
            return _in_numpy(calls[0], structure, forms, as_lists)
    return _in_jax(calls, structure, forms, as_lists)


def _traced(call: Call, structure: Any, forms: Any) -> tuple[Any, Any]:
    vectors = (jax.ShapeDtypeStruct((size,), float) for size in call.sizes)
    return jax.make_jaxpr(call.function, return_shape=True)(structure.unflatten(forms), *vectors)


def _pieces(numbers: Any, sizes: Sequence[int]) -> list[Any]:
    return [numbers[start:end] for start, end in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def _in_python(calls: Sequence[Call], structure: Any, forms: Any) -> Carried:
    sizes = [form.size for form in forms]

    def pack(tree: Tree) -> list[Any]:
        return [number for leaf in jax.tree.leaves(tree) for number in np.asarray(leaf).ravel().tolist()]

    def unpack(numbers: list[Any]) -> Tree:
        pairs = zip(_pieces(numbers, sizes), forms, strict=True)
        return structure.unflatten([np.array(piece, form.dtype).reshape(form.shape) for piece, form in pairs])

    def translated(call: Call) -> Callable[..., Any]:
        traced, results = _traced(call, structure, forms)
        outputs = [sum(leaf.size for leaf in jax.tree.leaves(result)) for result in results]
        return as_python.translate(traced, (sum(sizes), *call.sizes), outputs)

    return Carried(pack, unpack, [translated(call) for call in calls])


def _in_numpy(call: Call, structure: Any, forms: Any, as_lists: bool) -> Carried:
    """The packed tree is the function of the vectors, and cannot be unpacked."""
    bind = as_numpy.translate(_traced(call, structure, forms)[0], len(forms))

    def run(bound: Callable[..., np.ndarray], *vectors: Any) -> tuple[None, Any]:
        return None, bound(*map(np.array, vectors)).tolist() if as_lists else bound(*map(np.ravel, vectors))

    return Carried(lambda tree: bind(*map(np.asarray, jax.tree.leaves(tree))), NotImplemented, [run])


@functools.cache
def _device_of_this_thread() -> Any:
    """A processor that computes as it is called. JAX's own hands the work to a thread, which doubles a small call."""
    from jaxlib import xla_client  # no public module makes one

    client: Any = xla_client.make_cpu_client(asynchronous=False)
    return client.local_devices()[0]


def _in_jax(calls: Sequence[Call], structure: Any, forms: Any, as_lists: bool) -> Carried:
    """Each array that goes in or comes out costs microseconds, so all that float64 can hold travel as one."""
    joins = [str(form.dtype) in ("float64", "float32", "int32", "bool") for form in forms]
    sizes = [form.size for form in itertools.compress(forms, joins)]
    device = _device_of_this_thread() if kernels_are_safe() and all(joins) else None

    def pack(tree: Tree, xp: Any) -> tuple[Array, ...]:
        leaves = jax.tree.leaves(tree)
        joined = xp.concatenate([xp.asarray(leaf).ravel() for leaf in itertools.compress(leaves, joins)], dtype=float)
        return joined, *itertools.compress(leaves, np.logical_not(joins))

    def unpack(packed: tuple[Array, ...]) -> Tree:
        pieces, others = iter(_pieces(packed[0], sizes)), iter(packed[1:])
        return structure.unflatten(
            next(pieces).reshape(form.shape).astype(form.dtype) if is_joined else next(others)
            for form, is_joined in zip(forms, joins, strict=True)
        )

    def compiled(call: Call) -> Callable[..., Any]:
        def flat(packed: tuple[Array, ...], numbers: Array) -> tuple[Any, Array]:
            tree, output = call.function(unpack(packed), *_pieces(numbers, call.sizes))
            return None if tree is None else pack(tree, jnp), output

        jitted = fast_jit(functools.partial(as_one_kernel, flat))

        def run(packed: tuple[Array, ...], *vectors: Any) -> tuple[Any, Any]:
            numbers = np.array(sum(vectors, []), float) if as_lists else np.concatenate(vectors, axis=None)  # noqa: RUF017
            packed, output = jitted(packed, numbers)
            return packed, np.asarray(output).tolist() if as_lists else np.asarray(output)

        return run

    return Carried(
        pack=lambda tree: jax.device_put(pack(tree, np), device),
        unpack=lambda packed: unpack((np.asarray(packed[0]), *packed[1:])),
        calls=[compiled(call) for call in calls],
    )
