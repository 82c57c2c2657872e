"""Checks of arguments, with errors that name them."""

import difflib
import math
import numbers
import traceback
from collections.abc import Collection
from typing import Any

import numpy as np

MOST_PARAMETERS = 10_000_000  # of one policy or critic


class DivergenceError(FloatingPointError):
    """Learning left the finite numbers. The agent keeps its last good parameters."""


def check_number(name: str, value: Any, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if number <= above or number < at_least:
        limit = f"above {above:g}" if number <= above else f"at least {at_least:g}"
        raise ValueError(f"{name} must be {limit}, not {value!r}.")
    return number


def check_count(name: str, value: Any, at_least: int = 1) -> int:
    if check_number(name, value, at_least=at_least) != int(value):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def check_size(what: str, parameters: int, remedy: str) -> None:
    if parameters > MOST_PARAMETERS:
        raise ValueError(f"{what} would have {parameters:,} parameters, and the limit is {MOST_PARAMETERS:,}. {remedy}")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value), choices, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise ValueError(f"Unknown {name} {value!r}. {hint}The choices are: {', '.join(choices)}.")
    return value


def check_output(part: str, value: Any, shape: tuple[int, ...] = ()) -> Any:
    """What a user's own part returns at one point. Another shape would broadcast into a wrong update."""
    if (found := getattr(value, "shape", ())) != shape:
        wanted = f"shape {shape}" if shape else "one number (index it, or sum it)"
        raise ValueError(f"At one point, the {part} has shape {found}. It must have {wanted}.")
    return value


def check_rows(name: str, value: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """Take one array of `shape`, or a batch of them. Returns flat rows, and whether it was one."""
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"The {name} must be an array of numbers of shape {shape}, not {value!r:.80}.") from None
    if shape not in (array.shape, array.shape[1:]):
        raise ValueError(f"The {name} has shape {array.shape}. Pass an array of shape {shape}, or a batch of them.")
    if not np.isfinite(array).all():
        raise ValueError(f"The {name} holds NaN or infinity. Pass finite numbers.")
    return array.reshape(-1, math.prod(shape)), array.shape == shape


def untraceable(error: Exception) -> ValueError:
    """For an `error` that JAX raised in a user's function: the line, and the change to make."""
    libraries = ("/jax/", "/numpy/", "/scipy/", "/ito_agents/", "/ito_envs/")
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not any(name in frame.filename.replace("\\", "/") for name in libraries)]
    where = f" in line {own[-1].lineno} of {own[-1].filename}: `{own[-1].line}`" if own else ""
    return ValueError(
        f"JAX cannot follow plain NumPy, math or `if`{where}. In a Diffusion, write xp = ito_envs.array_namespace(x), "
        "then xp.sin(x) for np.sin(x), xp.where(c, a, b) for `a if c else b`, and ito_envs.stack(a, b) for "
        "np.array([a, b]). Elsewhere, write jax.numpy for numpy."
    )
