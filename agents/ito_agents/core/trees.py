"""Trees of arrays as NumPy, and the names under which files and learning curves show them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.task import Tree


def is_key(leaf: Any) -> bool:
    """Whether `leaf` is one of JAX's random keys, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def as_numpy(leaf: Any) -> np.ndarray:
    """`leaf` in a type that NumPy can store: a key as its bits, and JAX's own short floats in single precision."""
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array


def on_host(value: Any) -> Any:
    """`value`, with NumPy's arrays in place of JAX's."""

    def is_movable(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and not is_key(leaf)

    if not any(map(is_movable, jax.tree.leaves(value))):
        return value
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_movable(leaf) else leaf, value)


def shaped_like(name: str, template: Tree, given: Tree) -> Tree:
    """`given` as a tree of arrays like `template`, so that a list may stand for an array."""
    structure: Any = jax.tree.structure(template)
    try:
        return structure.unflatten([np.array(leaf, float) for leaf in structure.flatten_up_to(given)])
    except (TypeError, ValueError):
        raise ValueError(f"{name} must have the form of agent.parameters.{name}: {structure}.") from None


def named_leaves(tree: Tree) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): as_numpy(leaf) for path, leaf in leaves}


def named_numbers(tree: Tree) -> dict[str, float]:
    """One name per number, such as `policy.slope` or `policy.slope[2]`."""
    return {
        name if leaf.size == 1 else f"{name}{list(index)}".replace(" ", ""): float(leaf[index])
        for name, leaf in named_leaves(tree).items()
        for index in np.ndindex(leaf.shape)
    }


def namespace(array: Any) -> Any:
    """NumPy or JAX, whichever `array` belongs to."""
    return jnp if isinstance(array, jax.Array) else np
