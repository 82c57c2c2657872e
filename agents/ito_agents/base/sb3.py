"""Stable-Baselines3's callbacks, which are known by their methods alone.

They expect a call after each step of the environment, while agents learn in stretches of many steps. So the calls of
a stretch are made when it is over. All but the last see the agent as it was before the stretch, as PPO's do within
a rollout.
"""

import dataclasses
import os
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gymnasium.vector import AsyncVectorEnv

from ito_agents.base.environments import FromVecEnv
from ito_agents.base.settings import SB3_SETTINGS
from ito_agents.base.step_records import StepRecords, recording
from ito_agents.experience.connection import Connection

_READ_LOCALS = ("StopTrainingOnMaxEpisodes", "ConvertCallback")  # of SB3's own; a user's may always
_ROUND_NUMBER = 100  # of steps, at whose multiples a user's callback is likely to act
_FREQUENCIES = ("eval_freq", "save_freq")

Indices = int | Iterable[int] | None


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
        self._is_remote = isinstance(getattr(env, "unwrapped", None), AsyncVectorEnv)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_env"), name)

    def _owners(self, name: str, indices: Indices) -> list[Any]:
        """For each chosen copy, its outermost layer that has `name`, or else the copy itself."""

        def owner(env: Any) -> Any:
            return env if hasattr(env, name) else owner(env.env) if hasattr(env, "env") else None

        return [owner(self.envs[index]) or self.envs[index] for index in self._chosen(indices)]

    def _chosen(self, indices: Indices) -> list[int]:
        chosen = range(self.num_envs) if indices is None else indices
        return list(chosen) if isinstance(chosen, Iterable) else [chosen]

    def _refuse_a_part(self, indices: Indices) -> None:
        if len(set(map(id, self.envs))) < self.num_envs and len(set(self._chosen(indices))) < self.num_envs:
            raise ValueError('These copies can only be changed together. Make them with vectorization_mode="sync".')

    def get_attr(self, attr_name: str, indices: Indices = None) -> list[Any]:
        if self._is_remote:
            values = self._env.unwrapped.get_attr(attr_name)
            return [values[index] for index in self._chosen(indices)]
        return [getattr(each, attr_name) for each in self._owners(attr_name, indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Indices = None) -> None:
        self._refuse_a_part(indices)
        if self._is_remote:
            self._env.unwrapped.set_attr(attr_name, [value] * self.num_envs)
        for each in () if self._is_remote else self._owners(attr_name, indices):
            setattr(each, attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Indices = None, **keywords: Any) -> list[Any]:
        self._refuse_a_part(indices)
        if self._is_remote:
            return list(self._env.unwrapped.call(method_name, *arguments, **keywords))
        methods = dict.fromkeys(self.get_attr(method_name, indices))  # native copies share one
        return [method(*arguments, **keywords) for method in methods]


class Model:
    """The agent as a callback's `model`. Its `num_timesteps` moves on at every call."""

    def __init__(self, agent: Any, copies: int) -> None:
        env = agent.env.vec_env if isinstance(agent.env, FromVecEnv) else _TrainingEnv(agent.env, copies)
        vars(self).update(
            agent=agent, num_timesteps=agent.num_timesteps, n_envs=copies, ep_info_buffer=deque(maxlen=100), _env=env
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            vars(self)[name] = value
        elif name != "temperature" and name in {*self.agent.settings, *SB3_SETTINGS, "lr_schedule"}:
            advice = SB3_SETTINGS.get(name, "Stop, save the agent, and pass the new setting to load.")
            raise ValueError(f"A callback cannot set model.{name}. {advice}")
        else:
            setattr(self.agent, name, value)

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
        self._records, self._is_recording = StepRecords(copies), False
        family = list(_with_children(callbacks))
        self._reads_locals = any(map(_may_read_locals, family))
        self._periodic = [(each, name) for each in family for name in _FREQUENCIES if getattr(each, name, 0) > 0]
        self._calls_left = 0
        self._goes_on = True

    def adapted(self, connection: Connection, may_change_engine: bool) -> Connection:
        """`connection`, with stretches that end where a callback is due, and with its steps recorded if need be."""
        self._is_recording = self._reads_locals and (connection.engine == "gym" or may_change_engine)
        if self._is_recording:
            connection = dataclasses.replace(connection, env=recording(connection.env, self._records), engine="gym")
        return dataclasses.replace(connection, listener=self)

    def next_stop(self, done: int, until: int) -> int:
        """A callback counts its own calls, wherever the agent's steps stood at the first."""
        copies = self._model.n_envs
        waits = [getattr(each, name) - each.n_calls % getattr(each, name) for each, name in self._periodic]
        if self._reads_locals:
            waits.append(_ROUND_NUMBER - done // copies % _ROUND_NUMBER)
        return min([until, *(done + max(1, int(calls) * copies - self._records.waiting) for calls in waits)])

    def forget_steps(self) -> None:
        self._records.clear()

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
        self._calls_left = self._records.ready if self._is_recording else (steps - model.num_timesteps) // model.n_envs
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
        if self._is_recording:
            step = self._records.pop()
            self._model.ep_info_buffer.extend(info["episode"] for info in step["infos"] if "episode" in info)
            for callback in self._callbacks:
                callback.update_locals(step)
        for callback in self._callbacks:
            self._goes_on = bool(callback.on_step()) and self._goes_on

    def last_turns(self, is_seen: bool) -> None:
        """Let those that evaluate or save act on the final policy, unless the last call showed it to them."""
        steps = self._model.num_timesteps = self._model.agent.num_timesteps
        for callback, name in self._periodic:
            calls, frequency = callback.n_calls, getattr(callback, name)
            if not (is_seen and callback.num_timesteps == steps and calls % frequency == 0):
                callback.n_calls = calls - calls % frequency + frequency - 1
                callback.on_step()
                callback.n_calls = calls

    def end(self) -> None:
        for callback in self._callbacks:
            callback.on_training_end()
