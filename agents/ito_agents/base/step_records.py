"""An environment's steps in the form that Stable-Baselines3's callbacks find in `self.locals`."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from ito_agents.base.environments import FromVecEnv


class StepRecords:
    """`steps` holds `actions`, `new_obs`, `rewards`, `dones` and `infos` for each step, with a row per copy."""

    def __init__(self, copies: int) -> None:
        self.steps: deque[dict[str, Any]] = deque()
        self._returns, self._lengths = np.zeros(copies), np.zeros(copies, dtype=int)

    def restart(self, copies: Any) -> None:
        self._returns[copies], self._lengths[copies] = 0.0, 0

    def add(self, actions: Any, observations: Any, rewards: Any, ended: Any, cut: Any, infos: list[Any]) -> None:
        observations, rewards, ended = np.array(observations), np.array(rewards), np.array(ended)
        infos = [{"TimeLimit.truncated": bool(is_cut), **info} for is_cut, info in zip(cut, infos, strict=True)]
        self._returns += rewards
        self._lengths += 1
        for copy in np.flatnonzero(ended):
            infos[copy].setdefault("terminal_observation", infos[copy].get("final_obs", observations[copy]))
            infos[copy].setdefault("episode", {"r": float(self._returns[copy]), "l": int(self._lengths[copy])})
        self.restart(ended)
        self.steps.append(
            {"actions": np.array(actions), "new_obs": observations, "rewards": rewards, "dones": ended, "infos": infos}
        )


class _Single(gym.Wrapper[Any, Any, Any, Any]):
    records: StepRecords

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        self.records.restart(0)
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = result = self.env.step(action)
        ended, cut = terminated or truncated, truncated and not terminated
        self.records.add([action], [observation], [reward], [ended], [cut], [info])
        return result


class _Vector(gym.vector.VectorWrapper):
    records: StepRecords

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        self.records.restart((options or {}).get("reset_mask", slice(None)))
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = result = self.env.step(actions)
        is_vec_env = isinstance(self.env, FromVecEnv)
        infos = self.env.infos if is_vec_env else [_info_of(info, copy) for copy in range(self.num_envs)]  # type: ignore[attr-defined]
        self.records.add(actions, observations, rewards, terminated | truncated, truncated & ~terminated, infos)
        return result


def _info_of(info: dict[str, Any], copy: int) -> dict[str, Any]:
    """One copy's part of a vector environment's info, in which `_key` says which copies have `key`."""
    return {
        key: _info_of(value, copy) if isinstance(value, dict) else value[copy] if np.ndim(value) else value
        for key, value in info.items()
        if not key.startswith("_") and (f"_{key}" not in info or info[f"_{key}"][copy])
    }


def recording(env: Any, records: StepRecords) -> Any:
    """`env`, wrapped so that it adds each of its steps to `records`."""
    wrapped = _Vector(env) if isinstance(env, gym.vector.VectorEnv) else _Single(env)
    wrapped.records = records
    return wrapped
