"""Quicker compilation, for the tests in this process. XLA then takes about half the time.

Only the making of machine code changes. The programs, their marked kernels and the library's own options stay, which
they would not under `XLA_FLAGS` or `jax_disable_most_optimizations`. Child processes compile as a user's do.
"""

import jax
from jax._src import compiler

QUICK_OPTIONS = {
    "xla_backend_optimization_level": 1,  # at 0, long loops would lose more than compiling gains
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_full = compiler.get_compile_options if jax.__version_info__[:2] == (0, 10) else None


def _quick(*arguments, env_options_overrides=None, **keywords):
    return _full(*arguments, env_options_overrides=QUICK_OPTIONS | (env_options_overrides or {}), **keywords)


def compile_quickly(wanted):
    """Switch, and forget what was compiled the other way. Another release of JAX always compiles in full."""
    chosen = _quick if wanted else _full
    if _full and compiler.get_compile_options is not chosen:
        compiler.get_compile_options = chosen
        jax.clear_caches()
