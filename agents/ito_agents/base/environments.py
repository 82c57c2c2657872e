"""What may stand for an environment: a Gymnasium one, its id, or a `VecEnv` of Stable-Baselines3."""

import difflib
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from ito_agents.core.precision import as_caller
from ito_agents.experience.clocks import step_length


def as_gymnasium(env: Any) -> Any:
    """The Gymnasium environment that `env` stands for. Anything else comes back as it is."""
    if isinstance(env, str):
        return as_caller(_made)(env)
    is_vec_env = all(hasattr(env, name) for name in ("step_async", "get_attr", "env_is_wrapped"))
    return FromVecEnv(env) if is_vec_env else env


def _made(env_id: str) -> gym.Env[Any, Any]:
    try:
        return gym.make(env_id)
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv):
        close = difflib.get_close_matches(env_id, gym.registry, n=1, cutoff=0.8)
        remedy = f"Did you mean {close[0]!r}?" if close else "Import the package that has it first, such as ito_envs."
        raise ValueError(f"No environment is registered as {env_id!r}. {remedy}") from None


class FromVecEnv(gym.vector.VectorEnv[Any, Any, Any]):
    """A `VecEnv` behind Gymnasium's interface. `infos` are those of the latest step, as the `VecEnv` gave them."""

    def __init__(self, vec_env: Any) -> None:
        if getattr(vec_env, "norm_obs", False) or getattr(vec_env, "norm_reward", False):
            raise ValueError(
                "VecNormalize keeps changing the units of time, states and rewards, which the metadata and the "
                "temperature refer to. Leave it out: networks scale their own data, and other families need no scaling."
            )
        self.vec_env, self.num_envs = vec_env, vec_env.num_envs
        self.metadata = {**vec_env.get_attr("metadata", [0])[0], "autoreset_mode": AutoresetMode.SAME_STEP}
        self.single_observation_space, self.single_action_space = vec_env.observation_space, vec_env.action_space
        self.observation_space = batch_space(vec_env.observation_space, self.num_envs)
        self.action_space = batch_space(vec_env.action_space, self.num_envs)
        self.envs = getattr(vec_env, "envs", [])  # if they are in this process, their time limit can be read
        self.infos: list[dict[str, Any]] = []

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:
            self.vec_env.seed(seed)
        self.vec_env.set_options(options)
        return self.vec_env.reset(), {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, ended, self.infos = self.vec_env.step(actions)
        truncated = ended & np.array([each.get("TimeLimit.truncated", False) for each in self.infos])
        info: dict[str, Any] = {}
        for copy, each in enumerate(self.infos):
            passed: dict[str, Any] = {"dt": step_length(each["dt"])} if "dt" in each else {}
            if ended[copy]:
                passed = {"final_obs": each["terminal_observation"], "final_info": passed}
            self._add_info(info, passed, copy)
        return observations, rewards, ended & ~truncated, truncated, info

    def close_extras(self, **keywords: Any) -> None:
        self.vec_env.close()
