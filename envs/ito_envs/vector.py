"""Many copies of a diffusion, stepped as one array."""

import copy
import math
from collections import deque
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ito_envs import checks, limits
from ito_envs.env import DiffusionEnv
from ito_envs.failures import failure_of, step_length_error
from ito_envs.probing import check_many_copies
from ito_envs.purity import obstacle_for_agents
from ito_envs.rendering import TRAIL_STEPS


def _check_size(env: DiffusionEnv, copies: int) -> None:
    simulator, remedy = env.simulator, "Use fewer copies."
    noise = simulator.dynamics.noise_size
    width = simulator.dynamics.state_size + len(simulator.actions.low) + noise
    limits.check("num_envs", copies, limits.COPIES, remedy)
    limits.check("num_envs times the states, actions and noises", copies * width, limits.STEP_NUMBERS, remedy)
    episode = copies * (simulator.horizon_steps or 1) * noise
    remedy = "Use fewer copies or a larger dt."
    limits.check("num_envs times the random numbers of an episode", episode, limits.EPISODE_NUMBERS, remedy)


def _info(values: dict[str, np.ndarray], mask: np.ndarray) -> dict[str, Any]:
    """Gymnasium's form: beside each entry, a mask of the copies that have it."""
    info = {}
    for name, value in values.items():
        info[name], info[f"_{name}"] = value * mask, mask.copy()
    return info


