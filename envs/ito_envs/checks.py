"""Checks of arguments. Each returns the value in its working form, or raises an error that names it."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from ito_envs import limits
from ito_envs.labels import Labels, in_order


def number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value!r}.")
    return float(value)


def non_negative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise ValueError(f"{name} must be zero or positive, not {value!r}.")
    return float(value)


def correlation(name: str, value: Any) -> float:
    if abs(number(name, value)) > 1:
        raise ValueError(f"{name} must lie between -1 and 1, not {value!r}.")
    return float(value)


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number from 1, not {value!r}.")
    return int(value)


def each(check: Callable[[str, Any], float], **values: Any) -> dict[str, float]:
    return {name: check(name, value) for name, value in values.items()}


def array(name: str, value: Any, max_axes: int) -> np.ndarray:
    try:
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or a rectangular array of numbers, not {value!r:.80}.") from None
    if result.ndim > max_axes or result.size == 0:
        raise ValueError(f"{name} has shape {result.shape}. It must not be empty, or have more than {max_axes} axes.")
    if not np.isfinite(result).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return result


def whole_steps(name: str, duration: Any, dt: float, limit: int = limits.HORIZON_STEPS) -> int:
    """The number of steps in `duration`, which `dt` must divide."""
    exact = positive(name, duration) / dt
    remedy = f"Use a dt of at least {duration / limit:g}, or a shorter {name}."
    limits.check(f"The number of steps in {name}", exact - 1e-6, limit, remedy)
    steps = max(1, round(exact))
    if not math.isclose(exact, steps, rel_tol=1e-9):
        raise ValueError(
            f"dt={dt:g} does not divide {name}={duration:g}: that is {exact:.6g} steps. "
            f"Use dt={duration:g}/{steps}, or {name}={steps * dt:.12g}."
        )
    return steps


def actions(value: Any, shape: tuple[int, ...], labels: Labels | None) -> np.ndarray:
    """Check the type and shape only: on the fast path, the test of the bounds also catches NaN."""
    if labels is not None:
        value = in_order("The action", value, labels)
    try:
        result = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"The action must be an array of numbers of shape {shape}, not {value!r:.80}.") from None
    if result.shape != shape:
        raise ValueError(f"The action has shape {result.shape}. Pass a list or an array of shape {shape}.")
    return result


def finite_actions(value: np.ndarray) -> None:
    if not np.isfinite(value).all():
        raise ValueError("The action holds NaN or infinity. Pass finite numbers: has the policy diverged?")


def action_bounds(low: Any, high: Any, max_action: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest actions. `max_action` bounds a side that is None."""
    bound = math.inf if max_action is None else positive("max_action", max_action)
    sides = []
    for name, value, default in (("action_low", low, -bound), ("action_high", high, bound)):
        try:
            sides.append(np.broadcast_to(np.array(default if value is None else value, dtype=np.float64), size).copy())
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a number, or {size} of them, not {value!r:.80}.") from None
    if not (sides[0] < sides[1]).all():
        raise ValueError(
            f"action_low must lie below action_high, but they are {sides[0]} and {sides[1]}. "
            "Give a number for each action, or infinity. A side that you leave out is bounded by max_action."
        )
    return sides[0], sides[1]
