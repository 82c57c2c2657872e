"""Longer steps for a sketch of a slow problem's paths, which shows where they go and how long they take.

No figure that a user sees is a sketch's mean reward, since longer steps change that.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ito_envs.solutions.model import Model

_FEWEST_STEPS = 256  # to a horizon
_MOST_JUMPS, _MOST_DISCOUNT = 0.1, 0.02  # in one step


@dataclass
class Pace:
    """How many of the problem's steps each step of a walk stands for. A second walk repeats the first one's.

    `tolerance` is how far one step may end from two of half its length, as a share of the move.
    """

    tolerance: float = 0.05
    own_steps: int = 128  # the first ones, which are the problem's own
    spans: list[int] = field(default_factory=list)

    def choose(
        self,
        model: Model,
        act: Callable[[Any, np.ndarray], np.ndarray],
        count: int,
        states: np.ndarray,
        live: np.ndarray,
    ) -> int:
        """Record the next step's span. `count` of the problem's steps have passed."""
        span, is_due = self.spans[-1] if self.spans else 1, len(self.spans) % 8 == 0
        longest = 1.0 if count < self.own_steps or model.dynamics.irregular else count / 16
        if model.discount < 1:
            longest = min(longest, _MOST_DISCOUNT / model.metadata["discount_rate"] / model.dt)
        if model.steps:
            longest = min(longest, model.steps / _FEWEST_STEPS, (model.steps - count) / 2)
        while span > 1 and (span > longest or (is_due and not self._holds(model, act, count, states, live, span))):
            span //= 2
        can_double = 2 * span <= longest and count % (2 * span) == 0 and len(self.spans) % 8 < 2
        if can_double and self._holds(model, act, count, states, live, 2 * span):
            span *= 2
        self.spans.append(span)
        return span

    def _holds(
        self,
        model: Model,
        act: Callable[[Any, np.ndarray], np.ndarray],
        count: int,
        states: np.ndarray,
        live: np.ndarray,
        span: int,
    ) -> bool:
        dynamics, time, whole, half = model.dynamics, count * model.dt, model.merged(span), model.merged(span // 2)
        noises = np.random.default_rng(count).standard_normal((2, len(states), dynamics.brownian_size))
        actions = act(time, states)
        jumps = dynamics.expected_jumps(whole.params, time, states, actions)
        if any(np.max(each * live) > _MOST_JUMPS for each in jumps):
            return False
        direct, reward = dynamics.transition(whole.params, time, states, actions, noises.sum(axis=0) / 2**0.5)
        middle, first = dynamics.transition(half.params, time, states, actions, noises[0])
        if not np.isfinite(middle).all():
            return False
        actions = act(time + half.dt, dynamics.wrap(middle))
        end, second = dynamics.transition(half.params, time + half.dt, middle, actions, noises[1])
        misses = abs(end - direct) / (abs(middle - states) + abs(end - middle) + 1e-12 * abs(states) + 1e-300)
        # An exact step need not heed params["dt"], in its reward either.
        rewards = np.broadcast_arrays(reward, first + second, live)
        is_rate = abs(rewards[0][live]).sum() <= 1.3 * abs(rewards[1][live]).sum() <= 1.7 * abs(rewards[0][live]).sum()
        return bool(is_rate and np.quantile(misses[live].max(axis=1), 0.75) <= self.tolerance)
