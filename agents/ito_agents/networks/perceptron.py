"""Hidden layers. NumPy and JAX arrays both pass through. Each family adds the last layer that suits it.

Both rectifiers are smooth, since a diffusion's value has curvature, and a square root is far cheaper than tanh.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from ito_agents.core.checks import check_size
from ito_agents.core.task import Array, Tree
from ito_agents.core.trees import inverse_root, namespace


def _gated(values: Array) -> Array:
    return values * (0.5 + 0.5 * values * inverse_root(1 + values * values))  # an exported power is slow


def _gated_with_slope(values: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """A gradient then keeps one array for each layer, and not five."""
    gate = values[0] * inverse_root(1 + values[0] ** 2)
    return values[0] * (0.5 + 0.5 * gate), changes[0] * (0.5 + gate - 0.5 * gate**3)


_traced = jax.custom_jvp(_gated)
_traced.defjvp(_gated_with_slope)


def gated(values: Array) -> Array:
    return _traced(values) if isinstance(values, jax.Array) else _gated(values)


def hyperbolic(values: Array) -> Array:
    return (values + namespace(values).sqrt(values**2 + 1) - 1) / 2


def new_layers(
    inputs: int, widths: Sequence[int], outputs: int, rng: np.random.Generator, gain: float = 1.0, bias: float = 0.3
) -> list[Tree]:
    """Random hidden layers, and a last one of zeros. `gain` is the variance that a layer gives inputs of one."""
    *inner, (last, _) = sizes = list(itertools.pairwise((inputs, *widths, outputs)))
    count = sum((before + 1) * after for before, after in sizes)
    check_size(f"A network with hidden={list(widths)}", count, "Use narrower layers.")
    layers = [
        {"weights": rng.normal(0, math.sqrt(gain / before), (before, after)), "bias": rng.normal(0, bias, after)}
        for before, after in inner
    ]
    return [*layers, {"weights": np.zeros((last, outputs)), "bias": np.zeros(outputs)}]


def affine(layer: Tree, values: Array) -> Array:
    return values @ layer["weights"] + layer["bias"]


def hidden(layers: Sequence[Tree], values: Array, rectifier: Callable[[Array], Array] = gated) -> Array:
    for layer in layers:
        values = rectifier(affine(layer, values))
    return values
