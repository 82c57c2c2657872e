"""One copy of a diffusion as a Gymnasium environment."""

import copy
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ito_envs import checks
from ito_envs.diffusion import Diffusion
from ito_envs.failures import failure_of, step_length_error
from ito_envs.labels import Labels
from ito_envs.objectives import checked_constraint, checked_risk, under_constraint, with_tally
from ito_envs.probing import check_one_copy
from ito_envs.purity import obstacle_for_agents
from ito_envs.rendering import TRAIL_STEPS, draw_panels, draw_path
from ito_envs.simulator import build_simulator

_LARGEST = float(np.finfo(np.float64).max)


@dataclass(frozen=True, eq=False)
class ConstantPolicy:
    """A plain policy that always takes `action`."""

    action: np.ndarray

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return np.tile(self.action, (*np.shape(observations)[:-1], 1))


class DiffusionEnv(gym.Env[np.ndarray, np.ndarray]):
    """Your own `Diffusion` as an environment.

    The observation is the state, or what `diffusion.observe` makes of it, with time in front if there is a horizon.
    An action beyond its bounds is clipped, and `info["action_clipped"]` says so. The reward is the reward rate times
    the step's length, plus any lump sums. It is a value at the beginning of its step, so only what is paid at the
    step's end is discounted, by that one step. It never includes the entropy bonus.

    Args:
        diffusion: the dynamics and the rewards.
        dt: the length of a step, in units of time.
        horizon: the time at which an episode terminates, unless it has met an exit before.
        discount_rate: per unit of time. With no horizon, exit or discount, the objective is the long-run average.
        truncate_after: without a horizon, an episode is cut off after `truncate_after / dt` steps.
        temperature: the weight of the entropy bonus that agents add.
        max_action: bounds the actions on each side that the diffusion leaves open. None is unbounded.
        render_mode: `"rgb_array"` or None.
        step_lengths: a distribution to draw each step's length from, with mean `dt`. It is `"exponential"`,
            `{"distribution": "uniform" or "log-uniform", "ratio": longest / shortest}` or
            `{"distribution": "lognormal", "sigma": ...}`. `info["dt"]` then reports the length.
        constraint: `{"target": z, "state_index": i}` asks that entry `i` of the last observation, `x`, have the mean
            `z`. The end then also pays `(w - z)^2 - (x - w)^2`, for a multiplier `w`, which charges for its variance.
        risk: `{"measure": "expected-shortfall", "level": 0.95}` makes the objective the mean total reward of the
            worst 5% of episodes. It needs a horizon, and adds the reward so far to the state and the observation.

    Attributes:
        plain_policy: the yardstick that needs no learning, as a function from observations to actions. None stands
            for the best constant action.
        plain_description: that policy in words.
        state_labels: the names of the state variables, or None. A labelled start is matched to them.
        action_labels: the names of the actions, or None. A labelled action is matched to them.
        levels: where frames show dashed lines.
        separate_axes: whether frames give each state variable an axis of its own, without those lines.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 30}  # noqa: RUF012
    plain_description = "the best constant action"
    state_labels: Labels | None = None
    action_labels: Labels | None = None
    levels: tuple[float, ...] = (0.0,)
    separate_axes = False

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
        step_lengths: Any = None,
        constraint: dict[str, Any] | None = None,
        risk: dict[str, Any] | None = None,
    ) -> None:
        dt = checks.positive("dt", dt)
        discount_rate = checks.non_negative("discount_rate", discount_rate)
        if render_mode not in (None, "rgb_array"):
            raise ValueError(f"render_mode must be 'rgb_array' or None, not {render_mode!r}.")
        self.diffusion = diffusion
        self.render_mode = render_mode
        self.plain_policy: Callable[[np.ndarray], np.ndarray] | None = None
        timing = (dt, horizon, discount_rate, truncate_after, step_lengths)
        self.simulator = simulator = build_simulator(diffusion, *timing, max_action)
        actions, dynamics = simulator.actions, simulator.dynamics
        check_one_copy(simulator, actions.rest)

        episodic, first = horizon is not None or (dynamics.can_exit and not discount_rate), int(horizon is not None)
        if risk is not None:
            if horizon is None or constraint is not None:
                raise ValueError("risk measures the total reward of an episode. Give it a horizon, and no constraint.")
            risk = checked_risk(risk)
            self.simulator = build_simulator(with_tally(diffusion), *timing, max_action, tallies=True)
        if constraint is not None:
            if not episodic or (discount_rate and dynamics.can_exit):
                raise ValueError(
                    "A constraint is on the end of an episode. Give it a horizon or an exit, and no discount if "
                    "episodes can end early."
                )
            seen = dynamics.observe(simulator.params, 0.0, simulator.initial_state)
            constraint = checked_constraint(constraint, first, len(seen))
            paying = under_constraint(diffusion, constraint["target"], constraint["state_index"] - first)
            self.simulator = build_simulator(paying, *timing, max_action)
        dynamics, start, low, high = self.simulator.dynamics, self.simulator.initial_state, actions.low, actions.high
        self.metadata = {
            **copy.deepcopy(type(self).metadata),
            "dt": dt,
            "horizon": None if horizon is None else float(horizon),
            "discount_rate": discount_rate,
            "objective": "episodic" if episodic else "discounted" if discount_rate else "ergodic",
            "regularizer": {"name": "entropy", "temperature": checks.non_negative("temperature", temperature)},
            "time_index": None if horizon is None else 0,
            "constraint": constraint,
            "task": None,
            **({"can_exit": True} if dynamics.can_exit else {}),
            **({"can_stop": True} if actions.stops and actions.choices is None else {}),
            **({"risk": risk} if risk else {}),
            **({"irregular_steps": True} if dynamics.irregular else {}),
        }
        self.action_space = actions.space
        # Finite, so that an infinite action fails the test of its bounds.
        self._bounds = list(zip(low.clip(min=-_LARGEST).tolist(), high.clip(max=_LARGEST).tolist(), strict=True))
        self._action_shape = low.shape
        self._state, self._time, self._count = start, 0.0, 0
        self._running = False
        self._next_episode = 0
        self._episode_noise: np.ndarray | None = None
        self._start_noise: np.ndarray | None = None
        self._path = deque([start], maxlen=(self.simulator.horizon_steps or TRAIL_STEPS) + 1)

        most = np.full(len(self._observation()), np.inf)
        least = -most
        if dynamics.walls is not None and dynamics.observation is None:
            least[first:], most[first:] = dynamics.walls
        if dynamics.horizon is not None:
            least[0], most[0] = 0.0, dynamics.horizon
        self.observation_space = gym.spaces.Box(least, most, dtype=np.float64)

    @property
    def state(self) -> np.ndarray:
        """The state now, `(n,)`."""
        return self._state.copy()

    @property
    def time(self) -> float:
        """The time since the episode began."""
        return self._time

    @property
    def multiplier(self) -> float | None:
        """The Lagrange multiplier `w` that pays the last step's reward, or None without a constraint."""
        return self.simulator.params["multiplier"] if self.metadata["constraint"] else None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: seeds this episode and those after it.
            options: `"state"` starts this one episode from that state. `"multiplier"` sets a constraint's multiplier
                from now on, and `"episode"` picks a window of a price history.

        Returns:
            The first observation, and an empty info.
        """
        super().reset(seed=seed)
        chosen = self.simulator.chosen_start(options or {}, self.state_labels)
        self.simulator, episode = self.simulator.after_reset(seed, options or {}, self._next_episode)
        simulator, noise = self.simulator, self._start_noise
        self._next_episode = episode + 1
        if simulator.horizon_steps is not None:
            self._episode_noise = simulator.draw_noise(self.np_random, episode, 1, simulator.horizon_steps)[0]
            noise = self._episode_noise[0]
        elif simulator.dynamics.random_start is None:
            noise = np.zeros(simulator.dynamics.noise_size)
        elif noise is None or seed is not None:
            noise = simulator.draw_noise(self.np_random, 0, 1, 1)[0, 0]
        self.move_to(simulator.dynamics.start(simulator.params, noise) if chosen is None else chosen, 0)
        return self._observation(), {}

    simulator_obstacle = staticmethod(obstacle_for_agents)

    def move_to(self, state: np.ndarray, count: int, time: Any = None) -> None:
        """Continue from a position. Agents resume a continuing task with it.

        Args:
            state: the state, not the observation.
            count: the number of steps that the episode has taken.
            time: the time that they took, if it is not `count * dt`.
        """
        self._state, self._count, self._running = np.array(state, dtype=np.float64).reshape(-1), count, True
        self._time = np.asarray(count * self.simulator.params["dt"] if time is None else time, dtype=float).item()
        self._start_noise = None
        self._path.clear()
        self._path.append(self._state)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Hold an action for one step.

        Args:
            action: a list or an array with one number per action, or the number of a choice.

        Returns:
            Gymnasium's observation, reward, terminated, truncated and info. The info holds `"action_clipped"`, and
            `"dt"` where steps vary in length.
        """
        if not self._running:
            raise gym.error.ResetNeeded("The episode has ended, or has not begun. Call reset() before step().")
        simulator, count = self.simulator, self._count
        if simulator.actions.choices is None:
            action = checks.actions(action, self._action_shape, self.action_labels)
        else:
            action = simulator.actions.chosen(action, ())
        info: dict[str, Any] = {"action_clipped": False}
        for index, entry in enumerate(action.tolist()):  # on a few numbers, plain Python beats NumPy several times over
            low, high = self._bounds[index]
            if not low <= entry <= high:
                checks.finite_actions(action)
                action, info["action_clipped"] = action.clip(*zip(*self._bounds, strict=True)), True
                break

        if self._episode_noise is None:
            noise = self._start_noise = simulator.draw_noise(self.np_random, 0, 1, 1)[0, 0]
        else:
            noise = self._episode_noise[count]
        step = simulator.dynamics.step(simulator.params, self._time, self._state, action, noise)
        state, reward = step.state, float(step.reward)
        terminated, truncated = bool(step.terminated), count + 1 == simulator.truncation_steps
        if simulator.dynamics.irregular:
            info["dt"] = float(step.dt)
            if not info["dt"] > 0:
                raise step_length_error(info["dt"])
        if not math.isfinite(sum(state.tolist(), reward)):
            self._running = False
            raise failure_of(simulator.dynamics, simulator.params, self._time, self._state, action, noise)

        self._state, self._time, self._count = state, float(step.time), count + 1
        self._running = not (terminated or truncated)
        if self.render_mode is not None:
            self._path.append(state)
        return self._observation(), reward, terminated, truncated, info

    def _observation(self) -> np.ndarray:
        """`Dynamics.observe` for one copy, at a tenth of its cost."""
        dynamics, seen = self.simulator.dynamics, self._state
        if dynamics.observation is not None:
            seen = dynamics.observation(self.simulator.params, seen).astype(np.float64, copy=False)
        return seen.copy() if dynamics.horizon is None else np.array([self._time, *seen.tolist()])

    def render(self) -> Any:
        """Returns a frame of the episode so far, or None without a `render_mode`."""
        return None if self.render_mode is None else self.draw(self._path)

    def draw(self, path: Any) -> np.ndarray:
        """Draw the states over time. Override it to draw your own frames.

        Args:
            path: the episode's latest states, in order.

        Returns:
            An RGB image, `(240, 400, 3)`.
        """
        states = np.array(path)
        steps = self.simulator.horizon_steps or min(self.simulator.truncation_steps or TRAIL_STEPS, TRAIL_STEPS)
        return draw_panels(states, steps) if self.separate_axes else draw_path(states, steps, self.levels)
