"""Helpers that take NumPy and JAX arrays alike, so that one function serves every engine."""

import importlib
from typing import Any

import numpy as np
from scipy import special

Array = Any  # a NumPy or a JAX array
_HOST_TYPES = (np.ndarray, np.generic, float, int)


def array_namespace(array: Array) -> Any:
    """Find the library to take `exp` and the like from.

    Args:
        array: a number, or a NumPy or JAX array.

    Returns:
        `numpy` or `jax.numpy`, whichever made `array`.
    """
    return np if isinstance(array, _HOST_TYPES) else array.__array_namespace__()


def uniform(noise: Array, low: Array = 0.0, high: Array = 1.0) -> Array:
    """Turn standard normal numbers into uniform ones, for a random start or the size of a jump.

    Args:
        noise: standard normal numbers, as a NumPy or a JAX array.
        low: the lower end of the interval, a number or an array.
        high: its upper end.

    Returns:
        An array like `noise`, uniform between `low` and `high`.
    """
    # Whoever passes a JAX array has loaded JAX already. This package never needs it otherwise.
    library = special if isinstance(noise, _HOST_TYPES) else importlib.import_module("jax.scipy.special")
    return low + (high - low) * library.ndtr(noise)


def column(value: Array) -> Array:
    """Give a value with one entry per copy a last axis, so that it multiplies states. A number stays a number."""
    return value[..., None] if getattr(value, "ndim", 0) else value


def per_state(value: Array, state: Array) -> Array:
    """With one state variable, a coefficient may leave out the state's axis."""
    return value[..., None] if state.shape[-1] == 1 and getattr(value, "ndim", 0) == state.ndim - 1 > 0 else value


def stack(*entries: Array) -> Array:
    """Join numbers, or arrays with one entry per copy, into a vector along a new last axis.

    Args:
        *entries: one value for each entry of the vector. Plain numbers are repeated for every copy.

    Returns:
        An array of shape `(..., len(entries))`, such as a drift of several state variables.
    """
    if all(isinstance(entry, float | int) for entry in entries):
        return np.array(entries, dtype=float)
    xp = next((array_namespace(entry) for entry in entries if not isinstance(entry, _HOST_TYPES)), np)
    return xp.stack(xp.broadcast_arrays(*entries), axis=-1)


def never(condition: Array) -> bool:
    """Whether `condition` is known to hold for no copy. While JAX traces it is not known."""
    if isinstance(condition, bool | np.bool_):
        return not condition
    return isinstance(condition, np.ndarray) and not np.count_nonzero(condition)
