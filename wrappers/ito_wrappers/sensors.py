"""Imperfect sensors and late actions for any environment."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.utils import RecordConstructorArgs

from ito_wrappers._checks import flat_box, not_negative, plain, step_lengths, whole
from ito_wrappers._rule import time_step

_MOST_DELAY = 100_000
Sizes = float | Sequence[float]


def _for_each(name: str, given: Sizes, is_sensed: np.ndarray) -> np.ndarray:
    """One number stands for all entries but the time."""
    if np.ndim(given) == 0:
        return not_negative(name, given) * is_sensed
    if np.shape(given) != is_sensed.shape:
        raise ValueError(f"{name} must be one number, or one for each of the {len(is_sensed)} entries, not {given!r}.")
    sizes = np.array([not_negative(name, each) for each in np.ravel(given)])
    if sizes[~is_sensed].any():
        raise ValueError(f"The time in the observation is exact, so its {name} must be 0.")
    return sizes


class Sensors(gym.Wrapper, RecordConstructorArgs):
    """Read the observation through sensors that lag, err and round, in that order. Rewards are not affected.

    `noise`, `resolution` and `lag` each take one number, or one for each entry of the unwrapped observation.

    Args:
        env: A single environment. For copies, pass this wrapper to `gymnasium.make_vec(wrappers=...)`.
        noise: The standard deviation of a reading's error, which is new at every step.
        resolution: Readings are rounded to multiples of this.
        lag: The time in which a sensor closes 63% of its gap to the true value.
        hidden: The indices of the entries that are not read at all.
        delay: The steps until an action is carried out. An episode begins with the allowed action nearest to zero.
    """

    def __init__(
        self,
        env: gym.Env,
        *,
        noise: Sizes = 0.0,
        resolution: Sizes = 0.0,
        lag: Sizes = 0.0,
        hidden: Sequence[int] = (),
        delay: int = 0,
    ) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError(
                "This is a vector environment. Wrap each copy instead: "
                "gymnasium.make_vec(id, wrappers=[lambda env: Sensors(env, ...)])."
            )
        given: dict[str, Any] = {"noise": noise, "resolution": resolution, "lag": lag, "hidden": hidden, "delay": delay}
        RecordConstructorArgs.__init__(self, **plain(given))
        gym.Wrapper.__init__(self, env)
        space, clock = flat_box(env.observation_space, "Sensors"), env.metadata.get("time_index")
        entries = np.arange(space.shape[0])
        self._noise, self._resolution, self._lag = (
            _for_each(name, given[name], entries != clock) for name in ("noise", "resolution", "lag")
        )
        unread = [whole("An entry of hidden", each, 0, len(entries) - 1) for each in np.ravel(hidden).tolist()]
        self._kept = np.setdiff1d(entries, unread)
        if clock in unread or not len(self._kept):
            raise ValueError("hidden must leave at least one entry, and the time if the observation has it.")
        if env.metadata.get("constraint") or env.metadata.get("risk"):
            raise ValueError("A constraint or a measure of risk needs exact readings. Use the environment without it.")
        self._delay = whole("delay", delay, 0, _MOST_DELAY)
        if self._delay and not isinstance(env.action_space, Box):
            raise ValueError(f"A delay needs actions in a Box, not {env.action_space}. Leave it out.")
        self._dt = time_step(env, None) if self._lag.any() else 1.0
        is_exact = (self._noise == 0) & (self._resolution == 0)
        low, high = (np.where(is_exact, bound, far) for bound, far in ((space.low, -np.inf), (space.high, np.inf)))
        self.observation_space = Box(low[self._kept], high[self._kept], dtype=np.float64)
        self.metadata = {**env.metadata, "task": None}  # the paper's families are for a state that is seen in full
        if clock is not None:
            self.metadata["time_index"] = int(np.searchsorted(self._kept, clock))
        self._rng = np.random.default_rng()

    def _read(self) -> np.ndarray:
        reading = self._sensed + self._noise * self._rng.standard_normal(len(self._sensed))
        step = np.where(self._resolution > 0, self._resolution, 1.0)
        return np.where(self._resolution > 0, step * np.round(reading / step), reading)[self._kept]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode, with sensors that have caught up.

        Args:
            seed: Seeds the environment, and the errors of the readings.
            options: Passed on to the environment.

        Returns:
            The first reading and the info.
        """
        if seed is not None:  # a stream of its own, so that the environment draws what it would without the wrapper
            self._rng = np.random.default_rng([seed, 2])
        observation, info = self.env.reset(seed=seed, options=options)
        self._sensed, space = np.array(observation, dtype=float), self.action_space
        rest = np.zeros(space.shape, space.dtype).clip(space.low, space.high) if isinstance(space, Box) else None
        self._waiting = deque([rest] * self._delay)
        return self._read(), info

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Send `action` on its way. Returns the reading, the reward, terminated, truncated and the info."""
        self._waiting.append(np.array(action) if self._delay else action)
        observation, reward, terminated, truncated, info = self.env.step(self._waiting.popleft())
        length = step_lengths(info["dt"]).item() if "dt" in info else self._dt
        with np.errstate(divide="ignore"):
            self._sensed = observation + np.exp(-length / self._lag) * (self._sensed - observation)
        return self._read(), reward, terminated, truncated, info
