"""Agents compute in float64. Their callers' code keeps the precision that the caller chose for JAX."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

_callers_choice: ContextVar[bool] = ContextVar("callers_choice")


def _choice() -> bool:
    return _callers_choice.get(jax.config.values["jax_enable_x64"])


def in_float64(function: Function) -> Function:
    """Compute in float64 without touching JAX's global setting."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        token = _callers_choice.set(_choice())
        try:
            with jax.enable_x64(True):
                return function(*arguments, **keywords)
        finally:
            _callers_choice.reset(token)

    return cast(Function, wrapped)


def as_caller(function: Function) -> Function:
    """For an environment's or a callback's code: `function`, under the setting that held outside `in_float64`."""
    choice = _choice()

    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(choice):
            return function(*arguments, **keywords)

    return cast(Function, wrapped)
