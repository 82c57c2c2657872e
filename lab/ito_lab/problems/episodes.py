"""Playing whole episodes through an environment's own `step`, so that every wrapper and override counts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_lab.problems.policies import Policy

_COPIES = 64  # played side by side, so that a policy is asked for many actions at once
_LONGEST = 10_000  # steps, for an environment that never ends by itself
_MOST_KEPT = 20_000


@dataclass(frozen=True)
class Episodes:
    """`returns` are undiscounted, `time` is that of all episodes, and `visited` holds the first ones' observations."""

    returns: np.ndarray
    time: float
    last: np.ndarray
    visited: np.ndarray


def play(new_env: Callable[[], Any], policy: Policy, episodes: int, seed: int) -> Episodes:
    """Episode `i` starts from `seed + i`, so that all policies meet the same random numbers."""
    envs = [new_env() for _ in range(min(episodes, _COPIES))]
    dt, horizon = envs[0].metadata.get("dt") or 1.0, envs[0].metadata.get("horizon") or 0.0
    longest = max(_LONGEST, 2 * round(horizon / dt))
    returns, time = np.zeros(episodes), 0.0
    latest: dict[int, Any] = {}
    visited: list[Any] = []
    for first in range(0, episodes, len(envs)):
        running = dict(zip(range(first, episodes), envs, strict=False))
        latest.update({episode: env.reset(seed=seed + episode)[0] for episode, env in running.items()})
        for _ in range(longest):
            observations = [latest[episode] for episode in running]
            if len(visited) < _MOST_KEPT:
                visited += observations
            for (episode, env), action in zip(list(running.items()), policy(np.array(observations)), strict=True):
                latest[episode], reward, terminated, truncated, info = env.step(action)
                returns[episode] += reward
                time += info.get("dt", dt)
                if terminated or truncated:
                    del running[episode]
            if not running:
                break
    for env in envs:
        env.close()
    return Episodes(returns=returns, time=time, last=np.array(list(latest.values())), visited=np.array(visited))
