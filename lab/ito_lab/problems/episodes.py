"""Playing whole episodes through an environment's own `step`, so that every wrapper and override counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_lab.problems.policies import Policy

_COPIES = 64  # played side by side, so that a policy is asked for many actions at once
_LONGEST = 10_000  # steps, for an environment without a horizon


@dataclass(frozen=True)
class Episodes:
    """An entry for each episode: its sum of rewards, plain and discounted, its duration and its last observation."""

    returns: np.ndarray
    discounted: np.ndarray
    times: np.ndarray
    last: np.ndarray


def play(new_env: Callable[[], Any], policy: Policy, episodes: int, seed: int, longest: int = _LONGEST) -> Episodes:
    """Episode `i` starts from `seed + i`, so that all policies meet the same random numbers."""
    envs = [new_env() for _ in range(min(episodes, _COPIES))]
    metadata = envs[0].metadata
    dt, rate = metadata.get("dt") or 1.0, metadata.get("discount_rate") or 0.0
    longest = max(longest, 2 * round((metadata.get("horizon") or 0.0) / dt))  # steps may be shorter than dt
    returns, discounted, times = ([0.0] * episodes for _ in range(3))
    latest: dict[int, Any] = {}
    for first in range(0, episodes, len(envs)):
        running = dict(zip(range(first, episodes), envs, strict=False))
        latest.update({episode: env.reset(seed=seed + episode)[0] for episode, env in running.items()})
        for _ in range(longest):
            actions = policy(np.array([latest[episode] for episode in running]))
            for (episode, env), action in zip(list(running.items()), actions, strict=True):
                latest[episode], reward, terminated, truncated, info = env.step(action)
                returns[episode] += float(reward)
                discounted[episode] += float(reward) * math.exp(-rate * times[episode])
                times[episode] += info.get("dt", dt)
                if terminated or truncated:
                    del running[episode]
            if not running:
                break
    for env in envs:
        env.close()
    return Episodes(
        returns=np.array(returns),
        discounted=np.array(discounted),
        times=np.array(times),
        last=np.array(list(latest.values())),
    )
