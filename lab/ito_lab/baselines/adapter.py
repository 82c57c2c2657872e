"""A Gymnasium vector environment as Stable-Baselines3's `VecEnv`."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete, Space, Tuple
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from ito_agents.experience.runaways import LOOK_EVERY, RunawayWatch
from ito_envs import DiffusionVectorEnv
from ito_envs.purity import obstacle
from ito_lab.problems import Problem

_MOST_COPIES = 4096


def same_step_copies(problem: Problem, copies: int) -> VectorEnv:
    """Our native vector environment where that is the same problem. Other native ones cannot reset in the same step."""
    if copies > _MOST_COPIES:
        raise ValueError(f"A baseline takes at most {_MOST_COPIES:,} copies, not {copies:,}.")
    mode = AutoresetMode.SAME_STEP
    if obstacle(problem.env) is None:
        return DiffusionVectorEnv(problem.env.unwrapped, copies, autoreset_mode=mode)
    return SyncVectorEnv([lambda: problem.env, *[problem.new_env] * (copies - 1)], autoreset_mode=mode)


def _first_choice(space: Space[Any]) -> Any:
    return space.start if isinstance(space, Discrete | MultiDiscrete) else 0


def _from_zero(space: Space[Any], what: str) -> Space[Any]:
    """SB3 numbers choices from 0 whatever the space says, and takes them along one axis."""
    is_table = isinstance(space, MultiDiscrete) or (isinstance(space, MultiBinary) and what == "actions")
    if is_table and len(space.shape or ()) > 1:
        raise ValueError(
            f"The baselines need {what} along one axis, and {space} has shape {space.shape}. "
            "Flatten the space with a wrapper."
        )
    if isinstance(space, Discrete):
        return Discrete(space.n)
    return MultiDiscrete(space.nvec) if isinstance(space, MultiDiscrete) else space


class VecEnvAdapter(VecEnv):
    """Steps all copies in one call. `env` must reset in the same step, as SB3 does.

    The infos hold only what SB3's algorithms read. `total_reward` and `episodes` count over all copies.
    """

    def __init__(self, env: VectorEnv, restart_runaways: bool = False) -> None:
        if env.metadata.get("autoreset_mode") is not AutoresetMode.SAME_STEP:
            raise ValueError("Stable-Baselines3 resets in the same step. Use autoreset_mode=AutoresetMode.SAME_STEP.")
        if isinstance(env.single_observation_space, Dict | Tuple):
            raise ValueError("The baselines need observations that are arrays. Add Gymnasium's FlattenObservation.")
        self.env = env
        observations, actions = env.single_observation_space, env.single_action_space
        super().__init__(env.num_envs, _from_zero(observations, "observations"), _from_zero(actions, "actions"))
        self.metadata = dict(env.metadata)
        self.total_reward, self.episodes = 0.0, 0
        self._watch = RunawayWatch(dt=1.0) if restart_runaways else None  # its time is counted in steps

    def seen(self, observations: np.ndarray) -> np.ndarray:
        first = _first_choice(self.env.single_observation_space)
        return observations - first if np.any(first) else observations

    def played(self, actions: np.ndarray) -> np.ndarray:
        first = _first_choice(self.env.single_action_space)
        return actions + first if np.any(first) else actions

    def reset(self) -> np.ndarray:
        observations, _ = self.env.reset(seed=self._seeds[0], options=self._options[0] or None)
        self._reset_seeds()
        self._reset_options()
        self._before, self._ages, self._played = observations, np.zeros(self.num_envs), 0
        return self.seen(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = self.played(actions)

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        ended = terminated | truncated
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": cut} for cut in (truncated & ~terminated).tolist()]
        for copy in np.flatnonzero(ended):
            infos[copy]["terminal_observation"] = self.seen(info["final_obs"][copy])
        if (lost := self._runaways(observations, ended)).any():
            for copy in np.flatnonzero(lost):
                infos[copy] = {"TimeLimit.truncated": True, "terminal_observation": observations[copy].copy()}
            observations, ended = self.env.reset(options={"reset_mask": lost})[0], ended | lost
        self._before, self._ages = observations, np.where(ended, 0, self._ages + 1)
        self.total_reward += float(rewards.sum())
        self.episodes += int(ended.sum())
        return self.seen(observations), rewards.astype(np.float32), ended, infos

    def _runaways(self, observations: np.ndarray, ended: np.ndarray) -> np.ndarray:
        """The copies that the fitted agent would abandon."""
        self._played += 1
        if self._watch is None or self._played % LOOK_EVERY:
            return np.zeros_like(ended)
        before, after = (each.reshape(self.num_envs, -1) for each in (self._before, observations))
        step = SimpleNamespace(time=self._ages, state=before, next_state=np.where(ended[:, None], before, after))
        return self._watch.lost(step, ended)

    def close(self) -> None:
        self.env.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self._require_all(indices)
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any) -> list[Any]:
        self._require_all(indices)
        return [getattr(self.env, method_name)(*arguments, **keywords)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: Any) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("The copies of a vector environment cannot be changed one by one. Leave indices out.")
