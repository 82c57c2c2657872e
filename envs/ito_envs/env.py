"""One copy of a diffusion as a Gymnasium environment."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from ito_envs import checks
from ito_envs.diffusion import Diffusion
from ito_envs.rendering import TRAIL_STEPS, draw_path
from ito_envs.simulator import BrownianNoise, Simulator, overflow_error, with_multiplier

_LARGEST = float(np.finfo(np.float64).max)


class DiffusionEnv(gym.Env[np.ndarray, np.ndarray]):
    """Your own `Diffusion` as an environment, stepped by Euler-Maruyama.

    ## Spaces
    The observation is `[t, *state]` with a horizon and `state` without one. The action is a box of
    `diffusion.action_size` numbers within `max_action` of zero. A larger action is clipped, and
    `info["action_clipped"]` says so.

    ## Rewards
    The reward rate times `dt`, plus the terminal reward on the last step. Never the entropy bonus, never discounted.

    ## Start and end
    Starts at `diffusion.initial_state`. Terminates at `horizon`, or is truncated after `truncate_after`.

    ## Arguments
    `dt`, `horizon` and `truncate_after` are in units of time. Without a horizon the objective is discounted if
    `discount_rate` is positive, and ergodic otherwise. `temperature` weighs the entropy bonus that agents add.
    `max_action=None` is unbounded.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 30}  # noqa: RUF012

    def __init__(
        self,
        diffusion: Diffusion,
        dt: float = 0.01,
        *,
        horizon: float | None = None,
        discount_rate: float = 0.0,
        truncate_after: float | None = None,
        temperature: float = 0.1,
        max_action: float | None = 100.0,
        render_mode: str | None = None,
    ) -> None:
        if not isinstance(diffusion, Diffusion):
            raise ValueError(f"diffusion must be an ito_envs.Diffusion, not {diffusion!r:.80}.")
        checks.count("action_size", diffusion.action_size)
        if diffusion.noise_size is not None:
            checks.count("noise_size", diffusion.noise_size)
        if "dt" in diffusion.params:
            raise ValueError("The environment sets params['dt'] itself. Drop it, and pass DiffusionEnv(..., dt=...).")
        dt = checks.positive("dt", dt)
        discount_rate = checks.non_negative("discount_rate", discount_rate)
        if horizon is not None and truncate_after is not None:
            raise ValueError("truncate_after is for continuing tasks. Give either it or horizon.")
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be 'rgb_array' or None, not {render_mode!r}.")
        start = np.atleast_1d(checks.array("initial_state", diffusion.initial_state, 1))
        self.diffusion = diffusion
        self.render_mode = render_mode
        self.simulator = Simulator(
            transition=diffusion.transition,
            terminal_reward=diffusion.terminal_reward,
            with_multiplier=with_multiplier,
            draw_noise=BrownianNoise(diffusion.noise_size or len(start)),
            params={**diffusion.params, "dt": dt},
            initial_state=start,
            horizon_steps=None if horizon is None else checks.whole_steps("horizon", horizon, dt),
            truncation_steps=(
                None if truncate_after is None else checks.whole_steps("truncate_after", truncate_after, dt)
            ),
        )
        self.metadata = {
            **type(self).metadata,
            "dt": dt,
            "horizon": None if horizon is None else float(horizon),
            "discount_rate": discount_rate,
            "objective": "episodic" if horizon is not None else "discounted" if discount_rate else "ergodic",
            "regularizer": {"name": "entropy", "temperature": checks.non_negative("temperature", temperature)},
            "time_index": None if horizon is None else 0,
            "constraint": None,
            "task": None,
        }

        bound = math.inf if max_action is None else checks.positive("max_action", max_action)
        self.action_space = gym.spaces.Box(-bound, bound, (diffusion.action_size,), np.float64)
        low, high = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        if self.simulator.horizon_steps is not None:
            low, high = np.append(0.0, low), np.append(self.simulator.horizon_steps * dt, high)
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float64)

        self._dt = dt
        self._bound = min(bound, _LARGEST)  # so that an infinite action fails the test of the bound
        self._action_shape = (diffusion.action_size,)
        self._state = start
        self._count = 0
        self._running = False
        self._next_episode = 0
        self._noise: np.ndarray | None = None
        self._path = deque([start], maxlen=(self.simulator.horizon_steps or TRAIL_STEPS) + 1)
        self._check_shapes()

    def _check_shapes(self) -> None:
        simulator = self.simulator
        start = simulator.initial_state
        noise = np.zeros(self.diffusion.noise_size or len(start))
        advice = "See help(ito_envs.Diffusion) for the shape that each function returns."
        try:
            with np.errstate(all="ignore"):
                state, reward = simulator.transition(simulator.params, 0.0, start, np.zeros(self._action_shape), noise)
                reward = reward + simulator.terminal_reward(simulator.params, start)
        except (ValueError, IndexError) as error:
            raise ValueError(f"The diffusion fails on its initial state ({error}). {advice}") from error
        if np.shape(state) != start.shape or np.shape(reward) != ():
            raise ValueError(
                f"The diffusion's drift and volatility give a state of shape {np.shape(state)} and its reward has "
                f"shape {np.shape(reward)}, but they must be {start.shape} and (). {advice}"
            )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self.simulator, episode = self.simulator.after_reset(seed, options or {}, self._next_episode)
        self._next_episode = episode + 1
        if self.simulator.horizon_steps is not None:
            self._noise = self.simulator.draw_noise(self.np_random, episode, 1, self.simulator.horizon_steps)[0]
        self.move_to(self.simulator.initial_state, 0)
        return self._observation(), {}

    def move_to(self, state: np.ndarray, count: int) -> None:
        """Continue from `state`, `count` steps into the episode. Agents resume a continuing task with it."""
        self._state, self._count, self._running = np.array(state).reshape(-1), count, True
        self._path.clear()
        self._path.append(self._state)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gym.error.ResetNeeded("The episode has ended, or has not begun. Call reset() before step().")
        simulator, count, bound = self.simulator, self._count, self._bound
        action = checks.actions(action, self._action_shape)
        clipped = False
        for entry in action.tolist():  # on a few numbers, plain Python beats NumPy several times over
            if not -bound <= entry <= bound:
                checks.finite_actions(action)
                action, clipped = action.clip(-bound, bound), True
                break

        noise = simulator.draw_noise(self.np_random, 0, 1, 1)[0, 0] if self._noise is None else self._noise[count]
        state, reward = simulator.transition(simulator.params, count * self._dt, self._state, action, noise)
        count += 1
        terminated, truncated = count == simulator.horizon_steps, count == simulator.truncation_steps
        reward = float(reward + simulator.terminal_reward(simulator.params, state) if terminated else reward)
        if not math.isfinite(sum(state.tolist(), reward)):
            self._running = False
            raise overflow_error(count * self._dt)

        self._state, self._count, self._running = state, count, not (terminated or truncated)
        if self.render_mode is not None:
            self._path.append(state)
        return self._observation(), reward, terminated, truncated, {"action_clipped": clipped}

    def _observation(self) -> np.ndarray:
        if self._noise is None:
            return self._state.copy()
        return np.array([self._count * self._dt, *self._state.tolist()])

    def render(self) -> Any:
        return None if self.render_mode is None else self.draw(self._path)

    def draw(self, path: Any) -> np.ndarray:
        """A frame of `path`, a sequence of states, against the target or else zero."""
        constraint = self.metadata["constraint"]
        steps = self.simulator.horizon_steps or TRAIL_STEPS
        return draw_path(path, steps, constraint["target"] if constraint else 0.0)
