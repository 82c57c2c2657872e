"""Names for the arrays in a tree, as files and learning curves show them."""

import jax
import numpy as np

from ito_agents.core.task import Tree


def named_leaves(tree: Tree) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def named_numbers(tree: Tree) -> dict[str, float]:
    """One name per number, such as `policy.slope` or `policy.slope[2]`."""
    return {
        name if leaf.size == 1 else f"{name}{list(index)}".replace(" ", ""): float(leaf[index])
        for name, leaf in named_leaves(tree).items()
        for index in np.ndindex(leaf.shape)
    }
