"""A model as a Gymnasium environment."""

import copy
import math
from typing import Any

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np

from ito_agents.core.checks import check_number, check_rows
from ito_agents.core.precision import in_float64
from ito_agents.core.task import Array, Task


def is_over(model: Any, time: Array) -> Array:
    """Whether `time` is the horizon, to within the rounding of single precision."""
    horizon = model.task.horizon
    return False if horizon is None else time > horizon - jnp.maximum(1e-3 * model.step_length, 1e-5 * horizon)


def outcome_of(model: Any, step: Any) -> Array:
    """What the objective asks about at the end: the constrained entry, or the episode's total reward."""
    task = model.task
    return step.state[-1] if task.target is None else model.observe(step.state)[task.target_state_index]


def paid(model: Any, step: Any, length: Array, at_horizon: Array, multiplier: Array) -> Array:
    """What `step` adds to the objective at this `multiplier`, without the constant of a constraint's Lagrangian."""
    task, ends, lump = model.task, step.terminated | at_horizon, jnp.zeros(())
    if task.risk_level is not None:
        below = jnp.maximum(multiplier - outcome_of(model, step), 0.0)
        return jnp.where(ends, multiplier - below / (1 - task.risk_level), 0.0)
    if task.horizon is not None:
        lump = jnp.where(at_horizon & jnp.logical_not(step.terminated), model.final_reward(step.state), 0.0)
    if task.target is not None:  # a model pays as if the multiplier were the target
        shift = multiplier - task.target
        lump = lump + jnp.where(ends, shift * (2 * (outcome_of(model, step) - task.target) - shift), 0.0)
    return step.reward + lump * jnp.exp(-task.discount_rate * length)


@jax.jit
def _started(model: Any, noise: Array) -> tuple[Array, Array]:
    state = jnp.asarray(model.start(noise), dtype=float)
    return state, model.observe(state)


@jax.jit
def _stepped(model: Any, time: Array, state: Array, action: Array, noise: Array, multiplier: Array) -> Any:
    step = model.step(time, state, action, noise)
    length, target = model.step_length if step.dt is None else step.dt, model.task.target
    constant = 0.0 if target is None else (multiplier - target) ** 2
    at_horizon = is_over(model, time + length)
    reward = paid(model, step, length, at_horizon, multiplier) + jnp.where(step.terminated | at_horizon, constant, 0.0)
    if model.task.risk_level is not None:  # an environment pays plain rewards, and its metadata name the measure
        reward = step.reward
    return step.state, model.observe(step.state), reward, step.terminated | at_horizon, length


def _metadata(task: Task) -> dict[str, Any]:
    return {
        "render_modes": [],
        **{name: getattr(task, name) for name in ("dt", "horizon", "discount_rate", "objective", "time_index")},
        "regularizer": {"name": task.regularizer, "temperature": task.temperature},
        "constraint": None if task.target is None else {"target": task.target, "state_index": task.target_index},
        "task": task.name,
        "can_stop": task.can_stop,
        "risk": task.risk_level and {"measure": "expected-shortfall", "level": task.risk_level},
    }


class ModelEnv(gym.Env[np.ndarray, np.ndarray]):
    def __init__(self, model: Any, truncate_after: float | None) -> None:
        self._model, task = copy.copy(model.merged(1)), model.task
        self._limit = math.inf if truncate_after is None else check_number("truncate_after", truncate_after, above=0)
        self._multiplier, self._state, self.metadata = task.target or 0.0, None, _metadata(task)
        low, high = (np.reshape(bound, task.action_shape) for bound in (task.action_low, task.action_high))
        self.action_space = gym.spaces.Box(
            low.astype(task.action_dtype), high.astype(task.action_dtype), dtype=task.action_dtype
        )
        low, high = (
            np.reshape(bound, task.observation_shape) for bound in (task.observation_low, task.observation_high)
        )
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float64)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ModelEnv":
        """Copies share the model, and so its compiled code."""
        memo[id(self._model)] = self._model
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def _observation(self, seen: Array) -> np.ndarray:
        task, seen = self._model.task, np.array(seen)
        whole = seen if task.time_index is None else np.insert(seen, task.time_index, self._time)
        return whole.clip(task.observation_low, task.observation_high).reshape(task.observation_shape)

    def _noise(self) -> np.ndarray:
        return self.np_random.standard_normal(self._model.noise_size)

    @in_float64
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._multiplier = float((options or {}).get("multiplier", self._multiplier))
        self._time = float(self._model.start_time)
        self._state, seen = _started(self._model, self._noise())
        return self._observation(seen), {}

    @in_float64
    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        task = self._model.task
        if self._state is None:
            raise gym.error.ResetNeeded("Call reset before step, and again after an episode has terminated.")
        (action,) = task.clip(check_rows("action", action, task.action_shape)[0])
        inputs = (self._time, self._state, action, self._noise(), self._multiplier)
        state, seen, reward, terminated, length = jax.device_get(_stepped(self._model, *inputs))
        if not (np.isfinite(reward) and np.isfinite(state).all()):
            raise FloatingPointError(f"The model's step from the state {np.asarray(self._state)} is not finite.")
        self._state, self._time = None if terminated else state, self._time + float(length)
        truncated = not terminated and self._time - self._model.start_time >= self._limit * (1 - 1e-9)
        return self._observation(seen), float(reward), bool(terminated), bool(truncated), {"dt": float(length)}
