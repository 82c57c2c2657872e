"""Many copies of a diffusion, stepped as one array."""

import copy
from collections import deque
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ito_envs import checks
from ito_envs.env import DiffusionEnv
from ito_envs.rendering import TRAIL_STEPS
from ito_envs.simulator import overflow_error


class DiffusionVectorEnv(VectorEnv):
    """`num_envs` copies of `env` that share one random generator and one multiplier.

    All three autoreset modes work. `max_episode_steps` truncates as `TimeLimit` would.
    """

    def __init__(
        self,
        env: DiffusionEnv,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
    ) -> None:
        if not isinstance(env, DiffusionEnv):
            raise ValueError(f"env must be an unwrapped DiffusionEnv, not {env}. Pass env.unwrapped.")
        self.single_env = env
        self.num_envs = checks.count("num_envs", num_envs)
        self.simulator = env.simulator
        if max_episode_steps is not None:
            limit = checks.count("max_episode_steps", max_episode_steps)
            limit = min(limit, self.simulator.truncation_steps or limit)
            self.simulator = replace(self.simulator, truncation_steps=limit)
        self.render_mode = env.render_mode
        self.metadata = {**copy.deepcopy(env.metadata), "autoreset_mode": AutoresetMode(autoreset_mode)}
        self.single_observation_space, self.single_action_space = env.observation_space, env.action_space
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self.action_space = batch_space(env.action_space, self.num_envs)

        self._mode = self.metadata["autoreset_mode"]
        self._dt = env.metadata["dt"]
        self._bound = float(env.action_space.high[0])  # type: ignore[attr-defined]
        self._action_shape = (self.num_envs, env.diffusion.action_size)
        self._copies = np.arange(self.num_envs)
        self._states = np.tile(self.simulator.initial_state, (self.num_envs, 1))
        self._counts = np.zeros(self.num_envs, dtype=np.int64)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._started = False
        self._next_episode = 0
        self._noise_size = env.diffusion.noise_size or self._states.shape[1]
        self._noise = np.zeros((self.num_envs, self.simulator.horizon_steps or 0, self._noise_size))
        self._trail: deque[np.ndarray] = deque(maxlen=(self.simulator.horizon_steps or TRAIL_STEPS) + 1)
        self._check_broadcasting()

    def _check_broadcasting(self) -> None:
        """A function that indexes `state[0]` works on one copy and would silently mix up many."""
        simulator, rng = self.simulator, np.random.default_rng(0)
        sizes = (self._states.shape[1], self._action_shape[1], self._noise_size)
        copies = max(sizes) + 1
        states, actions, noise = (rng.uniform(0.01, 0.1, (copies, size)) for size in sizes)
        inputs = (np.arange(copies) * self._dt, simulator.initial_state + states, actions, noise)

        def outcome(t: Any, state: np.ndarray, action: np.ndarray, noise: np.ndarray) -> np.ndarray:
            state, reward = simulator.transition(simulator.params, t, state, action, noise)
            return state + np.asarray(reward + simulator.terminal_reward(simulator.params, state))[..., None]

        with np.errstate(all="ignore"):
            one_by_one = np.array([outcome(*row) for row in zip(*inputs, strict=True)])
            try:
                together = outcome(*inputs)
                agree = together.shape == one_by_one.shape and np.allclose(together, one_by_one, equal_nan=True)
            except (ValueError, IndexError, TypeError):
                agree = False
        if not agree:
            raise ValueError(
                "The diffusion's functions give other results on many copies than on one. Index the last axis, as in "
                "state[..., 0] (t has one entry per copy), or use gymnasium.vector.SyncVectorEnv."
            )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        if seed is not None and not isinstance(seed, int):
            raise ValueError(f"The copies share one generator, so seed must be one Python int, not {seed!r:.80}.")
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, one per copy.")
        if not mask.all() and ("multiplier" in options or not self._started):
            raise ValueError("The first reset, and one that sets the multiplier, cover all copies. Drop reset_mask.")
        super().reset(seed=seed)
        self.simulator, self._next_episode = self.simulator.after_reset(seed, options, self._next_episode)
        self._started = True
        self._restart(mask)
        self._record(replace_last=True)
        return self._observations(), {}

    def move_to(self, state: np.ndarray, count: int) -> None:
        """Continue from `state`, one row per copy, `count` steps into the episode."""
        self._states = np.array(state)
        self._counts[:], self._ended[:], self._started = count, False, True
        self._trail.clear()
        self._record()

    def _restart(self, mask: np.ndarray) -> None:
        simulator, episodes = self.simulator, int(mask.sum())
        self._states[mask], self._counts[mask], self._ended[mask] = simulator.initial_state, 0, False
        if simulator.horizon_steps is not None:
            noise = simulator.draw_noise(self.np_random, self._next_episode, episodes, simulator.horizon_steps)
            self._noise[mask] = noise
        self._next_episode += episodes

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        filler = self._ended.copy() if self._ended.any() else None
        if not self._started or (filler is not None and self._mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("An episode has ended, or has not begun. Call reset() before step().")
        actions = checks.actions(actions, self._action_shape)
        if filler is not None:
            actions = np.where(filler[:, None], 0.0, actions)
        clipped = np.zeros(self.num_envs, dtype=bool)
        if not np.abs(actions).max() < self._bound:
            checks.finite_actions(actions)
            clipped = (np.abs(actions) > self._bound).any(axis=1)
            actions = actions.clip(-self._bound, self._bound)

        rewards, terminated, truncated = self._advance(actions, filler)
        info: dict[str, Any] = {"action_clipped": clipped, "_action_clipped": np.ones(self.num_envs, dtype=bool)}
        self._ended = terminated | truncated
        if self._mode is AutoresetMode.SAME_STEP and self._ended.any():
            info = self._restart_in_same_step(clipped)
        self._record()
        return self._observations(), rewards, terminated, truncated, info

    def _advance(self, actions: np.ndarray, filler: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step the running copies and restart those in `filler`, which draw no noise for this step."""
        simulator = self.simulator
        running = slice(None) if filler is None else ~filler
        states, counts = self._states[running], self._counts[running]
        if simulator.horizon_steps is None:
            noise = simulator.draw_noise(self.np_random, 0, len(states), 1)[:, 0]
        else:
            noise = self._noise[self._copies[running], counts]
        rewards = np.zeros(self.num_envs)
        if len(states):  # a diffusion need not work on no copies at all
            self._states[running], rewards[running] = simulator.transition(
                simulator.params, counts * self._dt, states, actions[running], noise
            )
        self._counts += 1
        if filler is not None:
            self._restart(filler)
        terminated = self._counts == (simulator.horizon_steps or -1)
        if terminated.any():
            rewards[terminated] += simulator.terminal_reward(simulator.params, self._states[terminated])
        if not np.isfinite(self._states.sum() + rewards.sum()):
            self._started = False
            raise overflow_error(self._counts.max() * self._dt)
        return rewards, terminated, self._counts == (simulator.truncation_steps or -1)

    def _restart_in_same_step(self, clipped: np.ndarray) -> dict[str, Any]:
        ended, observations = self._ended.copy(), self._observations()
        final = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(ended):
            final[index] = observations[index]
        self._restart(ended)
        return {
            "action_clipped": clipped & ~ended,
            "_action_clipped": ~ended,
            "final_obs": final,
            "_final_obs": ended,
            "final_info": {"action_clipped": clipped & ended, "_action_clipped": ended.copy()},
            "_final_info": ended.copy(),
        }

    def _observations(self) -> np.ndarray:
        if self.simulator.horizon_steps is None:
            return self._states.copy()
        observations = np.empty((self.num_envs, 1 + self._states.shape[1]))
        observations[:, 0], observations[:, 1:] = self._counts * self._dt, self._states
        return observations

    def _record(self, replace_last: bool = False) -> None:
        if self.render_mode is not None:
            if replace_last and self._trail:
                self._trail.pop()
            self._trail.append(self._states.copy())

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        trail = np.array(self._trail or [self._states])
        return tuple(self.single_env.draw(trail[-count - 1 :, index]) for index, count in enumerate(self._counts))


def make_copies(env_class: type[DiffusionEnv], num_envs: int = 1, **arguments: Any) -> DiffusionVectorEnv:
    """The form of entry point that `gym.make_vec` calls: both classes' arguments come mixed."""
    own = {name: arguments.pop(name) for name in ("autoreset_mode", "max_episode_steps") if name in arguments}
    return DiffusionVectorEnv(env_class(**arguments), num_envs, **own)
