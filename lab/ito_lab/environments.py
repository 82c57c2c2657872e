"""Making environments from an id or a user's file and plain arguments, with errors that a user can act on."""

import difflib
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv

import ito_wrappers.vector
from ito_envs import DiffusionEnv, DiffusionVectorEnv
from ito_envs.purity import obstacle
from ito_lab import user_code
from ito_wrappers import ContinuousTime

WRAPPER_KEY = "continuous_time"  # an argument of any environment: a dict of `ContinuousTime`'s keywords
_FIRST_BOUNDS = {"ito_envs.mean_variance:MeanVarianceEnv": 100.0, "ito_envs.linear_quadratic:ErgodicLQEnv": 10.0}


def _check_names(owner: str, function: Callable[..., Any], names: Any, also: tuple[str, ...] = ()) -> None:
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    known = [name for name in parameters if name != "env"]
    for name in names:
        if name not in (*known, *also):
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise ValueError(f"{owner} has no argument {name!r}. {hint}It takes: {', '.join(known) or 'none'}.")


def _registered(env_id: str, arguments: dict[str, Any], make: Callable[..., Any]) -> Any:
    if env_id.endswith(".py"):
        raise ValueError(f"Name the function in {env_id} that makes the environment, as in {env_id}:make.")
    spec = gym.registry.get(env_id.rpartition(":")[2])
    try:
        if spec is not None and spec.entry_point is not None:
            creator = spec.entry_point if callable(spec.entry_point) else load_env_creator(spec.entry_point)
            _check_names(env_id, creator, arguments, also=("max_episode_steps", "autoreset_mode"))
        return make(env_id, **arguments)
    except (gym.error.Error, ModuleNotFoundError, TypeError) as error:
        raise ValueError(f"Cannot make {env_id!r}: {error} (`itogym envs` lists ours.)") from None


def _from_file(name: str, arguments: dict[str, Any]) -> gym.Env[Any, Any]:
    make = user_code.load(name)
    if not callable(make):
        raise ValueError(f"{name} must be a function that returns a new environment, not {make!r:.60}.")
    _check_names(name, make, arguments)
    with user_code.blamed_on(name):
        env = make(**arguments)
    if not isinstance(env, gym.Env):
        raise ValueError(
            f"{name} returned {type(env).__name__}, not an environment. End it with: return DiffusionEnv(...)"
        )
    return env


def _copies_from_file(name: str, arguments: dict[str, Any], num_envs: int) -> VectorEnv:
    mode = arguments.pop("autoreset_mode", AutoresetMode.NEXT_STEP)
    first = _from_file(name, arguments)
    if isinstance(first, DiffusionEnv) and obstacle(first) is None:
        return DiffusionVectorEnv(first, num_envs, autoreset_mode=mode)
    first.close()
    copies = SyncVectorEnv([lambda: _from_file(name, arguments)] * num_envs, autoreset_mode=mode)
    if num_envs > 1 and copies.envs[0].unwrapped is copies.envs[1].unwrapped:
        raise ValueError(f"{name} returns the same environment at every call. Build a new one inside the function.")
    return copies


def _wrapped(make: Callable[[dict[str, Any]], Any], arguments: Mapping[str, Any], wrapper: Callable[..., Any]) -> Any:
    arguments = dict(arguments)
    wrapping = arguments.pop(WRAPPER_KEY, None)
    if wrapping is None:
        return make(arguments)
    if not isinstance(wrapping, Mapping):
        raise ValueError(f"""{WRAPPER_KEY} must be a dict, such as {{"dt": 0.05, "discount_rate": 1}}.""")
    _check_names(WRAPPER_KEY, ContinuousTime, wrapping)
    return wrapper(make(arguments), **wrapping)


def _has_parts(space: gym.Space[Any]) -> bool:
    return isinstance(space, gym.spaces.Dict | gym.spaces.Tuple)


def make_env(env_id: str, arguments: Mapping[str, Any]) -> gym.Env[Any, Any]:
    """`env_id` is a registered id, or `problem.py:make`, which runs that file: vet a stored one with `stored_id`."""

    def make(own: dict[str, Any]) -> gym.Env[Any, Any]:
        env = _from_file(env_id, own) if user_code.is_file_name(env_id) else _registered(env_id, own, gym.make)
        return gym.wrappers.FlattenObservation(env) if _has_parts(env.observation_space) else env

    return _wrapped(make, arguments, ContinuousTime)


def make_vector_env(env_id: str, arguments: Mapping[str, Any], num_envs: int) -> VectorEnv:
    """Native where the environment has such a form."""

    def make(own: dict[str, Any]) -> VectorEnv:
        if user_code.is_file_name(env_id):
            env = _copies_from_file(env_id, own, num_envs)
        else:
            env = _registered(env_id, own, partial(gym.make_vec, num_envs=num_envs))
        return gym.wrappers.vector.FlattenObservation(env) if _has_parts(env.single_observation_space) else env

    return _wrapped(make, arguments, ito_wrappers.vector.ContinuousTime)


def short_name(name: str) -> str:
    """An environment's or an agent's name, as part of a folder's."""
    name = Path(user_code.split(name)[0]).stem if user_code.is_file_name(name) else name.rpartition(":")[2]
    return re.sub(r"[^\w.-]+", "-", name)


def with_first_bounds(env_id: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a folder of version 1, with the bound on actions that was then the default spelt out."""
    bare = env_id.rpartition(":")[2]
    specs = [spec for spec in gym.registry.values() if bare in (spec.id, spec.name) and "max_action" not in spec.kwargs]
    bound = _FIRST_BOUNDS.get(str(specs[0].entry_point)) if specs else None
    return arguments if bound is None else {"max_action": bound, **arguments}


def _comes_from(folder: Path, module: str) -> bool:
    """Whether importing `module` would run a file in `folder`. Nothing is imported to find out."""
    top, *rest = module.split(".")
    spec = importlib.util.find_spec(top) if top else None
    while spec is not None:
        if spec.has_location and Path(spec.origin or "").parent.resolve().is_relative_to(folder.resolve()):
            return True
        inside = list(spec.submodule_search_locations or ())
        spec = PathFinder.find_spec(rest.pop(0), inside) if rest and inside else None
    return False


def _is_only_at_hand(module: str) -> bool:
    """Whether `module` is not installed, but found because `python -m ito_lab` looks in the current folder."""
    top = module.partition(".")[0]
    has_current_folder = getattr(sys.modules["__main__"], "__package__", None) == "ito_lab" and not sys.flags.safe_path
    return has_current_folder and bool(PathFinder.find_spec(top, sys.path[:1])) and os.getcwd() not in sys.path[1:]


def stored_id(env_id: str, folder: Path) -> str | None:
    """The id under which an environment that `folder` names is safe to make, or None if it would run a file.

    Gymnasium imports the module in `module:Name-v0`. That is left out if the id is registered already.
    """
    if user_code.is_file_name(env_id):
        return None
    module, _, bare = env_id.rpartition(":")
    if not module or any(bare in (known, known.rpartition("-v")[0]) for known in gym.registry):
        return bare
    if _comes_from(folder, module) or _is_only_at_hand(module):
        return None
    print(f"Importing the module {module!r}, which {folder} names as the home of {bare!r}.", file=sys.stderr)
    return env_id
