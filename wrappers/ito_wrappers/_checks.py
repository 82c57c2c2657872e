"""Checks of the wrappers' arguments. Each returns plain Python data, fit for metadata."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be zero or more, not {value!r}.")
    return float(value)


def step_lengths(given: Any) -> np.ndarray:
    """Check what `info["dt"]` holds, for one copy or several."""
    lengths = np.asarray(given)
    if lengths.dtype.kind not in "fiu" or not ((lengths > 0) & (lengths < math.inf)).all():
        raise ValueError(f"info['dt'] is the length of the step, so it must be finite and above zero, not {given!r}.")
    return lengths.astype(float)


def whole(name: str, value: Any, lowest: int, highest: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not lowest <= int(value) <= highest:
        limits = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise ValueError(f"{name} must be a whole number {limits}, not {value!r}.")
    return int(value)


def flat_box(space: Space, purpose: str) -> Box:
    if not isinstance(space, Box) or len(space.shape) != 1:
        raise ValueError(
            f"{purpose} needs observations in a one-dimensional Box, not {space}. "
            "Apply Gymnasium's FlattenObservation first."
        )
    return space


def plain(value: Any) -> Any:
    """Turn NumPy's arrays and scalars into lists and numbers, which `EnvSpec.to_json` can write."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, list | tuple) else value
