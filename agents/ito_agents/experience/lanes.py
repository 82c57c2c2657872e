"""Any `Env` or `VectorEnv`, in any autoreset mode, as copies that step side by side."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from ito_agents.core.task import Task
from ito_agents.core.transitions import Transitions


class Position(NamedTuple):
    time: np.ndarray
    state: np.ndarray


class Lanes:
    """`position` is where each copy acts next. A copy whose episode ends starts another by itself."""

    def __init__(self, env: Any, task: Task) -> None:
        self._env, self._task = env, task
        self._is_vector = isinstance(env, gym.vector.VectorEnv)
        self.copies = env.num_envs if self._is_vector else 1
        self._mode = AutoresetMode(env.metadata.get("autoreset_mode", "NextStep")) if self._is_vector else None
        self.counts = np.zeros(self.copies, dtype=np.int64)
        self._filler = np.zeros(self.copies, dtype=bool)
        self._all_fresh = False

    def _locate(self, observations: Any) -> Position:
        rows = np.array(observations, dtype=np.float64).reshape(self.copies, -1)
        return Position(*self._task.split(rows, self.counts * self._task.dt))

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        observations, _ = self._env.reset(seed=seed, options=options or None)
        self.counts[:], self._filler[:], self._all_fresh = 0, False, True
        self.position = self._locate(observations)

    def start_episodes(self) -> None:
        """Put every copy at a start. If all have just restarted, a second reset would skip episodes."""
        if not self._all_fresh:
            self.reset()

    def move_to(self, states: np.ndarray, count: int, rng: np.random.Generator) -> None:
        """Resume through the protocol."""
        self.reset(seed=0)
        self._env.unwrapped.np_random = rng
        self._env.unwrapped.move_to(states, count)
        layer = self._env
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.wrappers.TimeLimit):
                layer._elapsed_steps = count  # type: ignore[assignment]
            layer = layer.env
        self.counts[:] = count
        self.position = self._locate(states)

    def step(self, actions: np.ndarray) -> Transitions:
        """One step of every copy, without the leading axis of steps."""
        if not np.isfinite(actions).all():
            raise FloatingPointError("the policy's actions are no longer finite")
        before, valid, carried_out = self.position, ~self._filler, self._task.for_env(actions)
        observations, reward, terminated, truncated, info = self._env.step(
            carried_out if self._is_vector else carried_out[0]
        )
        terminated = np.array(terminated, dtype=bool).reshape(self.copies)
        ended = terminated | truncated
        self.counts += valid
        self._all_fresh = False
        self.position = after = self._locate(observations)
        self._filler = np.zeros(self.copies, dtype=bool)
        if ended.any():
            if self._mode is AutoresetMode.SAME_STEP:
                rows = [info["final_obs"][i] if ended[i] else observations[i] for i in range(self.copies)]
                after = self._locate(rows)
            self._restart(ended, observations)
        reward = np.array(reward, dtype=np.float64).reshape(self.copies)
        return Transitions(*before, actions, reward, *after, terminated, ended, valid)

    def _restart(self, ended: np.ndarray, observations: Any) -> None:
        self.counts[ended] = 0
        if self._mode is AutoresetMode.SAME_STEP:
            self.position, self._all_fresh = self._locate(observations), bool(ended.all())
        elif ended.all():
            self.reset()
        elif self._mode is AutoresetMode.DISABLED:
            self.position = self._locate(self._env.reset(options={"reset_mask": ended.copy()})[0])
        else:
            self._filler = ended


def reset_options(task: Task, multiplier: Any, first_episode: int) -> dict[str, Any]:
    options: dict[str, Any] = {} if task.target is None else {"multiplier": float(multiplier)}
    return {**options, "episode": first_episode} if task.ordered_episodes else options
