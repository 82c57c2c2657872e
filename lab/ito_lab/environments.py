"""Making environments from an id and plain arguments, with errors that a user can act on."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

import ito_envs  # noqa: F401 (registers the ids)
import ito_wrappers.vector
from ito_wrappers import ContinuousTime

WRAPPER_KEY = "continuous_time"  # an argument of any environment: a dict of `ContinuousTime`'s keywords


def _check_names(owner: str, function: Callable[..., Any], names: Any, also: tuple[str, ...] = ()) -> None:
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    known = [name for name in parameters if name != "env"]
    for name in names:
        if name not in (*known, *also):
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise ValueError(f"{owner} has no argument {name!r}. {hint}It takes: {', '.join(known)}.")


def _make(env_id: str, arguments: Mapping[str, Any], make: Callable[..., Any], wrapper: Callable[..., Any]) -> Any:
    arguments = dict(arguments)
    wrapping = arguments.pop(WRAPPER_KEY, None)
    spec = gym.registry.get(env_id.rpartition(":")[2])
    try:
        if spec is not None and spec.entry_point is not None:
            creator = spec.entry_point if callable(spec.entry_point) else load_env_creator(spec.entry_point)
            _check_names(env_id, creator, arguments, also=("max_episode_steps", "autoreset_mode"))
        env = make(env_id, **arguments)
    except (gym.error.Error, ModuleNotFoundError, TypeError) as error:
        raise ValueError(f"Cannot make {env_id!r}: {error} (Ours are MeanVariance-v0 and ErgodicLQ-v0.)") from None
    if wrapping is None:
        return env
    if not isinstance(wrapping, Mapping):
        raise ValueError(f"""{WRAPPER_KEY} must be a dict, such as {{"dt": 0.05, "discount_rate": 1}}.""")
    _check_names(WRAPPER_KEY, ContinuousTime, wrapping)
    return wrapper(env, **wrapping)


def make_env(env_id: str, arguments: Mapping[str, Any]) -> gym.Env[Any, Any]:
    return _make(env_id, arguments, gym.make, ContinuousTime)


def make_vector_env(env_id: str, arguments: Mapping[str, Any], num_envs: int) -> gym.vector.VectorEnv:
    """Native where the environment has such a form."""

    def make(env_id: str, **arguments: Any) -> gym.vector.VectorEnv:
        return gym.make_vec(env_id, num_envs, **arguments)

    return _make(env_id, arguments, make, ito_wrappers.vector.ContinuousTime)
