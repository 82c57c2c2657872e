"""Whole episodes of any environment, with any spaces and with or without our metadata."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from ito_envs.solutions.paths import Policy, play_copies

_COPIES = 64  # played side by side, so that a policy is asked for many actions at once
_LONGEST = 10_000  # steps, for an environment without a horizon


@dataclass(frozen=True)
class Episodes:
    """An entry for each episode: its sum of rewards, plain and discounted, its duration and its last observation."""

    returns: np.ndarray
    discounted: np.ndarray
    times: np.ndarray
    last: np.ndarray


def play_episodes(
    new_env: Callable[[], Any], policy: Policy, episodes: int, seed: int, longest: int = _LONGEST
) -> Episodes:
    """Episode `i` starts from `seed + i`, so that all policies meet the same random numbers."""
    (returns, discounted, times), last = np.zeros((3, episodes)), []
    with ExitStack() as stack:
        copies = [stack.enter_context(new_env()) for _ in range(min(episodes, _COPIES))]
        metadata = copies[0].metadata
        dt, rate = metadata.get("dt") or 1.0, metadata.get("discount_rate") or 0.0
        longest = max(longest, 2 * round((metadata.get("horizon") or 0.0) / dt))  # steps may be shorter than dt
        for first in range(0, episodes, len(copies)):
            rows = np.arange(first, min(first + len(copies), episodes))
            for tick in play_copies(copies[: len(rows)], policy, (seed + rows).tolist()):
                if tick.failure is not None:
                    cause = tick.failure()
                    raise cause if isinstance(cause, Exception) else FloatingPointError(f"In an episode, {cause}.")
                live, rewards = rows[tick.live], tick.rewards[tick.live]
                returns[live] += rewards
                discounted[live] += rewards * np.exp(-rate * times[live])
                times[live] += tick.dt[tick.live]
                if tick.count + 1 == longest:
                    break
            last.append(tick.reached)
    return Episodes(returns, discounted, times, np.concatenate(last))
