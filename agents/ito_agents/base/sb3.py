"""Stable-Baselines3's callbacks, which are known by their methods alone.

They expect a call after each step of the environment, while agents learn in stretches of many steps. So the calls of
a stretch are made when it is over. All but the last see the agent as it was before the stretch, as PPO's do within
a rollout.
"""

import dataclasses
import math
import os
import warnings
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ito_agents.base.environments import FromVecEnv
from ito_agents.base.step_records import StepRecords, recording
from ito_agents.experience.connection import Connection

_READ_LOCALS = ("StopTrainingOnMaxEpisodes", "ConvertCallback")  # of SB3's own; a user's may always
_ROUND_NUMBER = 100  # of steps, at whose multiples a user's callback is likely to act


def is_sb3_callback(callback: Any) -> bool:
    return hasattr(callback, "init_callback") and hasattr(callback, "on_step")


def _with_children(callbacks: list[Any]) -> Iterator[Any]:
    for callback in filter(is_sb3_callback, callbacks):
        yield callback
        single = [getattr(callback, name, None) for name in ("callback", "callback_on_new_best")]
        yield from _with_children([*single, *getattr(callback, "callbacks", ())])


def _may_read_locals(callback: Any) -> bool:
    kind = type(callback)
    return kind.__name__ in _READ_LOCALS or not kind.__module__.startswith("stable_baselines3.")


class _TrainingEnv:
    """A Gymnasium environment with those methods of a `VecEnv` that callbacks use."""

    def __init__(self, env: Any, copies: int) -> None:
        self.num_envs, self._env = copies, env
        self.envs = getattr(getattr(env, "unwrapped", None), "envs", [env] * copies)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_env"), name)

    def get_attr(self, name: str) -> list[Any]:
        return [getattr(env if hasattr(env, name) else env.unwrapped, name) for env in self.envs]

    def env_method(self, name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        methods = dict.fromkeys(self.get_attr(name))  # the copies of a native vector environment share one
        return [method(*arguments, **keywords) for method in methods]


class Model:
    """The agent as a callback's `model`. Its `num_timesteps` moves on at every call."""

    def __init__(self, agent: Any, copies: int) -> None:
        self.agent, self.num_timesteps, self.n_envs = agent, agent.num_timesteps, copies
        self.ep_info_buffer: deque[dict[str, float]] = deque(maxlen=100)
        self._env = agent.env.vec_env if isinstance(agent.env, FromVecEnv) else _TrainingEnv(agent.env, copies)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("agent"), name)

    def get_env(self) -> Any:
        return self._env

    def get_vec_normalize_env(self) -> None:
        return None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Name the file as SB3 would."""
        self.agent.save(path if Path(path).suffix else f"{path}.zip")


class SB3Callbacks:
    """Calls `callbacks` once for each step of the environment's `copies`."""

    def __init__(self, callbacks: list[Any], agent: Any, copies: int) -> None:
        self._callbacks, self._model = callbacks, Model(agent, copies)
        self._records = StepRecords(copies)
        self._calls_left = 0
        self._goes_on = True

    def adapted(self, connection: Connection, may_change_engine: bool) -> Connection:
        """`connection`, with stretches that end where a callback is due, and with its steps recorded if need be."""
        family = list(_with_children(self._callbacks))
        due = [getattr(each, name, 0) for each in family for name in ("eval_freq", "save_freq")]
        if any(map(_may_read_locals, family)):
            due.append(_ROUND_NUMBER)
            if connection.engine == "gym" or may_change_engine:
                connection = dataclasses.replace(connection, env=recording(connection.env, self._records), engine="gym")
        every = math.gcd(*(int(calls) for calls in due if calls > 0))
        return dataclasses.replace(connection, longest_stretch=every * connection.copies or None)

    def start(self, **local_variables: Any) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Training and eval env are not of the same type")  # ours is no VecEnv
            for callback in self._callbacks:
                callback.init_callback(self._model)
        for callback in self._callbacks:
            callback.on_training_start({"self": self._model, **local_variables}, {})

    def before_update(self, steps: int) -> None:
        """Make all calls but the last of the stretch that ends at `steps`."""
        model = self._model
        self._calls_left = len(self._records.steps) or (steps - model.num_timesteps) // model.n_envs
        for callback in self._callbacks:
            callback.on_rollout_start()
        while self._calls_left > 1 and self._goes_on:
            self._call(steps)

    def after_update(self, steps: int) -> bool:
        """Make the last call. Returns whether learning goes on."""
        if self._calls_left and self._goes_on:
            self._call(steps)
        for callback in self._callbacks:
            callback.on_rollout_end()
        return self._goes_on

    def _call(self, last_step: int) -> None:
        # That is a step of each copy, unless some have finished their episodes and wait for the others.
        self._model.num_timesteps += (last_step - self._model.num_timesteps) // self._calls_left
        self._calls_left -= 1
        if self._records.steps:
            step = self._records.steps.popleft()
            self._model.ep_info_buffer.extend(info["episode"] for info in step["infos"] if "episode" in info)
            for callback in self._callbacks:
                callback.update_locals(step)
        for callback in self._callbacks:
            self._goes_on = bool(callback.on_step()) and self._goes_on

    def end(self) -> None:
        for callback in self._callbacks:
            callback.on_training_end()
