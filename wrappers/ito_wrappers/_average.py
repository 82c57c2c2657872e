"""The rule of `RecordTimeAverage`."""

from typing import Any

import numpy as np

from ito_wrappers._rule import AnyEnv, Outcome, Rule, Stopwatch, time_step


class Average(Rule):
    """Divides summed reward by elapsed time, for each copy's episode and for all steps together."""

    def __init__(self, env: AnyEnv, dt: float | None) -> None:
        super().__init__(env)
        self.dt = time_step(env, dt)
        self._episode_reward = np.zeros(self.copies)
        self._episode, self._total = Stopwatch(self.copies, self.dt), Stopwatch(self.copies, self.dt)
        self.total_reward = 0.0

    @property
    def total_time(self) -> float:
        return float(self._total.time.sum())

    def begin(self, starting: np.ndarray) -> None:
        self._episode_reward[starting] = 0.0
        self._episode.restart(starting)

    def advance(self, observation: Any, outcome: Outcome, live: np.ndarray) -> tuple[Outcome, dict[str, Any]]:
        reward = np.where(live, outcome.reward, 0.0)
        self._episode_reward += reward
        self.total_reward += float(reward.sum())
        self._episode.advance(outcome.dt, live)
        self._total.advance(outcome.dt, live)
        average = self._episode_reward / np.where(live, self._episode.time, 1.0)
        return outcome, {"time_average": (average, live)}


class AverageAttributes:
    """What both forms of `RecordTimeAverage` show."""

    _rule: Average

    @property
    def elapsed_time(self) -> float:
        """The time simulated so far, summed over episodes and copies."""
        return self._rule.total_time

    @property
    def time_average(self) -> float | None:
        """All reward so far per unit of `elapsed_time`, or None before the first step."""
        return self._rule.total_reward / self.elapsed_time if self.elapsed_time else None
