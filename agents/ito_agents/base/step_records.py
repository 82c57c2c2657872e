"""An environment's steps in the form that Stable-Baselines3's callbacks find in `self.locals`."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from ito_agents.base.environments import FromVecEnv
from ito_agents.experience.autoreset import autoreset_mode


class StepRecords:
    """Each copy's steps that no callback has seen yet. An autoreset's filler steps are left out, as SB3 has none."""

    def __init__(self, copies: int) -> None:
        self._queues: list[deque[dict[str, Any]]] = [deque() for _ in range(copies)]
        self._returns, self._lengths = np.zeros(copies), np.zeros(copies, dtype=int)

    @property
    def ready(self) -> int:
        """How often `pop` can be called."""
        return min(map(len, self._queues))

    @property
    def waiting(self) -> int:
        return sum(map(len, self._queues))

    def clear(self) -> None:
        for queue in self._queues:
            queue.clear()

    def restart(self, copy: int, observation: Any) -> None:
        self._returns[copy], self._lengths[copy] = 0.0, 0
        if (queue := self._queues[copy]) and queue[-1]["dones"]:
            queue[-1]["new_obs"] = np.array(observation)

    def add(self, copy: int, action: Any, result: Sequence[Any]) -> None:
        """`result` is what a single environment's `step` returns."""
        observation, reward, terminated, truncated, info = result
        observation, ended = np.array(observation), bool(terminated or truncated)
        info = {"TimeLimit.truncated": bool(truncated and not terminated), **info}
        self._returns[copy] += np.asarray(reward).item()
        self._lengths[copy] += 1
        if ended:
            info.setdefault("terminal_observation", info.get("final_obs", observation))
            info.setdefault("episode", {"r": float(self._returns[copy]), "l": int(self._lengths[copy])})
            self._returns[copy], self._lengths[copy] = 0.0, 0
        self._queues[copy].append(
            {"actions": np.array(action), "new_obs": observation, "rewards": reward, "dones": ended, "infos": info}
        )

    def pop(self) -> dict[str, Any]:
        """The next step of every copy: `actions`, `new_obs`, `rewards`, `dones` and `infos`, with a row for each."""
        steps = [queue.popleft() for queue in self._queues]
        columns = {name: [step[name] for step in steps] for name in steps[0]}
        return {name: column if name == "infos" else np.array(column) for name, column in columns.items()}


class _Single(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Any, records: StepRecords) -> None:
        super().__init__(env)
        self._records = records

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        result = self.env.reset(seed=seed, options=options)
        self._records.restart(0, result[0])
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._records.add(0, action, result)
        return result


class _Vector(gym.vector.VectorWrapper):
    def __init__(self, env: Any, records: StepRecords) -> None:
        super().__init__(env)
        self._records, self._has_fillers = records, autoreset_mode(env) is AutoresetMode.NEXT_STEP
        self._is_filler = np.zeros(env.num_envs, dtype=bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        copies = np.flatnonzero((options or {}).get("reset_mask", np.ones(self.num_envs))).tolist()
        result = self.env.reset(seed=seed, options=options)
        self._is_filler[copies] = False
        for copy in copies:
            self._records.restart(copy, result[0][copy])
        return result

    def step(self, actions: Any) -> Any:
        *columns, info = result = self.env.step(actions)
        for copy, row in enumerate(zip(*columns, strict=True)):
            if self._is_filler[copy]:
                self._records.restart(copy, row[0])
            else:
                own = self.env.infos[copy] if isinstance(self.env, FromVecEnv) else _info_of(info, copy)
                self._records.add(copy, actions[copy], (*row, own))
        self._is_filler = np.logical_or(*columns[2:]) & self._has_fillers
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
    return (_Vector if isinstance(env, gym.vector.VectorEnv) else _Single)(env, records)
