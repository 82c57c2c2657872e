"""Irregular steps for any environment."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from ito_wrappers._checks import plain, step_lengths, whole
from ito_wrappers._rule import time_step

_MOST_STEPS = 1_000_000


class IrregularSteps(gym.Wrapper, RecordConstructorArgs):
    """Hold each action for a random number of the environment's own steps, or until the episode ends.

    The reward is the sum over those steps, discounted to the start of the first, and `info["dt"]` is their whole
    length. `metadata["dt"]` becomes the mean length. Put this wrapper outside `ContinuousTime`, which then gives the
    discount rate, and turns rates into amounts before they are added up.

    Args:
        env: A single environment. For copies, pass this wrapper to `gymnasium.make_vec(wrappers=...)`.
        longest: The most steps for which an action is held. Every number from `shortest` to this is equally likely.
        shortest: The fewest.
        dt: The length of one of the environment's steps. By default it is the environment's own.
    """

    def __init__(self, env: gym.Env, longest: int, *, shortest: int = 1, dt: float | None = None) -> None:
        if isinstance(env, gym.vector.VectorEnv):
            raise ValueError(
                "This is a vector environment, whose copies step together. Wrap each copy instead: "
                "gymnasium.make_vec(id, wrappers=[lambda env: IrregularSteps(env, longest)])."
            )
        RecordConstructorArgs.__init__(self, **plain({"longest": longest, "shortest": shortest, "dt": dt}))
        gym.Wrapper.__init__(self, env)
        self._shortest = whole("shortest", shortest, 1, _MOST_STEPS)
        self._longest = whole("longest", longest, self._shortest, _MOST_STEPS)
        self._own_dt = time_step(env, dt)
        mean = self._own_dt * (self._shortest + self._longest) / 2
        self.metadata = {**env.metadata, "dt": min(mean, env.metadata.get("horizon") or mean)}
        self._discount_rate = env.metadata.get("discount_rate") or 0.0
        self._rng = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: Seeds the environment, and the lengths of the steps.
            options: Passed on to the environment.

        Returns:
            The first observation and the info.
        """
        if seed is not None:  # a stream of its own, so that the environment draws what it would without the wrapper
            self._rng = np.random.default_rng([seed, 1])
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Hold `action`. Returns the last observation, the summed reward, terminated, truncated and the info."""
        total = length = 0.0
        for _ in range(self._rng.integers(self._shortest, self._longest, endpoint=True)):
            observation, reward, terminated, truncated, info = self.env.step(action)
            total += math.exp(-self._discount_rate * length) * float(reward)
            length += step_lengths(info["dt"]).item() if "dt" in info else self._own_dt
            if terminated or truncated:
                break
        return observation, total, terminated, truncated, {**info, "dt": length}
