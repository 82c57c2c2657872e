"""Running a whole loop as one piece of machine code.

XLA's CPU runtime dispatches each operation of each iteration unless the loop's body is tiny. On the paper's small
families that costs ten times the arithmetic. XLA marks tiny loops with an attribute; we set it on ours too.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from ito_agents.core.task import Tree

# Use the widest vectors that the processor has, and plain sums: the library's and the tree-shaped ones are slower.
COMPILER_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_LARGEST_PRODUCT = 4096  # multiplications in one matrix product, beyond which a tuned library is the faster
# Only what needs no runtime library may be marked. Anything else, such as a solver or a sort, runs the usual way.
_INLINE_OPERATIONS = frozenset(
    """abs add add_any and broadcast_in_dim clamp concatenate convert_element_type copy cos custom_jvp_call div
    dot_general dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite jit le log
    log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem
    reshape rsqrt scalar_exp scan select_n sign sin slice split sqrt square squeeze stack stop_gradient sub tanh
    transpose unstack while""".split()  # noqa: SIM905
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


def as_one_kernel(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """Call `function` from traced code, as one kernel if it can be. The result is the same either way."""
    jitted = jax.jit(function)
    result = jitted(*arguments)
    if jax.default_backend() != "cpu" or not _is_inline(jitted.trace(*arguments).jaxpr.jaxpr):
        return result
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