class DiffusionVectorEnv(VectorEnv):
    """Copies of an environment, stepped as one array. They share one random generator and one multiplier.

    Args:
        env: an unwrapped `DiffusionEnv`.
        num_envs: the number of copies.
        autoreset_mode: any of Gymnasium's three.
        max_episode_steps: truncates episodes as `TimeLimit` would.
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
        _check_size(env, self.num_envs)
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

        self.autoreset_mode = self.metadata["autoreset_mode"]
        self._low, self._high = self.simulator.actions.low, self.simulator.actions.high
        self._action_shape = (self.num_envs, len(self._low))
        self._copies = np.arange(self.num_envs)
        self._everyone = np.ones(self.num_envs, dtype=bool)
        self._states = np.tile(self.simulator.initial_state, (self.num_envs, 1))
        self._times = np.zeros(self.num_envs)
        self._counts = np.zeros(self.num_envs, dtype=np.int64)
        self._ended = np.zeros(self.num_envs, dtype=bool)
        self._started = False
        self._next_episode = 0
        # Each copy's whole episode, or else its last step. Either way the first row gives a start.
        self._noise = np.zeros((self.num_envs, self.simulator.horizon_steps or 1, self.simulator.dynamics.noise_size))
        self._has_start_noise = np.zeros(self.num_envs, dtype=bool)
        self._trail: deque[np.ndarray] = deque(maxlen=(self.simulator.horizon_steps or TRAIL_STEPS) + 1)
        check_many_copies(self.simulator, self.simulator.actions.rest)

    @property
    def state(self) -> np.ndarray:
        """The states now, a row per copy."""
        return self._states.copy()

    @property
    def time(self) -> np.ndarray:
        """The time since each copy's episode began."""
        return self._times.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start episodes.

        Args:
            seed: one seed for all copies.
            options: those of `DiffusionEnv.reset`, where `"state"` may have a row per copy. `"reset_mask"`, a
                boolean per copy, picks the copies to restart.

        Returns:
            An observation per copy, and an empty info.
        """
        if seed is not None and not isinstance(seed, int):
            raise ValueError(f"The copies share one generator, so seed must be one Python int, not {seed!r:.80}.")
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, one per copy.")
        if not mask.all() and ("multiplier" in options or not self._started):
            raise ValueError("The first reset, and one that sets the multiplier, cover all copies. Drop reset_mask.")
        chosen = self.simulator.chosen_start(options, self.single_env.state_labels, (self.num_envs,))
        super().reset(seed=seed)
        self.simulator, self._next_episode = self.simulator.after_reset(seed, options, self._next_episode)
        self._started = True
        self._has_start_noise &= seed is None
        self._restart(mask)
        if chosen is not None:
            self._states[mask] = chosen[mask]
        self._record(replace_last=True)
        return self._observations(), {}

    simulator_obstacle = staticmethod(obstacle_for_agents)

    def move_to(self, state: np.ndarray, count: Any, time: Any = None) -> None:
        """Continue from a position. Agents resume a continuing task with it.

        Args:
            state: the states, a row per copy.
            count: the number of steps that the episodes have taken: one number, or one per copy.
            time: the time that they took, if it is not `count * dt`.
        """
        self._states = np.array(state, dtype=np.float64)
        self._counts[:], self._ended[:], self._has_start_noise[:], self._started = count, False, False, True
        self._times[:] = self._counts * self.simulator.params["dt"] if time is None else time
        self._trail.clear()
        self._record()

    def _restart(self, mask: np.ndarray) -> None:
        simulator, episodes = self.simulator, int(mask.sum())
        if not episodes:
            return
        if simulator.horizon_steps is not None:
            noise = simulator.draw_noise(self.np_random, self._next_episode, episodes, simulator.horizon_steps)
            self._noise[mask] = noise
        elif simulator.dynamics.random_start is not None:
            lacking = mask & ~self._has_start_noise
            self._noise[lacking] = simulator.draw_noise(self.np_random, 0, int(lacking.sum()), 1)
            self._has_start_noise[mask] = False
        self._states[mask] = simulator.dynamics.start(simulator.params, self._noise[mask, 0])
        self._times[mask], self._counts[mask], self._ended[mask] = 0.0, 0, False
        self._next_episode += episodes

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Hold each copy's action for one step.

        Args:
            actions: a row per copy, or the number of a choice for each.

        Returns:
            What `DiffusionEnv.step` returns, with an entry per copy.
        """
        filler = self._ended.copy() if np.count_nonzero(self._ended) else None
        if not self._started or (filler is not None and self.autoreset_mode is AutoresetMode.DISABLED):
            raise gym.error.ResetNeeded("An episode has ended, or has not begun. Call reset() before step().")
        if self.simulator.actions.choices is None:
            actions = checks.actions(actions, self._action_shape, self.single_env.action_labels)
        else:
            actions = self.simulator.actions.chosen(actions, (self.num_envs,))
        if filler is not None:
            actions = np.where(filler[:, None], np.clip(0.0, self._low, self._high), actions)
        values = {"action_clipped": np.zeros(self.num_envs, dtype=bool)}
        if np.count_nonzero((self._low < actions) & (actions < self._high)) < actions.size:
            checks.finite_actions(actions)
            values["action_clipped"] = ((actions < self._low) | (actions > self._high)).any(axis=1)
            actions = actions.clip(self._low, self._high)

        rewards, terminated, lengths = self._advance(actions, filler)
        truncated = self._counts == (self.simulator.truncation_steps or -1)
        if self.simulator.dynamics.irregular:
            values["dt"] = lengths
        self._ended = terminated | truncated
        if self.autoreset_mode is AutoresetMode.SAME_STEP and self._ended.any():
            info = self._restart_in_same_step(values)
        else:
            info = {**values, "_action_clipped": self._everyone.copy()}
            if "dt" in info:
                info["_dt"] = self._everyone.copy() if filler is None else ~filler
        self._record()
        return self._observations(), rewards, terminated, truncated, info

    def _advance(self, actions: np.ndarray, filler: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step the running copies and restart those in `filler`, which draw no noise for this step.

        Returns the rewards, which copies terminated, and the steps' lengths.
        """
        simulator = self.simulator
        running = slice(None) if filler is None else ~filler
        states = self._states[running]
        rewards, terminated, lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, bool), np.zeros(self.num_envs)
        if len(states):  # a diffusion need not work on no copies at all
            if simulator.horizon_steps is not None:
                noise = self._noise[self._copies[running], self._counts[running]]
            else:
                noise = simulator.draw_noise(self.np_random, 0, len(states), 1)[:, 0]
                if simulator.dynamics.random_start is not None:
                    self._noise[running, 0], self._has_start_noise[running] = noise, True
            step = simulator.dynamics.step(simulator.params, self._times[running], states, actions[running], noise)
            if simulator.dynamics.irregular:
                lengths[running] = step.dt
                if not np.all(step.dt > 0):
                    raise step_length_error(np.min(step.dt))
            rewards[running], terminated[running] = step.reward, step.terminated
            if not math.isfinite(step.state.sum() + rewards.sum()):
                self._started = False
                row = np.isfinite(step.state.sum(axis=1) + step.reward).argmin()
                before = (each[row] for each in (self._times[running], states, actions[running], noise))
                raise failure_of(simulator.dynamics, simulator.params, *before)
            self._states[running], self._times[running] = step.state, step.time
        self._counts += 1
        if filler is not None:
            self._restart(filler)
        return rewards, terminated, lengths

    def _restart_in_same_step(self, values: dict[str, np.ndarray]) -> dict[str, Any]:
        ended, observations = self._ended.copy(), self._observations()
        final = np.full(self.num_envs, None, dtype=object)
        for index in np.flatnonzero(ended):
            final[index] = observations[index]
        self._restart(ended)
        return {
            **_info(values, ~ended),
            "final_obs": final,
            "_final_obs": ended,
            "final_info": _info(values, ended),
            "_final_info": ended.copy(),
        }

    def _observations(self) -> np.ndarray:
        return np.array(self.simulator.dynamics.observe(self.simulator.params, self._times, self._states), np.float64)

    def _record(self, replace_last: bool = False) -> None:
        if self.render_mode is not None:
            if replace_last and self._trail:
                self._trail.pop()
            self._trail.append(self._states.copy())

    def render(self) -> Any:
        """Returns a frame per copy, or None without a `render_mode`."""
        if self.render_mode is None:
            return None
        trail = np.array(self._trail or [self._states])
        return tuple(self.single_env.draw(trail[-count - 1 :, index]) for index, count in enumerate(self._counts))


def make_copies(env_class: type[DiffusionEnv], num_envs: int = 1, **arguments: Any) -> DiffusionVectorEnv:
    """The form of entry point that `gym.make_vec` calls: both classes' arguments come mixed."""
    own = {name: arguments.pop(name) for name in ("autoreset_mode", "max_episode_steps") if name in arguments}
    return DiffusionVectorEnv(env_class(**arguments), num_envs, **own)
