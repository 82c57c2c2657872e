"""Running a whole loop as one piece of machine code.

XLA's CPU runtime dispatches each operation of each iteration unless the loop's body is tiny. On the paper's small
families that costs ten times the arithmetic. XLA marks tiny loops with an attribute; we set it on ours too.
"""

import functools
import math
import operator
import os
import platform
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from ito_agents.core.task import Array, Tree

# Use the widest vectors that the processor has, and plain sums: the library's and the tree-shaped ones are slower.
_COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_TESTED_RELEASES, _TESTED_PLATFORM = ("0.10.", "0.12."), ("Linux", "x86_64")
_HARMLESS_FLAGS = {"--xla_cpu_multi_thread_eigen", "intra_op_parallelism_threads"}
_INLINE_TYPES = tuple(map(np.dtype, ("float64", "float32", "int64", "int32", "bool")))
_LARGEST_PRODUCT = 4096  # multiplications in one matrix product, beyond which a tuned library is the faster
# Only what needs no runtime library may be marked. Anything else, such as a solver or a sort, runs the usual way.
_INLINE_OPERATIONS = frozenset(
    """abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy cos custom_jvp_call div
    dot_general dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape round rsqrt scan select_n sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh transpose unstack while""".split()  # noqa: SIM905
)


def _is_inline(jaxpr: Any) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name not in _INLINE_OPERATIONS or not all(map(_is_inline, jaxprs_in_params(equation.params))):
            return False
        if name == "dot_general":
            summed = math.prod(
                equation.invars[0].aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0]
            )
            if summed * equation.outvars[0].aval.size > _LARGEST_PRODUCT:
                return False
    return True


def kernels_are_safe() -> bool:
    """XLA aborts the process on a mark that it cannot honour, so only set-ups that have been tested get one."""
    flags = {flag.partition("=")[0] for flag in os.environ.get("XLA_FLAGS", "").split()}
    options = ("jax_disable_jit", "jax_disable_most_optimizations", "jax_debug_nans", "jax_debug_infs")
    return (
        jax.__version__.startswith(_TESTED_RELEASES)
        and (platform.system(), platform.machine()) == _TESTED_PLATFORM
        and jax.default_backend() == "cpu"
        and flags <= _HARMLESS_FLAGS
        and not any(jax.config.values.get(option) for option in options)
    )


def as_one_kernel(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Call `function` from traced code, as one kernel if it can be. The result is the same either way."""
    if not kernels_are_safe():
        return function(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata  # experimental, so another release may lack it

    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    inputs = [*traced.consts, *jax.tree.leaves(arguments)]

    def run(*inputs: Array) -> list[Array]:
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, inputs[: len(traced.consts)]))(*inputs[len(traced.consts) :])

    # XLA aborts on a kernel with an input that it does not read, and optimising can make any input such a one.
    # So the inputs are hidden from the optimiser, and one more result reads them all. Under a condition that never
    # holds, that result replaces the others, so it cannot be dropped either.
    def kernel(given: list[Array | None]) -> tuple[list[Array], Array]:
        filled = (
            np.zeros(old.shape, old.dtype) if new is None else new for new, old in zip(given, inputs, strict=True)
        )
        return run(*filled), sum(leaf.ravel()[0].astype(float) for leaf in jax.tree.leaves(given))

    if _is_inline(traced.jaxpr) and all(jax.typeof(leaf).dtype in _INLINE_TYPES for leaf in inputs):
        never, given = jax.lax.optimization_barrier((False, [leaf if jnp.size(leaf) else None for leaf in inputs]))
        results, read = set_xla_metadata(jax.jit(kernel)(given), xla_cpu_small_call="true", inlineable="false")
        results = [jnp.where(never, read.astype(each.dtype), each) if each.size == 1 else each for each in results]
    else:
        results = run(*inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _accepts(options: dict[str, Any]) -> bool:
    try:
        jax.jit(operator.neg).lower(np.float32(0)).compile(options)
    except (RuntimeError, TypeError, ValueError):
        return False
    return True


@functools.cache
def _known_options(**more: Any) -> dict[str, Any]:
    """The options that this JAX accepts. They are experimental, and any release may drop one."""
    options = {**_COMPILER_OPTIONS, **more}
    return options if _accepts(options) else {name: value for name, value in options.items() if _accepts({name: value})}


def fast_jit(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = (), **more: Any
) -> Callable[..., Any]:
    """`jax.jit`, with those of our compiler options and of `more` that exist. They are looked up at the first call."""

    @functools.cache
    def jitted() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static_argnums, compiler_options=_known_options(**more))

    return functools.wraps(function)(lambda *arguments: jitted()(*arguments))


def quick_jit(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Callable[..., Any]:
    """For large programs that run for seconds. Each option saves a quarter of the time to compile, and no speed."""
    return fast_jit(function, static_argnums, xla_cpu_use_fusion_emitters=False, xla_backend_optimization_level=1)
