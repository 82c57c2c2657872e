"""Algorithms 1 and 4: update after each batch of whole episodes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from ito_agents.algorithms.gradient_agent import GradientAgent
from ito_agents.algorithms.gradient_settings import GradientSettings, default_settings, lists_settings
from ito_agents.base.settings import Count
from ito_agents.core.task import Task
from ito_agents.core.transitions import Parameters
from ito_agents.equations.rules import LearnerState
from ito_agents.experience.connection import Connection
from ito_agents.experience.episodes import MEASURED_AT_ONCE, run_batches
from ito_agents.experience.limits import check_batch
from ito_agents.experience.progress import Progress

_DISCOUNT_TIMES_PER_EPISODE = 5  # exp(-5) of the value lies beyond the cut, and the critic stands in for it


def episode_steps(task: Task, connection: Connection, chosen: int | None) -> int:
    """Where episodes are cut: at the environment's own end, or earlier if `chosen`."""
    limits = [limit for limit in (chosen, connection.last_step) if limit is not None]
    if limits:
        return int(min(limits))
    if task.discount_rate:
        return math.ceil(_DISCOUNT_TIMES_PER_EPISODE / task.discount_rate / task.dt)
    raise ValueError("This task has no horizon or time limit. Put a horizon in its metadata, or pass episode_steps.")


@dataclass(frozen=True, kw_only=True)
class OfflineSettings(GradientSettings):
    batch_size: Count = 128
    episode_steps: Count | None = None


@lists_settings
class OfflineActorCritic(GradientAgent):
    """The paper's Algorithm 1; with the mean-variance families and a constraint, Algorithm 4.

    It plays `batch_size` episodes under fixed parameters, then takes one step along the mean of their updates. The
    defaults of its settings depend on the task, and are the paper's on the paper's tasks.

    Args:
        env: An episodic or discounted task, in any form that `Agent` takes.
        batch_size: The episodes in one update.
        episode_steps: The step at which episodes are cut, if not at their end.
    """

    _objectives = ("episodic", "discounted")
    _is_online = False
    _settings_type = OfflineSettings
    _options: OfflineSettings

    def _default_settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return default_settings(self.task, False, 1, given)

    def _build(self) -> None:
        super()._build()
        if self._connection is not None:
            episodes = self._options.batch_size
            steps = episode_steps(self.task, self._connection, self._options.episode_steps)
            check_batch(episodes, steps)
            if not self._rule.needs_whole_episodes:
                steps = 1 if self.engine == "compiled" else min(steps, max(1, MEASURED_AT_ONCE // episodes))
            self._check_work(episodes * steps)

    def _initial_state(self, parameters: Parameters, copies: int) -> LearnerState:
        return self._rule.init(parameters)

    def _run(self, connection: Connection, until: int) -> Iterator[Progress]:
        steps = episode_steps(self.task, connection, self._options.episode_steps)
        return run_batches(self._rule, connection, self._seeds, self._progress, self._options.batch_size, steps, until)
