"""How long an environment's steps are, and whether they take the time that its metadata says."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv

from ito_agents.core.task import Task

_TOLERANCE, _SINGLE_PRECISION = 0.01, 1e-6
# Copies in other processes can only be asked for the names of their layers, outermost first.
_TIMING = re.compile(r"<(ContinuousTime|IrregularSteps)<|<(RepeatAction|MaxAndSkip\w+|AtariPreprocessing)<")
_HOLDING = (
    "To hold each action for n steps, use ito_wrappers.IrregularSteps(env, n, shortest=n) instead. Or state the true "
    "step outside that wrapper, with ito_wrappers.ContinuousTime(env, dt=..., discount_rate=...)."
)


def bad_length(dt: Any) -> ValueError:
    return ValueError(f"info['dt'] is the length of the step, so it must be a finite number above zero, not {dt!r}.")


def step_length(given: Any) -> float:
    """What a single environment gave as `info["dt"]`, checked."""
    try:
        dt = given if type(given) is float else np.asarray(given, dtype=float).item()
    except (TypeError, ValueError):
        raise bad_length(given) from None
    if not 0 < dt < math.inf:
        raise bad_length(given)
    return dt


class _FloatLengths(gym.Wrapper[Any, Any, Any, Any]):
    def step(self, action: Any) -> Any:
        *others, info = self.env.step(action)
        return *others, {**info, "dt": step_length(info["dt"])} if "dt" in info else info


def with_float_lengths(env: Any) -> Callable[[Any], Any]:
    """`env.step`. Gymnasium gives all copies' `info["dt"]` the type of the first, so a 1 would turn a 1.7 into 1."""
    core = env.unwrapped

    def in_this_process(actions: Any) -> Any:
        core.envs = wrapped
        try:
            return env.step(actions)
        finally:
            core.envs = copies

    def in_others(actions: Any) -> Any:
        info = (result := env.step(actions))[-1]
        if any(np.asarray(each.get("dt", 0.0)).dtype.kind in "iu" for each in (info, info.get("final_info", {}))):
            raise ValueError(
                "A copy gave an integer as info['dt'], and an AsyncVectorEnv then rounds down the other copies' "
                "lengths. Report float(dt)."
            )
        return result

    if isinstance(core, SyncVectorEnv):
        copies, wrapped = core.envs, [_FloatLengths(each) for each in core.envs]
        return in_this_process
    return in_others if isinstance(core, AsyncVectorEnv) and core.num_envs > 1 else env.step


def _layers(env: Any) -> list[Any]:
    """From the outside in, and on into the first copy of a vector environment."""
    is_wrapper = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
    inner = [env.env] if is_wrapper else getattr(env, "envs", [])[:1]
    return [env, *(layer for each in inner for layer in _layers(each))]


def _declares(layer: Any, dt: float) -> bool:
    said = layer.metadata.get("dt"), getattr(layer, "dt", None), getattr(layer, "tau", None)
    is_irregular = layer.metadata.get("irregular_steps", False)  # then its info overrides any other layer's dt
    return is_irregular or any(isinstance(each, int | float) and each == dt for each in said)


def _first_length(info: Any, task: Task) -> float:
    """The length that the first copy's step claims. A list is the info of a `VecEnv`."""
    info = info[0] if isinstance(info, list) else info
    return float(np.ravel(info["dt"])[0]) if "dt" in info and np.ravel(info.get("_dt", True))[0] else task.dt


@contextlib.contextmanager
def _listening(layer: Any, infos: list[Any]) -> Iterator[None]:
    """Gather the info of each step that `layer` takes meanwhile."""
    step, is_own = layer.step, "step" in vars(layer)

    def heard(action: Any) -> Any:
        infos.append((result := step(action))[-1])
        return result

    layer.step = heard
    try:
        yield
    finally:
        del layer.step
        if is_own:
            layer.step = step


def refuse_repeats(layers: str) -> None:
    """For an environment whose steps cannot be counted. `layers` is what `str` gives of it."""
    if (found := _TIMING.search(layers)) and found[2]:
        raise ValueError(f"{found[2]} takes several steps at once, which metadata['dt'] leaves out. {_HOLDING}")


def checked_step(env: Any, task: Task, step: Callable[[], Any], time: float) -> Any:
    """Take `step`, for which the first copy stands at `time`. Refuse a wrapper that changes time without saying so."""
    layers, infos = _layers(env), list[Any]()
    source = next((layer for layer in reversed(layers) if _declares(layer, task.dt)), env)
    if source is layers[-1] and isinstance(source, AsyncVectorEnv):
        refuse_repeats(source.call("__str__")[0])
    elif source is layers[-1] and hasattr(source, "vec_env"):
        refuse_repeats(source.vec_env.env_method("__str__")[0])
    with _listening(source, infos):
        observation, _, terminated, truncated, info = result = step()
    if np.ravel(terminated)[0] or np.ravel(truncated)[0]:  # the step may be cut short, or followed by a reset
        return result
    claimed, taken = _first_length(info, task), sum(_first_length(each, task) for each in infos)
    if len(infos) > 1 and not math.isclose(taken, claimed, rel_tol=_TOLERANCE):
        raise ValueError(
            f"A step is said to last {claimed:g}, but a wrapper takes {len(infos)} of the environment's steps in it, "
            f"which last {taken:g}. {_HOLDING}"
        )
    if task.time_index is not None:
        advance = float(np.ravel(observation)[task.time_index]) - time
        if abs(advance - claimed) > _TOLERANCE * claimed + _SINGLE_PRECISION * abs(time):
            raise ValueError(
                f"The metadata says that entry {task.time_index} of the observation is the time, but it moved by "
                f"{advance:g} in a step of {claimed:g}. A wrapper may rescale, delay or stack the observations. Leave "
                "it out, or put ito_wrappers.ContinuousTime(env, horizon=...) outside it, which adds a true clock."
            )
    return result
