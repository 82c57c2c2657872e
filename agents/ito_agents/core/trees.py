"""Trees of arrays as NumPy, and the names under which files and learning curves show them."""

import json
from collections.abc import Mapping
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


def leaf_name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named_leaves(tree: Tree) -> dict[str, np.ndarray]:
    return {leaf_name(path): as_numpy(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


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


def group(arrays: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


def filled_like(template: Tree, arrays: dict[str, np.ndarray]) -> Tree:
    """A tree like `template` that holds `arrays`, whose names and shapes must be those of its leaves."""
    leaves = named_leaves(template)
    for name in sorted(leaves.keys() | arrays.keys()):
        wanted, found = (f"shape {side[name].shape}" if name in side else "nothing" for side in (leaves, arrays))
        if wanted != found:
            raise ValueError(f"For {name}, the agent's parts need {wanted} but got {found}. Do they match?")
    values = [_like(name, leaf, arrays[name]) for name, leaf in zip(leaves, jax.tree.leaves(template), strict=True)]
    return jax.tree.unflatten(jax.tree.structure(template), values)


def parts_like(parts: dict[str, Tree], arrays: dict[str, np.ndarray]) -> dict[str, Tree]:
    """`filled_like` for these named `parts` alone, out of `arrays` that hold others too."""
    return filled_like(parts, {name: array for name, array in arrays.items() if name.partition(".")[0] in parts})


def tree_of(arrays: dict[str, np.ndarray]) -> Tree:
    """The dicts and lists of floats that `named_leaves` gave these names."""
    if "" in arrays:
        return np.array(_like("A parameter", 0.0, arrays[""]))
    keys = sorted({name.partition(".")[0] for name in arrays})
    parts = {key: tree_of({"": arrays[key]} if key in arrays else group(arrays, f"{key}.")) for key in keys}
    return [parts[str(index)] for index in range(len(keys))] if keys and all(map(str.isdigit, keys)) else parts


def prefixed(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {prefix + name: array for name, array in arrays.items()}


def json_array(data: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(data).encode(), np.uint8)


def _like(name: str, leaf: Any, array: np.ndarray) -> jax.Array:
    if is_key(leaf):
        return jax.random.wrap_key_data(jax.device_put(array), impl=jax.random.key_impl(leaf))
    dtype = np.asarray(leaf).dtype
    # Version 1 stored a bfloat16 as its two bytes.
    array = array.view(dtype) if array.dtype.kind == "V" else array.astype(dtype)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Only finite parameters can be used.")
    return jax.device_put(array)


def as_data(value: Any) -> Any:
    """`value` as JSON data. Raises TypeError for a user's own part, which is code."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(value)


def inverse_root(values: Any) -> Any:
    """XLA has one quick instruction for it."""
    return jax.lax.rsqrt(values) if isinstance(values, jax.Array) else 1 / np.sqrt(values)


def is_like(tree: Tree, other: Tree) -> bool:
    """Whether both have the same branches, whatever their leaves."""
    return len({jax.tree.structure(tree), jax.tree.structure(other)}) == 1
